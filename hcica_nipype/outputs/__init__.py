"""Name and write the output files, including the stored fit and the provenance. This package is internal."""
