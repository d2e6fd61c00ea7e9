"""Correct an effect for having been selected as significant (the winner's curse).

The functions take a normal score `z`, which is looked at only because |z| exceeds a `threshold`.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import special

_STEPS = 2001
_REACH = 5  # standard errors, beyond which a mean has no likelihood to speak of


def _log_selected(means: NDArray, threshold: float) -> NDArray:
    """Return the log of the chance that a score with each of these `means` is selected."""
    return np.logaddexp(special.log_ndtr(means - threshold), special.log_ndtr(-means - threshold))


def corrected_z(z: float, threshold: float) -> float:
    """Estimate the mean of a selected score `z` > 0, as the median of its conditional likelihood over positive means.

    The likelihood's maximum falls to almost zero for a score that only just passed, and would then call for absurdly
    large replications. Far beyond the threshold, both are the score itself.
    """
    means = np.linspace(0, z + _REACH, _STEPS)
    mass = np.cumsum(special.softmax(-((z - means) ** 2) / 2 - _log_selected(means, threshold)))
    return min(float(means[np.searchsorted(mass, 0.5)]), z)


def lower_limit(z: float, threshold: float, tail: float) -> float:
    """Return the least mean under which a selected score is as high as `z` > 0 with a chance of at least `tail`.

    The search starts at zero, since the test that selected the score has already ruled out the other sign.
    """
    means = np.linspace(0, z, _STEPS)
    is_plausible = special.log_ndtr(means - z) - _log_selected(means, threshold) >= np.log(tail)
    return float(means[np.argmax(is_plausible)])
