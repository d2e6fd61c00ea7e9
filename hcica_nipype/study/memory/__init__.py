"""The estimator's input. Internal."""
