"""What grayordinates and parcels share: each file lists its columns. Internal."""
