"""Prepare each run for ICA: screen it, regress out confounds, smooth it and scale it. This package is internal."""
