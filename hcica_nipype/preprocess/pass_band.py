"""Tell from a run's data whether it was low-pass filtered, and how many temporal dimensions the filter passed.

Sidecars seldom say so, and censoring after the filter hides it from a Fourier spectrum. But in a filtered run each
volume nearly follows from its neighbours, also between the gaps, and this shows in the covariance of a few
consecutive volumes.
"""

import numpy as np
from numpy.typing import NDArray

_WINDOW = (
    8  # consecutive volumes; few enough to lie between censored ones, and far fewer than any atlas's parcels
)
_ATTENUATION = 100  # least variance in the pass band over that in the stop band
_LEAK_AT_GAPS = 10  # how much a window that spans censored volumes may overstate the stop band
_FILLED = 0.25  # least share of a band's dimensions that confound regression leaves
_ABOVE_STOP_BAND = 10  # a dimension with less than this multiple of the stop band's variance belongs to it
_FEWEST_PASSED = 12  # fewer strong dimensions than these are networks, and not a band that noise fills
_BAND_EDGE = 0.25  # the pass band ends where the variance falls below this share of that in its middle


def _stop_band_variance(covariance: NDArray) -> float:
    """Return the least variance that a combination of consecutive volumes has."""
    starts = range(len(covariance) - _WINDOW + 1)
    windows = np.array([covariance[start : start + _WINDOW, start : start + _WINDOW] for start in starts])
    without_gaps, nearly_everywhere = np.quantile(np.linalg.eigvalsh(windows)[:, 0], [0.25, 0.9])
    # Interpolated or zeroed volumes also follow from their neighbours, but only a filter acts on the whole run.
    return float(max(without_gaps, nearly_everywhere / _LEAK_AT_GAPS))


def _independent_volumes(covariance: NDArray) -> float:
    """Return Bartlett's effective number of volumes, which is about the number of frequencies that have power."""
    n_volumes = len(covariance)
    lagged = np.array([np.trace(covariance, lag) for lag in range(n_volumes // 4)])
    return n_volumes / (2 * np.sum((lagged / lagged[0]) ** 2) - 1)


def pass_band_dimensions(covariance: NDArray, eigenvalues: NDArray) -> int | None:
    """Count the leading dimensions that lie in a filter's pass band, or return None if the run is unfiltered.

    `covariance` is (volumes, volumes), and `eigenvalues` are its non-null ones in falling order.
    """
    if len(eigenvalues) < _FEWEST_PASSED:
        return None
    stop_band = _stop_band_variance(covariance)
    # Slow networks also stand far above white noise, but they are too few to fill their band.
    n_strong = np.sum(eigenvalues > _ATTENUATION * stop_band)
    if n_strong < max(_FEWEST_PASSED, _FILLED * _independent_volumes(covariance)):
        return None
    passed = eigenvalues[eigenvalues > _ABOVE_STOP_BAND * stop_band]
    middles = passed[np.arange(len(passed)) // 2]
    last = np.flatnonzero(passed >= _BAND_EDGE * middles)[-1]
    return max(int(last) + 1, _FEWEST_PASSED)
