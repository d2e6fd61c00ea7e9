"""Regression, tests and corrections: arrays in, arrays out. Internal."""
