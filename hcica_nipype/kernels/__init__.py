"""The compiled voxel loops. Internal."""
