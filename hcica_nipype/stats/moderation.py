"""Shrink each voxel's residual variance towards a prior that follows a trend (Smyth 2004)."""

import numpy as np
from numpy.typing import NDArray
from scipy import special

from hcica_nipype.stats.noise import LEAST_VARIANCE, Noise

_FEWEST = 50  # voxels; fewer cannot show how much their variances differ
_KNOTS = 4
_LOG_GRID = np.arange(-25, 45, 0.05)
_MOST_PRIOR_DOF = 30.0  # the variances of real data have heavier tails than the prior
# Times a sandwich's own degrees of freedom. Few blocks cannot show that a network's voxels have another covariance
# than the background's, from which the prior is mostly learnt.
_MOST_OVER_SANDWICH = 2


def _prior_dof(excess_variance: float) -> float:
    """The d for which the log of a chi-squared variable on d degrees of freedom has this variance."""
    candidates = np.geomspace(_MOST_PRIOR_DOF, 0.1, 200)
    return float(np.interp(excess_variance, special.polygamma(1, candidates / 2), candidates))


def _log_bias(dof: float) -> float:
    """The mean log of a variance estimate over the true variance."""
    return float(special.digamma(dof / 2) - np.log(dof / 2))


def _log_moments(noise: Noise, direction: NDArray) -> tuple[float, float]:
    """The mean and the variance of the log of the estimated variance along a `direction`, over the true one.

    A sandwich has the variance of a chi-squared variable, but its log varies less. Taken for one, it would hide
    how much the voxels' true variances differ, and the prior would get too much say.
    """
    if noise.spectrum is None:
        return _log_bias(noise.dof), float(special.polygamma(1, noise.dof / 2))
    # Its Laplace transform is the survival function of an exponential variable over it.
    weights = noise.spectrum(direction)
    survival = np.exp(-np.log1p(2 * np.exp(_LOG_GRID)[:, None] * weights).sum(axis=1) / 2)
    mass = -np.diff(survival)
    middles = (_LOG_GRID[1:] + _LOG_GRID[:-1]) / 2
    mean = mass @ middles
    return float(-np.euler_gamma - mean), float(mass @ (middles - mean) ** 2 - np.pi**2 / 6)


def _prior(variance: NDArray, moments: tuple[float, float], trend: NDArray) -> tuple[NDArray, float]:
    """The prior variances (voxels,), and their degrees of freedom.

    The log of the prior is piecewise linear in `trend`, and is fitted by the moments of the log variances.
    """
    bias, sampling_spread = moments
    knots = np.linspace(trend.min(), trend.max(), _KNOTS)
    basis = np.column_stack([np.interp(trend, knots, row) for row in np.eye(_KNOTS)])
    logs = np.log(variance) - bias
    fitted = basis @ np.linalg.lstsq(basis, logs)[0]
    spread = np.square(logs - fitted).sum() / (len(logs) - _KNOTS)
    prior_dof = _prior_dof(spread - sampling_spread)
    return np.exp(fitted + _log_bias(prior_dof)), prior_dof


def _prior_covariance(noise: Noise, covariance: NDArray, trend: NDArray) -> tuple[NDArray, float]:
    """An inverse Wishart prior (k, k, voxels), from a prior for each principal axis of the mean covariance."""
    axes = np.linalg.eigh((covariance / noise.variance).mean(axis=2))[1].T
    along_axes = np.maximum(np.einsum("as,stv,at->av", axes, covariance, axes), LEAST_VARIANCE)
    priors, dofs = zip(
        *(_prior(own, _log_moments(noise, axis), trend) for axis, own in zip(axes, along_axes, strict=True)),
        strict=True,
    )
    return np.einsum("as,av,at->stv", axes, np.array(priors), axes), min(dofs)


def moderate(noise: Noise, trend: NDArray) -> Noise:
    """The posterior noise, which has the prior's degrees of freedom beside its own."""
    if len(trend) < _FEWEST or not np.ptp(trend):
        return noise
    if noise.covariance is None:
        own = noise.variance
        prior, prior_dof = _prior(own, _log_moments(noise, np.ones(1)), trend)
    else:
        own = noise.covariance
        prior, prior_dof = _prior_covariance(noise, own, trend)
    if noise.spectrum is not None:
        prior_dof = min(prior_dof, _MOST_OVER_SANDWICH * noise.dof)
    dof = prior_dof + noise.dof
    posterior = (prior_dof * prior + noise.dof * own) / dof
    if noise.covariance is None:
        return Noise(posterior, dof)
    return Noise(np.trace(posterior) / len(posterior), dof, posterior)
