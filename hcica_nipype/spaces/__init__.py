"""What the columns of the data are. Internal."""
