"""Detect from a run's data whether it was low-pass filtered, and count the temporal dimensions that remain.

Sidecars seldom record a filter, and censoring volumes after filtering hides it from a Fourier spectrum. But in a
filtered run each volume can be predicted almost exactly from its neighbours, even between censored volumes. This
shows as a very small eigenvalue in the covariance of a few consecutive volumes.
"""

import numpy as np
from numpy.typing import NDArray

# The number of consecutive volumes in a window. It is small enough for windows to fit between censored volumes,
# and far smaller than the number of parcels in any atlas.
_WINDOW = 8
_ATTENUATION = 100  # a strong dimension has at least this multiple of the stop band's variance
# A window that spans censored volumes may overstate the stop band's variance by this factor.
_LEAK_AT_GAPS = 10
_FILLED = 0.25  # at least this fraction of the pass band's dimensions is left after confound regression
_ABOVE_STOP_BAND = 10  # a dimension with less than this multiple of the stop band's variance belongs to it
_FEWEST_PASSED = 12  # fewer strong dimensions than this are taken to be networks, not filtered noise
_BAND_EDGE = 0.25  # the pass band ends where the variance falls below this fraction of that in its middle


def _stop_band_variance(covariance: NDArray) -> float:
    """Estimate the variance that is left at the frequencies that a low-pass filter would remove.

    `covariance` is (volumes, volumes). The estimate is the smallest eigenvalue of the covariance in a short window
    of consecutive volumes, summarised over all windows.
    """
    places = np.arange(len(covariance) - _WINDOW + 1)[:, None] + np.arange(_WINDOW)
    windows = covariance[places[:, :, None], places[:, None, :]]
    without_gaps, nearly_everywhere = np.quantile(np.linalg.eigvalsh(windows)[:, 0], [0.25, 0.9])
    # Interpolated or zeroed volumes also give small eigenvalues, but only a filter does so throughout the run.
    return float(max(without_gaps, nearly_everywhere / _LEAK_AT_GAPS))


def _independent_volumes(covariance: NDArray) -> float:
    """Return the effective number of independent volumes in a run, by Bartlett's formula.

    For T volumes with the autocorrelation r(lag), it is T / (1 + 2 Σ r(lag)²). This is about the number of
    frequencies that have power.
    """
    n_volumes = len(covariance)
    lagged = np.array([np.trace(covariance, lag) for lag in range(n_volumes // 4)])
    return n_volumes / (2 * np.sum((lagged / lagged[0]) ** 2) - 1)


def pass_band_dimensions(covariance: NDArray, eigenvalues: NDArray) -> int | None:
    """Count a run's leading principal components that lie in a low-pass filter's pass band.

    `covariance` is (volumes, volumes), and `eigenvalues` are its non-zero eigenvalues, largest first. Return None
    if the run does not appear to be filtered.
    """
    if len(eigenvalues) < _FEWEST_PASSED:
        return None
    stop_band = _stop_band_variance(covariance)
    # Slow networks also stand far above white noise, but they are too few to fill their band.
    n_strong = np.sum(eigenvalues > _ATTENUATION * stop_band)
    if n_strong < _FEWEST_PASSED or n_strong < _FILLED * _independent_volumes(covariance):
        return None
    passed = eigenvalues[eigenvalues > _ABOVE_STOP_BAND * stop_band]
    # A filter rolls off gradually. Take its edge to be the last eigenvalue that is not far below the median of
    # those up to it.
    middles = passed[np.arange(len(passed)) // 2]
    last = np.flatnonzero(passed >= _BAND_EDGE * middles)[-1]
    return max(int(last) + 1, _FEWEST_PASSED)
