"""Clusters of significant voxels in one map."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Cluster:
    peak: int
    """The column of its most extreme voxel."""
    size: int


def connected_parts(voxels: NDArray, neighbours: NDArray) -> NDArray:
    """For each of `voxels` (indices), the number of its part: voxels that adjoin share one."""
    from scipy.sparse import coo_array, csgraph  # slow to import, and needed only here

    place = np.full(len(neighbours) + 1, -1)
    place[voxels] = np.arange(len(voxels))
    adjoining = place[neighbours[voxels]]
    rows, sides = np.nonzero(adjoining >= 0)
    links = coo_array((np.ones(len(rows), bool), (rows, adjoining[rows, sides])), shape=(len(voxels),) * 2)
    return csgraph.connected_components(links, directed=False)[1]


def find_clusters(z: NDArray, kept: NDArray, neighbours: NDArray, *, signed: bool) -> list[Cluster]:
    """The `kept` voxels that adjoin, largest cluster first. If `signed`, each sign of `z` is apart."""
    height = np.abs(z) if signed else z
    clusters: list[Cluster] = []
    for side in (kept & (z >= 0), kept & (z < 0)) if signed else (kept,):
        voxels = np.flatnonzero(side)
        if not len(voxels):
            continue
        voxels = voxels[np.argsort(-height[voxels], kind="stable")]
        _, firsts, sizes = np.unique(
            connected_parts(voxels, neighbours), return_index=True, return_counts=True
        )
        clusters += map(Cluster, voxels[firsts].tolist(), sizes.tolist())
    return sorted(clusters, key=lambda cluster: (-cluster.size, -height[cluster.peak], cluster.peak))
