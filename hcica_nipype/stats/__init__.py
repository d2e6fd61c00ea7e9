"""Fit regressions, run tests and correct for multiple comparisons, all on plain arrays. This package is internal."""
