"""Read and write CIFTI files, GIFTI files and tables of parcel time series. This package is internal."""
