"""Vertices of surfaces, with any voxels of subcortical structures. Internal."""
