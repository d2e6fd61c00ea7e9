"""P-values in the tail of a distribution of maxima, from a fit to a few hundred of them.

The squared maxima are fitted by a generalised extreme value distribution, whose tail is a generalised Pareto.
The fit is by L-moments (Hosking, Wallis and Wood, 1985). Its shape, which the data of one network fix poorly, is
shared by the networks.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import special

from hcica_nipype.stats.permutations import corrected_p

FEWEST_PERMUTATIONS = 100
TAIL = 0.1
"""Larger p-values are counted, not fitted."""
REACH = 10
"""The smallest p is that of so many times the permutations."""

_DISTINCT_SHARE = 0.9  # fewer distinct maxima mean that the study has few rearrangements
_CHECKED_LEVELS = (0.1, 0.05, 0.01, 0.002)
_MISFIT = 0.001


def _l_moments(values: NDArray) -> tuple[float, float, float]:
    """The mean, L-scale and L-skewness."""
    ordered = np.sort(values)
    ranks = np.arange(len(ordered))
    first = np.mean(ordered * ranks / ranks[-1])
    second = np.mean(ordered * ranks * (ranks - 1) / (ranks[-1] * (ranks[-1] - 1)))
    mean = ordered.mean()
    scale = 2 * first - mean
    return mean, scale, (6 * second - 6 * first + mean) / scale


def _can_be_fitted(maxima: NDArray) -> bool:
    distinct = len(np.unique(maxima.astype(np.float32)))
    return len(maxima) >= FEWEST_PERMUTATIONS and distinct >= _DISTINCT_SHARE * len(maxima)


def shared_shape(maxima: NDArray) -> float | None:
    """SciPy's shape parameter, for the squares of `maxima` (networks, permutations)."""
    skewness = [_l_moments(row**2)[2] for row in maxima if _can_be_fitted(row)]
    if not skewness:
        return None
    ratio = 2 / (3 + np.mean(skewness)) - np.log(2) / np.log(3)
    return float(7.859 * ratio + 2.9554 * ratio**2)


def tail_p(observed: NDArray, maxima: NDArray, shape: float | None) -> NDArray:
    """As `corrected_p`, with the values under `TAIL` from the fit. Where the fit is poor, all are counted."""
    from scipy import stats  # slow to import

    counted = corrected_p(observed, maxima)
    if shape is None or not _can_be_fitted(maxima):
        return counted
    mean, l_scale, _ = _l_moments(maxima**2)
    gamma = special.gamma(1 + shape)
    scale = l_scale * shape / (gamma * (1 - 2**-shape))
    fitted = stats.genextreme(shape, mean - scale * (1 - gamma) / shape, scale)
    for level in _CHECKED_LEVELS:
        beyond = int(np.sum(maxima**2 > fitted.isf(level)))
        if not np.isfinite(scale) or stats.binomtest(beyond, len(maxima), level).pvalue < _MISFIT:
            return counted
    p = np.maximum(counted, TAIL)
    in_tail = observed**2 > fitted.isf(TAIL)
    p[in_tail] = np.maximum(fitted.sf(observed[in_tail] ** 2), 1 / (1 + REACH * len(maxima)))
    return p
