"""The sampling noise of a test's standardised effects, and their F statistic."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

LEAST_VARIANCE = float(np.finfo(np.float32).tiny)
_LEAST_PIVOT = 1e-12  # of a variance: a singular covariance leaves rounding, of either sign


def mean_square(effects: NDArray, covariance: NDArray) -> NDArray:
    """effects' covariance⁻¹ effects / k, for `effects` (k, ...) and `covariance` (k, k, ...).

    Gaussian elimination over whole maps is many times as fast as solving each voxel's small system.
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
    """Of k standardised effects in each voxel. Their `f` has k and `dof` degrees of freedom."""

    variance: NDArray
    """(voxels,) the mean over the k."""
    dof: float
    covariance: NDArray | None = None
    """(k, k, voxels), unless the effects are independent and of one variance."""
    spectrum: Callable[[NDArray], NDArray] | None = None
    """Unless the variance is chi-squared: for a direction (k,), its weights as a sum of squared normal values."""

    def f(self, effects: NDArray) -> NDArray:
        """(voxels,) for `effects` (k, voxels)."""
        if self.covariance is None:
            return (effects**2).mean(axis=0) / self.variance
        return mean_square(effects, self.covariance)
