"""The spike-and-slab prior on effects: in most voxels a term has none; elsewhere it is Gaussian."""

import numpy as np
from numpy.typing import NDArray
from scipy import special


def shrinkage(f: NDArray, columns: int, dof: float) -> NDArray:
    """The posterior mean of a term's effects, as a share of their least-squares values, from its F map.

    The slab is Zellner's: g times the covariance of the estimates, so that a voxel is judged by its own
    residual variance and the coding of the term does not matter. Under it F is (1 + g) times an F variable.
    The slab's weight and g are estimated from the map by EM.
    """
    # F maps are large and smooth functions of them are slow, so the EM sees a fine histogram.
    counts, edges = np.histogram(np.log1p(f), bins=1000)
    values = np.expm1((edges[1:] + edges[:-1]) / 2)[counts > 0]
    counts = counts[counts > 0]

    def inclusion(f: NDArray, weight: float, stretch: float) -> NDArray:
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
    return inclusion(f, weight, stretch) * (1 - 1 / stretch)
