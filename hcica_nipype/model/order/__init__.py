"""The number of networks. Internal."""
