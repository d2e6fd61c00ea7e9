"""Fit the three models to NumPy arrays. This package is internal, and its interface may change.

Shapes are written with q networks, N units (subjects, or their visits), V voxels and p design columns.
"""
