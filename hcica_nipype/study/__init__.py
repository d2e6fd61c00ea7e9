"""This internal package finds a study's runs, matches them with subjects and covariates, and checks them."""
