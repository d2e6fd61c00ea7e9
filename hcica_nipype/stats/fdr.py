"""Adjust p-values for their number. SciPy's function for the false discovery rate would cost a second of imports."""

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.errors import InputError


def q_values(p: NDArray, method: str = "bh", within: NDArray | None = None) -> NDArray:
    """Adjust each row of `p` (networks, voxels) by Benjamini-Hochberg ("bh") or Benjamini-Yekutieli ("by").

    Only the voxels marked in `within` are tested; the others get 1.
    """
    if method not in ("bh", "by"):
        raise InputError(f"The FDR method is {method!r}. Use 'bh' or 'by'.")
    q = np.ones(p.shape)
    for row, values, tested in zip(q, p, np.ones(p.shape, bool) if within is None else within, strict=True):
        voxels = np.flatnonzero(tested)
        voxels = voxels[np.argsort(values[voxels])]
        ranks = np.arange(1, len(voxels) + 1)
        scale = len(voxels) * ((1 / ranks).sum() if method == "by" else 1)
        row[voxels] = np.minimum(np.minimum.accumulate((scale / ranks * values[voxels])[::-1])[::-1], 1)
    return q


def simes(p: NDArray) -> float:
    """Give the p-value of "some of these tests has an effect", which is their least Benjamini-Hochberg value."""
    return min(float((len(p) / np.arange(1, len(p) + 1) * np.sort(p)).min()), 1.0)


def holm(p: NDArray) -> NDArray:
    """Adjust `p` (tests,) for the family-wise error, by Holm's method."""
    order = np.argsort(p, kind="stable")
    adjusted = np.empty(len(p))
    adjusted[order] = np.maximum.accumulate(p[order] * np.arange(len(p), 0, -1))
    return np.minimum(adjusted, 1)
