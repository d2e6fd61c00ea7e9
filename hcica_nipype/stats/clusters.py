"""Clusters of significant voxels in one map."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class Cluster:
    peak: int
    """The column of its most extreme voxel."""
    columns: NDArray


def connected_parts(voxels: NDArray, neighbours: NDArray) -> NDArray:
    """For each of `voxels` (indices), the number of its part: voxels that adjoin share one."""
    from scipy.sparse import coo_array, csgraph  # slow to import, and needed only here

    place = np.full(len(neighbours) + 1, -1)
    place[voxels] = np.arange(len(voxels))
    adjoining = place[neighbours[voxels]]
    rows, sides = np.nonzero(adjoining >= 0)
    links = coo_array((np.ones(len(rows), bool), (rows, adjoining[rows, sides])), shape=(len(voxels),) * 2)
    return csgraph.connected_components(links, directed=False)[1]


def find_clusters(
    z: NDArray, kept: NDArray, parts: Callable[[NDArray], NDArray], extents: NDArray, *, signed: bool
) -> list[Cluster]:
    """The clusters of the `kept` voxels, by falling sum of their `extents`. If `signed`, each sign of `z` is apart.

    `parts` numbers some voxels (indices) by their clusters.
    """
    height = np.abs(z) if signed else z
    clusters: list[Cluster] = []
    for side in (kept & (z >= 0), kept & (z < 0)) if signed else (kept,):
        voxels = np.flatnonzero(side)
        if not len(voxels):
            continue
        voxels = voxels[np.argsort(-height[voxels], kind="stable")]
        numbers = parts(voxels)
        order = np.argsort(numbers, kind="stable")
        members = np.split(voxels[order], np.flatnonzero(np.diff(numbers[order])) + 1)
        clusters += (Cluster(int(own[0]), own) for own in members)
    return sorted(clusters, key=lambda one: (-extents[one.columns].sum(), -height[one.peak], one.peak))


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
