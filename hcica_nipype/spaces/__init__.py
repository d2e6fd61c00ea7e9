"""Read, locate and write the columns of the data, which are voxels, surface vertices or parcels.

This package is internal.
"""
