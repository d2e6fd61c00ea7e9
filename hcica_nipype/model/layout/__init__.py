"""Arrange the data in memory for the compiled kernels, and run the kernels over them. This package is internal."""
