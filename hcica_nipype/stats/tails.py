"""P-values in the tail of a distribution of maxima, from a fit to a few hundred of them.

The squared maxima are fitted by a generalised extreme value distribution, whose tail is a generalised Pareto.
The fit is by L-moments (Hosking, Wallis and Wood, 1985). Its shape, which the data of one network fix poorly, is
shared by the networks. Their means and spreads are drawn together as far as chance explains their differences.
"""

from collections.abc import Callable
from typing import Any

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
_BATCHES = 10  # of permutations, whose differences show an estimate's error
_MOST_MOVED = 1.5  # standard errors, so that one unusual network among many alike stays unusual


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


def _log_mean(values: NDArray) -> float:
    return float(np.log(values.mean()))


def _log_spread(values: NDArray) -> float:
    mean, l_scale, _ = _l_moments(values)
    return float(np.log(l_scale / mean))


def _drawn_together(statistic: Callable[[NDArray], float], rows: NDArray) -> NDArray:
    """The `statistic` of each of the `rows`, shrunk to their mean with limited translation (Efron and Morris, 1972)."""
    estimates = np.array([statistic(row) for row in rows])
    if len(rows) < 2:
        return estimates
    # The networks take the same permutations, so only the errors about their mean count.
    batches = np.array([[statistic(batch) for batch in np.array_split(row, _BATCHES)] for row in rows])
    error_variance = (batches - batches.mean(axis=0)).var(axis=1, ddof=1).mean() / _BATCHES
    departures = estimates - estimates.mean()
    by_chance = error_variance / max(np.mean(departures**2), error_variance, np.finfo(float).tiny)
    limit = _MOST_MOVED * np.sqrt(error_variance)
    return estimates - np.clip(by_chance * departures, -limit, limit)


def _distribution(mean: float, l_scale: float, shape: float) -> Any:
    from scipy import stats  # slow to import

    gamma = special.gamma(1 + shape)
    scale = l_scale * shape / (gamma * (1 - 2**-shape))
    return stats.genextreme(shape, mean - scale * (1 - gamma) / shape, scale)


def _fits_well(distribution: Any, squares: NDArray) -> bool:
    from scipy import stats

    for level in _CHECKED_LEVELS:
        critical = distribution.isf(level)
        beyond = int(np.sum(squares > critical))
        if not np.isfinite(critical) or stats.binomtest(beyond, len(squares), level).pvalue < _MISFIT:
            return False
    return True


def fit_tails(maxima: NDArray, shape: float | None) -> list[Any]:
    """For each row of `maxima` (networks, permutations), the distribution of its squares; None if it fits poorly."""
    tails: list[Any] = [None] * len(maxima)
    rows = [row for row, own in enumerate(maxima) if _can_be_fitted(own)]
    if shape is None or not rows:
        return tails
    squares = maxima[rows].astype(np.float64) ** 2
    means = np.exp(_drawn_together(_log_mean, squares))
    l_scales = means * np.exp(_drawn_together(_log_spread, squares))
    for row, own, mean, l_scale in zip(rows, squares, means, l_scales, strict=True):
        distribution = _distribution(mean, l_scale, shape)
        if _fits_well(distribution, own):
            tails[row] = distribution
    return tails


def tail_p(observed: NDArray, maxima: NDArray, tail: Any) -> NDArray:
    """As `corrected_p`, with the values under `TAIL` from a `tail` of `fit_tails`, if there is one."""
    counted = corrected_p(observed, maxima)
    if tail is None:
        return counted
    p = np.maximum(counted, TAIL)
    in_tail = observed**2 > tail.isf(TAIL)
    p[in_tail] = np.maximum(tail.sf(observed[in_tail] ** 2), 1 / (1 + REACH * len(maxima)))
    return p
