"""Handle CIFTI and GIFTI data, whose grayordinates are cortical vertices and subcortical voxels.

This package is internal.
"""
