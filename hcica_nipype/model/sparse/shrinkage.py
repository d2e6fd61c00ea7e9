"""Shrink effects with a spike-and-slab prior, under which an effect is zero in most voxels and Gaussian elsewhere."""

import numpy as np
from numpy.typing import NDArray
from scipy import special


def shrinkage(f: NDArray, columns: int, dof: float) -> NDArray:
    """Return the factor (voxels,) that turns a term's least-squares effects into their posterior means."""
    probability, factor = spike_and_slab(f, columns, dof)
    return probability * factor


def spike_and_slab(f: NDArray, columns: int, dof: float) -> tuple[NDArray, float]:
    """Return each voxel's posterior probability (voxels,) of an effect, and the factor that shrinks such an effect.

    `f` is the term's F map, with `columns` and `dof` degrees of freedom. The slab (the prior of a non-zero effect) is
    Zellner's g-prior, whose covariance is g times that of the estimates. A voxel is thus judged by its own residual
    variance, and the coding of the term does not matter. Under the slab, F is (1 + g) times an F variable. The slab's
    weight and g are estimated from the map by EM. The factor is g / (1 + g).
    """
    # For speed, EM runs on a fine histogram of the F values, and not on every voxel.
    counts, edges = np.histogram(np.log1p(f), bins=1000)
    values = np.expm1((edges[1:] + edges[:-1]) / 2)[counts > 0]
    counts = counts[counts > 0]

    def inclusion(f: NDArray, weight: float, stretch: float) -> NDArray:
        """Return the posterior probability of a non-zero effect, given its prior `weight` and 1 + g = `stretch`."""
        gain = np.log1p(columns * f / dof) - np.log1p(columns * f / (dof * stretch))
        return special.expit(
            special.logit(weight) + (dof + columns) / 2 * gain - columns / 2 * np.log(stretch)
        )

    weight = 0.05
    stretch = 10.0  # 1 + g
    for _ in range(200):
        slab = counts * inclusion(values, weight, stretch)
        precision = (dof + columns) / (dof + columns * values / stretch)
        before = weight, stretch
        weight = float(np.clip(slab.sum() / len(f), 1 / len(f), 0.5))
        stretch = max(float(slab @ (precision * values) / slab.sum()), 2.0)
        if max(abs(before[0] / weight - 1), abs(before[1] / stretch - 1)) < 1e-4:
            break
    return inclusion(f, weight, stretch), 1 - 1 / stretch
