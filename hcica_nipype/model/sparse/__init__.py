"""Fit the sparse model, which is the default. This package is internal."""
