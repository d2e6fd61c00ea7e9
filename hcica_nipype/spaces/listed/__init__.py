"""Provide the code that CIFTI, GIFTI and parcel data share. This package is internal.

These formats are called *listed*, because each file lists its vertices, voxels or parcels, instead of having a
grid.
"""
