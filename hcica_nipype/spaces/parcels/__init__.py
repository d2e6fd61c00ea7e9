"""Handle parcel time series, with or without an atlas that locates the parcels. This package is internal."""
