"""Estimate small family-wise p-values by fitting a distribution to the maxima of a few hundred permutations.

Each permutation gives the largest statistic in each network's map. A generalised extreme value (GEV) distribution,
whose tail is a generalised Pareto, is fitted to the squares of these maxima by L-moments (Hosking, Wallis and Wood,
1985). One network's maxima determine the GEV's shape poorly, so all networks share one shape. Each network keeps
its own mean and spread, which are shrunk towards the networks' average as far as chance explains their differences.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from hcica_nipype.stats.permutations import corrected_p

FEWEST_PERMUTATIONS = 100
"""With fewer permutations than this, no distribution is fitted."""
TAIL = 0.1
"""Only p-values below this come from the fitted distribution. Larger ones come from counting permutations."""
REACH = 10
"""The smallest fitted p-value is 1 / (1 + REACH × the number of permutations), which limits extrapolation."""

_DISTINCT_SHARE = 0.9  # a smaller fraction of distinct maxima means that few permutations are possible
_CHECKED_LEVELS = (0.1, 0.05, 0.01, 0.002)
_MISFIT = 0.001  # a fit is rejected if a binomial test at one of those levels has a smaller p
_BATCHES = 10  # the permutations are split into this many batches, to estimate standard errors
_MAX_SHRINKAGE = 1.5  # largest shrinkage, in standard errors, so that one unusual network stays unusual


def _l_moments(values: NDArray) -> tuple[float, float, float]:
    """Return the mean, the L-scale and the L-skewness of a sample.

    With the probability-weighted moments b0 (the mean), b1 and b2, the L-scale is 2 b1 − b0, and the L-skewness is
    (6 b2 − 6 b1 + b0) / L-scale.
    """
    ordered = np.sort(values)
    ranks = np.arange(len(ordered))
    b1 = np.mean(ordered * ranks / ranks[-1])
    b2 = np.mean(ordered * ranks * (ranks - 1) / (ranks[-1] * (ranks[-1] - 1)))
    mean = ordered.mean()
    scale = 2 * b1 - mean
    return mean, scale, (6 * b2 - 6 * b1 + mean) / scale


def _can_be_fitted(maxima: NDArray) -> bool:
    """Tell whether one network's permutation maxima are numerous and distinct enough to fit a distribution to."""
    distinct = len(np.unique(maxima.astype(np.float32)))
    return len(maxima) >= FEWEST_PERMUTATIONS and distinct >= _DISTINCT_SHARE * len(maxima)


def shared_shape(maxima: NDArray) -> float | None:
    """Estimate the shape parameter of the extreme value distribution, which all networks share.

    `maxima` (networks, permutations) holds each permutation's largest statistic. The shape describes their squares,
    and has the sign convention of `scipy.stats.genextreme`. Return None if no network has enough distinct maxima.
    """
    skewness = [_l_moments(row**2)[2] for row in maxima if _can_be_fitted(row)]
    if not skewness:
        return None
    # Hosking's approximation: shape = 7.859 c + 2.9554 c², with c = 2 / (3 + L-skewness) − log 2 / log 3.
    ratio = 2 / (3 + np.mean(skewness)) - np.log(2) / np.log(3)
    return float(7.859 * ratio + 2.9554 * ratio**2)


def _log_mean(values: NDArray) -> float:
    return float(np.log(values.mean()))


def _log_spread(values: NDArray) -> float:
    """Return log(L-scale / mean), a measure of a sample's spread relative to its size."""
    mean, l_scale, _ = _l_moments(values)
    return float(np.log(l_scale / mean))


def _shrunk_estimates(statistic: Callable[[NDArray], float], rows: NDArray) -> NDArray:
    """Compute `statistic` for each network, and shrink the results towards their mean over networks.

    `rows` is (networks, permutations), and the result is (networks,). Each estimate moves towards the mean by the
    fraction (sampling variance / variance between networks) of its distance, but by at most `_MAX_SHRINKAGE`
    standard errors. This is the limited translation rule of Efron and Morris (1972).
    """
    estimates = np.array([statistic(row) for row in rows])
    if len(rows) < 2:
        return estimates
    # The networks take the same permutations, so only the errors about their mean count.
    batches = np.array([[statistic(batch) for batch in np.array_split(row, _BATCHES)] for row in rows])
    error_variance = (batches - batches.mean(axis=0)).var(axis=1, ddof=1).mean() / _BATCHES
    departures = estimates - estimates.mean()
    shrinkage = error_variance / max(np.mean(departures**2), error_variance, np.finfo(float).tiny)
    limit = _MAX_SHRINKAGE * np.sqrt(error_variance)
    return estimates - np.clip(shrinkage * departures, -limit, limit)


def _distribution(mean: float, l_scale: float, shape: float) -> Any:
    """Return SciPy's generalised extreme value distribution with the given mean, L-scale and shape.

    With k the shape, scale = L-scale k / (Γ(1 + k) (1 − 2^−k)), and location = mean − scale (1 − Γ(1 + k)) / k.
    """
    from scipy import stats  # slow to import

    gamma = special.gamma(1 + shape)
    scale = l_scale * shape / (gamma * (1 - 2**-shape))
    return stats.genextreme(shape, mean - scale * (1 - gamma) / shape, scale)


def _fits_well(distribution: Any, squares: NDArray) -> bool:
    """Tell whether a fitted distribution describes the upper tail of the squared permutation maxima.

    At each of a few significance levels, a binomial test compares the number of maxima above the fitted critical
    value with the number that is expected.
    """
    from scipy import stats

    for level in _CHECKED_LEVELS:
        critical = distribution.isf(level)
        beyond = int(np.sum(squares > critical))
        if not np.isfinite(critical) or stats.binomtest(beyond, len(squares), level).pvalue < _MISFIT:
            return False
    return True


def fit_tails(maxima: NDArray, shape: float | None) -> list[Any]:
    """Fit an extreme value distribution to each network's squared permutation maxima.

    `maxima` is (networks, permutations), and `shape` comes from `shared_shape`. Return a SciPy distribution for
    each network, or None for a network whose maxima are too few or are fitted poorly.
    """
    tails: list[Any] = [None] * len(maxima)
    rows = [row for row, values in enumerate(maxima) if _can_be_fitted(values)]
    if shape is None or not rows:
        return tails
    squares = maxima[rows].astype(np.float64) ** 2
    means = np.exp(_shrunk_estimates(_log_mean, squares))
    l_scales = means * np.exp(_shrunk_estimates(_log_spread, squares))
    for row, values, mean, l_scale in zip(rows, squares, means, l_scales, strict=True):
        distribution = _distribution(mean, l_scale, shape)
        if _fits_well(distribution, values):
            tails[row] = distribution
    return tails


def tail_p(observed: NDArray, maxima: NDArray, tail: Any) -> NDArray:
    """Return family-wise p-values of the `observed` statistics, taking the small ones from a fitted distribution.

    `maxima` (permutations,) holds each permutation's largest statistic, and `tail` is their distribution from
    `fit_tails`. P-values above `TAIL` come from counting the maxima, and so do all p-values if `tail` is None.
    """
    counted = corrected_p(observed, maxima)
    if tail is None:
        return counted
    p = np.maximum(counted, TAIL)
    in_tail = observed**2 > tail.isf(TAIL)
    p[in_tail] = np.maximum(tail.sf(observed[in_tail] ** 2), 1 / (1 + REACH * len(maxima)))
    return p
