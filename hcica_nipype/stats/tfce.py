"""Threshold-free cluster enhancement, with H = 2, integrated exactly."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class Enhancement:
    """Scores the maps of one space."""

    neighbours: NDArray
    """(V, n) the columns that adjoin each one; V where there is none."""
    extents: NDArray
    """(V,) what each adds to the extent of its cluster."""
    powers: NDArray
    """(V,) E, the power of that extent."""
    about: dict[str, Any]
    """For a sidecar."""
    in_words: str
    """For a methods text."""

    @classmethod
    def of_voxels(cls, neighbours: NDArray) -> "Enhancement":
        about = {"E": 0.5, "H": 2, "Connectivity": 6, "Integration": "exact"}
        count = len(neighbours)
        return cls(neighbours, np.ones(count), np.full(count, 0.5), about, "E = 0.5, H = 2, 6 neighbours")

    def __call__(self, heights: NDArray) -> NDArray:
        """The scores (V,) of a map. Each sign forms its own clusters, and both score above zero."""
        from hcica_nipype.kernels.permuting import enhance

        heights = np.ascontiguousarray(heights, np.float32)
        # Positive floats sort as their bits do. With the index in the low half, a plain sort replaces argsort,
        # which is several times slower.
        keys = (~np.abs(heights).view(np.uint32)).astype(np.uint64) << 32
        keys |= np.arange(len(keys), dtype=np.uint64)
        keys.sort()
        scores = np.empty(len(heights))
        enhance(heights, keys.astype(np.uint32), self.neighbours, self.extents, self.powers, scores)
        return scores
