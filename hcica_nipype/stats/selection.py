"""Correct an effect for having been selected as significant (the winner's curse)."""

import numpy as np
from scipy import special

_STEPS = 1001


def corrected_z(z: float, threshold: float) -> float:
    """Return the most likely mean of a normal score `z` that is looked at only because |z| exceeds the `threshold`.

    This is the conditional maximum likelihood estimate. It is near zero for a score that only just passed, and near
    the score itself for one that is far beyond the threshold.
    """
    means = np.linspace(0, z, _STEPS)
    log_selected = np.logaddexp(special.log_ndtr(means - threshold), special.log_ndtr(-means - threshold))
    return float(means[np.argmax(-((z - means) ** 2) / 2 - log_selected)])
