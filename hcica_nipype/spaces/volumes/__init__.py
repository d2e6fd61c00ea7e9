"""Voxels in NIfTI images. Internal."""
