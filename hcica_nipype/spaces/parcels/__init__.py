"""Parcels, with or without an atlas. Internal."""
