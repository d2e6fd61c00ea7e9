"""Hierarchical covariate ICA (hc-ICA) for fMRI."""

import os

__version__ = "0.1.0"

# Nipype asks the network for its newest version unless both of these are set before it is imported.
os.environ.setdefault("NIPYPE_NO_ET", "1")
os.environ.setdefault("NO_ET", "1")
