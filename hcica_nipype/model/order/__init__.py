"""Choose the number of networks (the model order) from the data. This package is internal."""
