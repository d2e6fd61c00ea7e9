"""Shrink each voxel's residual variance towards a prior that is learnt from all voxels.

This is the empirical Bayes method of limma's moderated t test (Smyth 2004). The prior variance may follow a trend:
it depends smoothly on one given value for each voxel.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import special

from hcica_nipype.stats.noise import LEAST_VARIANCE, Noise

_FEWEST_VOXELS = 50  # fewer voxels cannot show how much their variances differ
_KNOTS = 4  # of the piecewise linear trend
_LOG_GRID = np.arange(-25, 45, 0.05)  # points for numerical integration on the log scale
_MOST_PRIOR_DOF = 30.0  # the variances of real data have heavier tails than the prior
# With a sandwich variance, the prior gets at most this multiple of the sandwich's degrees of freedom. The prior is
# learnt mostly from background voxels, and a few blocks cannot reveal that a network's voxels differ from those.
_MOST_PRIOR_TO_SANDWICH_DOF = 2


def _prior_dof(excess_variance: float) -> float:
    """Return the prior's degrees of freedom d, given how much the voxels' true log variances vary about the trend.

    The log of a chi-squared variable with d degrees of freedom has the variance trigamma(d / 2). This is set equal
    to `excess_variance` and solved for d by interpolation.
    """
    candidates = np.geomspace(_MOST_PRIOR_DOF, 0.1, 200)
    return float(np.interp(excess_variance, special.polygamma(1, candidates / 2), candidates))


def log_bias(dof: float) -> float:
    """Return the expected value of log(estimated variance / true variance) at `dof` degrees of freedom."""
    return float(special.digamma(dof / 2) - np.log(dof / 2))


def _log_moments(noise: Noise, direction: NDArray) -> tuple[float, float]:
    """Return the mean and the variance of log(estimated variance / true variance) under repeated sampling.

    `direction` (k,) is the combination of the k tested effects whose variance is meant.

    An ordinary variance estimate is chi-squared, and has closed formulas. A sandwich estimate is a weighted sum of
    squared normal variables, whose log varies less than that of the matching chi-squared variable. Treating it as
    chi-squared would hide how much the voxels' true variances differ, and give the prior too much weight.
    """
    if noise.spectrum is None:
        return log_bias(noise.dof), float(special.polygamma(1, noise.dof / 2))
    # Let X be the variance ratio, and E an independent exponential variable. Then P(E / X > s) is the Laplace
    # transform of X, the product of (1 + 2 s w)^(-1/2) over the weights w. That gives the distribution of
    # log E − log X, from which the known mean (−Euler's constant) and variance (π² / 6) of log E are removed.
    weights = noise.spectrum(direction)
    survival = np.exp(-np.log1p(2 * np.exp(_LOG_GRID)[:, None] * weights).sum(axis=1) / 2)
    mass = -np.diff(survival)
    middles = (_LOG_GRID[1:] + _LOG_GRID[:-1]) / 2
    mean = mass @ middles
    return float(-np.euler_gamma - mean), float(mass @ (middles - mean) ** 2 - np.pi**2 / 6)


def _prior(variance: NDArray, moments: tuple[float, float], trend: NDArray) -> tuple[NDArray, float]:
    """Estimate each voxel's prior variance (voxels,), and the prior's degrees of freedom.

    The log of the observed `variance` is regressed on a piecewise linear function of `trend`; both are (voxels,).
    `moments` are the sampling bias and the sampling variance of a log variance. Scatter about the fitted line
    beyond that sampling variance is real, and more of it gives the prior fewer degrees of freedom.
    """
    bias, sampling_variance = moments
    # Each row of the basis is a triangle, which is 1 at its own knot and 0 at the neighbouring ones.
    position = np.subtract(trend, trend.min(), dtype=np.float64)
    position *= (_KNOTS - 1) / position.max()
    basis = np.maximum(1 - np.abs(position - np.arange(_KNOTS)[:, None]), 0)
    logs = np.log(variance) - bias
    fitted = np.linalg.lstsq(basis @ basis.T, basis @ logs)[0] @ basis
    residual_variance = np.square(logs - fitted).sum() / (len(logs) - _KNOTS)
    prior_dof = _prior_dof(residual_variance - sampling_variance)
    return np.exp(fitted + log_bias(prior_dof)), prior_dof


def _prior_covariance(noise: Noise, covariance: NDArray, trend: NDArray) -> tuple[NDArray, float]:
    """Estimate an inverse Wishart prior (k, k, voxels) for the covariance of k effects, and its degrees of freedom.

    A separate prior variance is fitted along each principal axis of the voxels' mean covariance. The smallest of
    their degrees of freedom is returned.
    """
    axes = np.linalg.eigh((covariance / noise.variance).mean(axis=2))[1].T
    along_axes = np.maximum(np.einsum("as,stv,at->av", axes, covariance, axes), LEAST_VARIANCE)
    priors = []
    dofs = []
    for axis, variance in zip(axes, along_axes, strict=True):
        prior, dof = _prior(variance, _log_moments(noise, axis), trend)
        priors.append(prior)
        dofs.append(dof)
    return np.einsum("as,av,at->stv", axes, np.array(priors), axes), min(dofs)


def moderate(noise: Noise, trend: NDArray) -> Noise:
    """Shrink each voxel's noise variance towards a prior that varies with `trend` (voxels,), and return the result.

        posterior = (d0 × prior + d × observed) / (d0 + d)

    Here d and d0 are the degrees of freedom of the data and of the prior, and the posterior has d0 + d. The noise
    is returned unchanged if there are too few voxels, or if `trend` is constant.
    """
    if len(trend) < _FEWEST_VOXELS or not np.ptp(trend):
        return noise
    if noise.covariance is None:
        observed = noise.variance
        prior, prior_dof = _prior(observed, _log_moments(noise, np.ones(1)), trend)
    else:
        observed = noise.covariance
        prior, prior_dof = _prior_covariance(noise, observed, trend)
    if noise.spectrum is not None:
        prior_dof = min(prior_dof, _MOST_PRIOR_TO_SANDWICH_DOF * noise.dof)
    dof = prior_dof + noise.dof
    posterior = (prior_dof * prior + noise.dof * observed) / dof
    if noise.covariance is None:
        return Noise(posterior, dof)
    return Noise(np.trace(posterior) / len(posterior), dof, posterior)
