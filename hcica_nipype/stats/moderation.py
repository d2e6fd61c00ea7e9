"""Shrink each voxel's residual variance towards a prior that follows a trend (Smyth 2004)."""

import numpy as np
from numpy.typing import NDArray
from scipy import special

_FEWEST = 50  # voxels; fewer cannot show how much their variances differ
_KNOTS = 4
_MOST_PRIOR_DOF = 30.0  # the variances of real data have heavier tails than the prior


def _prior_dof(excess_variance: float) -> float:
    """The d for which the log of a chi-squared variable on d degrees of freedom has this variance."""
    candidates = np.geomspace(_MOST_PRIOR_DOF, 0.1, 200)
    return float(np.interp(excess_variance, special.polygamma(1, candidates / 2), candidates))


def _log_bias(dof: float) -> float:
    """The mean log of a variance estimate over the true variance."""
    return float(special.digamma(dof / 2) - np.log(dof / 2))


def moderate(variance: NDArray, dof: int, trend: NDArray) -> tuple[NDArray, float]:
    """The posterior variances (voxels,), and their degrees of freedom.

    The log of the prior is piecewise linear in `trend`, and is fitted by the moments of the log variances.
    """
    if len(variance) < _FEWEST or not np.ptp(trend):
        return variance, dof
    knots = np.linspace(trend.min(), trend.max(), _KNOTS)
    basis = np.column_stack([np.interp(trend, knots, row) for row in np.eye(_KNOTS)])
    logs = np.log(variance) - _log_bias(dof)
    fitted = basis @ np.linalg.lstsq(basis, logs)[0]
    spread = np.square(logs - fitted).sum() / (len(logs) - _KNOTS)
    prior_dof = _prior_dof(spread - special.polygamma(1, dof / 2))
    prior = np.exp(fitted + _log_bias(prior_dof))
    return (prior_dof * prior + dof * variance) / (prior_dof + dof), dof + prior_dof
