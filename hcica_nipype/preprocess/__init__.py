"""Confounds, cleaning and scaling. Internal."""
