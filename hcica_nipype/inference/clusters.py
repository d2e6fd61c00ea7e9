"""Clusters of significant voxels in one map."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Cluster:
    peak: int
    """The column of its most extreme voxel."""
    size: int


def find_clusters(z: NDArray, kept: NDArray, coordinates: NDArray, *, signed: bool) -> list[Cluster]:
    """The `kept` voxels that are joined by faces, largest cluster first. If `signed`, each sign of `z` is apart."""
    from scipy.ndimage import label

    height, clusters = np.abs(z) if signed else z, []
    for side in (kept & (z >= 0), kept & (z < 0)) if signed else (kept,):
        voxels = np.flatnonzero(side)
        if not len(voxels):
            continue
        voxels = voxels[np.argsort(-height[voxels], kind="stable")]
        places = coordinates[voxels] - coordinates[voxels].min(axis=0)
        box = np.zeros(places.max(axis=0) + 1, bool)
        box[tuple(places.T)] = True
        _, firsts, sizes = np.unique(label(box)[0][tuple(places.T)], return_index=True, return_counts=True)
        clusters += list(map(Cluster, voxels[firsts].tolist(), sizes.tolist()))
    return sorted(clusters, key=lambda cluster: (-cluster.size, -height[cluster.peak], cluster.peak))
