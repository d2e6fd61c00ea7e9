"""Arrange the data in memory for the compiled numba functions, and run those over them. This package is internal."""
