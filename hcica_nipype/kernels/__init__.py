"""Provide the loops over voxels that numba compiles (the kernels). This package is internal."""
