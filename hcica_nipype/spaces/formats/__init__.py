"""Reading and writing CIFTI, GIFTI and tables of parcels. Internal."""
