"""Threshold-free cluster enhancement, with E = 0.5 and H = 2, integrated exactly."""

import numpy as np
from numpy.typing import NDArray


def tfce(heights: NDArray, neighbours: NDArray) -> NDArray:
    """The scores (V,) of a map. Each sign forms its own clusters, and both score above zero."""
    from hcica_nipype.kernels.permuting import enhance

    heights = np.ascontiguousarray(heights, np.float32)
    # Positive floats sort as their bits do. With the index in the low half, a plain sort replaces argsort,
    # which is several times slower.
    keys = (~np.abs(heights).view(np.uint32)).astype(np.uint64) << 32
    keys |= np.arange(len(keys), dtype=np.uint64)
    keys.sort()
    scores = np.empty(len(heights))
    enhance(heights, keys.astype(np.uint32), neighbours, scores)
    return scores
