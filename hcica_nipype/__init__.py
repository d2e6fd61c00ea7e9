"""Hierarchical covariate ICA (hc-ICA) for fMRI."""

import os
from typing import TYPE_CHECKING

from hcica_nipype.lazy import lazy_exports

if TYPE_CHECKING:
    from hcica_nipype.errors import HCICAWarning, InputError, RunError
    from hcica_nipype.estimator import HCICA
    from hcica_nipype.features import NetworkFeatures
    from hcica_nipype.settings import Cleaning, Fitting, Questions, Selection

__version__ = "0.4.0"

# Nipype asks the network for its newest version unless both of these are set before it is imported.
os.environ.setdefault("NIPYPE_NO_ET", "1")
os.environ.setdefault("NO_ET", "1")

_HOMES = {
    "HCICA": "estimator",
    "NetworkFeatures": "features",
    "HCICAWarning": "errors",
    "InputError": "errors",
    "RunError": "errors",
    "Cleaning": "settings",
    "Fitting": "settings",
    "Questions": "settings",
    "Selection": "settings",
}
__all__ = [
    "HCICA",
    "Cleaning",
    "Fitting",
    "HCICAWarning",
    "InputError",
    "NetworkFeatures",
    "Questions",
    "RunError",
    "Selection",
]
__getattr__ = lazy_exports(__name__, _HOMES)
