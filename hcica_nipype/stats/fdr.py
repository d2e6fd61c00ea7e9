"""Adjust p-values for multiple comparisons.

SciPy has a function for the false discovery rate, but importing `scipy.stats` takes about a second.
"""

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.errors import InputError


def q_values(p: NDArray, method: str = "bh", within: NDArray | None = None) -> NDArray:
    """Adjust p-values (networks, voxels) for the false discovery rate, separately in each network.

    `method` is "bh" for Benjamini-Hochberg or "by" for Benjamini-Yekutieli. `within` is a boolean array of the same
    shape that marks the voxels to test, by default all. Other voxels get q = 1.

    Among m tests, the one of rank i gets q = min over j ≥ i of c m p_(j) / j. For "bh" c is 1, and for "by" it is 1
    + 1/2 + ... + 1/m.
    """
    if method not in ("bh", "by"):
        raise InputError(f"The FDR method is {method!r}. Use 'bh' or 'by'.")
    q = np.ones(p.shape)
    if within is None:
        within = np.ones(p.shape, bool)
    for row, values, tested in zip(q, p, within, strict=True):
        voxels = np.flatnonzero(tested)
        voxels = voxels[np.argsort(values[voxels])]
        ranks = np.arange(1, len(voxels) + 1)
        dependence_factor = (1 / ranks).sum() if method == "by" else 1
        adjusted = len(voxels) * dependence_factor / ranks * values[voxels]
        # A running minimum from the largest p downwards keeps the q-values in the order of the p-values.
        row[voxels] = np.minimum(np.minimum.accumulate(adjusted[::-1])[::-1], 1)
    return q


def simes(p: NDArray) -> float:
    """Combine m p-values into one, for the null hypothesis that none of the tests has an effect (Simes's test).

    The result is the minimum of m p_(i) / i over the ranks i, which is the smallest Benjamini-Hochberg q-value.
    """
    return min(float((len(p) / np.arange(1, len(p) + 1) * np.sort(p)).min()), 1.0)


def holm(p: NDArray) -> NDArray:
    """Adjust p-values (tests,) for the family-wise error rate by Holm's step-down method.

    Among m tests, the one of rank i gets the maximum over j ≤ i of (m − j + 1) p_(j), capped at 1.
    """
    order = np.argsort(p, kind="stable")
    adjusted = np.empty(len(p))
    adjusted[order] = np.maximum.accumulate(p[order] * np.arange(len(p), 0, -1))
    return np.minimum(adjusted, 1)
