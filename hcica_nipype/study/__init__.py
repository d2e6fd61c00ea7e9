"""Which runs, whose, with which covariates, and the checks of them. Internal."""
