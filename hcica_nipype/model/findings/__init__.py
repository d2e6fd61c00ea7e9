"""One error rate for all that a study tests. Internal."""
