"""Describe the sampling error of a test's standardised effects, and compute their F statistic."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

LEAST_VARIANCE = float(np.finfo(np.float32).tiny)
# Pivots are kept above this fraction of the first variance. With a singular covariance, rounding could make them
# negative.
_LEAST_PIVOT = 1e-12


def mean_square(effects: NDArray, covariance: NDArray) -> NDArray:
    """Return the F statistic e' C⁻¹ e / k in each voxel, for `effects` e (k, ...) with `covariance` C (k, k, ...).

    Gaussian elimination on whole maps is many times faster than solving each voxel's small system separately.
    """
    floor = np.maximum(_LEAST_PIVOT * covariance[0, 0], LEAST_VARIANCE)
    total = np.zeros(effects.shape[1:])
    count = len(effects)
    for _ in range(count):
        pivot = np.maximum(covariance[0, 0], floor)
        total += effects[0] ** 2 / pivot
        slopes = covariance[1:, 0] / pivot
        effects = effects[1:] - slopes * effects[0]
        covariance = covariance[1:, 1:] - slopes[:, None] * covariance[0, 1:]
    return total / count


@dataclass(frozen=True)
class Noise:
    """This class holds the estimated sampling variance of a test's k standardised effects in each voxel.

    Their F statistic has k and `dof` degrees of freedom.
    """

    variance: NDArray
    """The sampling variance in each voxel (voxels,), averaged over the k effects."""
    dof: float
    covariance: NDArray | None = None
    """The effects' covariance (k, k, voxels), or None if they are independent and have equal variances."""
    spectrum: Callable[[NDArray], NDArray] | None = None
    """A function that describes the distribution of the variance estimate, or None if that is chi-squared.

    The estimate is a weighted sum of squared normal variables. Given a combination (k,) of the effects, the function
    returns those weights.
    """

    def f(self, effects: NDArray) -> NDArray:
        """Return the F statistic (voxels,) of the standardised `effects` (k, voxels)."""
        if self.covariance is None:
            return (effects**2).mean(axis=0) / self.variance
        return mean_square(effects, self.covariance)
