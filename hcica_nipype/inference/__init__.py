"""Designs, tests and thresholds: arrays in, arrays out. Internal."""
