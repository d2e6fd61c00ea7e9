"""False discovery rates, within each network."""

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.errors import InputError


def q_values(p: NDArray, method: str = "bh", within: NDArray | None = None) -> NDArray:
    """Adjust each row of `p` (networks, voxels) by Benjamini-Hochberg ("bh") or Benjamini-Yekutieli ("by").

    Only the voxels marked in `within` are tested; the others get 1.
    """
    from scipy.stats import false_discovery_control

    if method not in ("bh", "by"):
        raise InputError(f"The FDR method is {method!r}. Use 'bh' or 'by'.")
    q = np.ones(p.shape)
    for row, values, tested in zip(q, p, np.ones(p.shape, bool) if within is None else within, strict=True):
        row[tested] = false_discovery_control(values[tested].astype(np.float64), method=method)
    return q
