"""Handle runs that are NIfTI volumes: their grids, masks, smoothing and pictures. This package is internal."""
