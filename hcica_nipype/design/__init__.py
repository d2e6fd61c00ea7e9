"""This internal package turns a model formula and covariates into a design matrix, contrasts and subgroups."""
