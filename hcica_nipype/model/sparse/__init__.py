"""The sparse model, which is the default. Internal."""
