"""Shrink each voxel's residual variance towards a prior that follows a trend (Smyth 2004)."""

import numpy as np
from numpy.typing import NDArray
from scipy import special

from hcica_nipype.stats.noise import LEAST_VARIANCE, Noise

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


def _prior(variance: NDArray, dof: float, trend: NDArray) -> tuple[NDArray, float]:
    """The prior variances (voxels,), and their degrees of freedom.

    The log of the prior is piecewise linear in `trend`, and is fitted by the moments of the log variances.
    """
    knots = np.linspace(trend.min(), trend.max(), _KNOTS)
    basis = np.column_stack([np.interp(trend, knots, row) for row in np.eye(_KNOTS)])
    logs = np.log(variance) - _log_bias(dof)
    fitted = basis @ np.linalg.lstsq(basis, logs)[0]
    spread = np.square(logs - fitted).sum() / (len(logs) - _KNOTS)
    prior_dof = _prior_dof(spread - special.polygamma(1, dof / 2))
    return np.exp(fitted + _log_bias(prior_dof)), prior_dof


def _prior_covariance(noise: Noise, covariance: NDArray, trend: NDArray) -> tuple[NDArray, float]:
    """An inverse Wishart prior (k, k, voxels), from a prior for each principal axis of the mean covariance."""
    wishart_dof = noise.dof + len(covariance) - 1
    axes = np.linalg.eigh((covariance / noise.variance).mean(axis=2))[1]
    along_axes = np.einsum("sa,stv,ta->av", axes, covariance, axes) * noise.dof / wishart_dof
    priors, dofs = zip(
        *(_prior(np.maximum(one, LEAST_VARIANCE), wishart_dof, trend) for one in along_axes), strict=True
    )
    return np.einsum("sa,av,ta->stv", axes, np.array(priors), axes), min(dofs)


def moderate(noise: Noise, trend: NDArray) -> Noise:
    """The posterior noise, which has the prior's degrees of freedom beside its own."""
    if len(trend) < _FEWEST or not np.ptp(trend):
        return noise
    if noise.covariance is None:
        own = noise.variance
        prior, prior_dof = _prior(own, noise.dof, trend)
    else:
        own = noise.covariance
        prior, prior_dof = _prior_covariance(noise, own, trend)
    dof = prior_dof + noise.dof
    posterior = (prior_dof * prior + noise.dof * own) / dof
    if noise.covariance is None:
        return Noise(posterior, dof)
    return Noise(np.trace(posterior) / len(posterior), dof, posterior)
