"""Find clusters of neighbouring voxels in a statistic map, and compute threshold-free cluster enhancement (TFCE)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class Cluster:
    """A cluster is a connected set of significant voxels. Voxels are given as column indices of the map."""

    peak: int
    """The index of the voxel with the most extreme statistic."""
    columns: NDArray
    """The indices of all voxels in the cluster."""


def connected_parts(voxels: NDArray, neighbours: NDArray) -> NDArray:
    """Label the connected components among some voxels, and return the label of each voxel.

    `voxels` are indices into a map of V voxels. `neighbours` (V, n) lists the neighbours of every voxel in the map,
    padded with the value V.
    """
    from scipy.sparse import coo_array, csgraph  # slow to import, and needed only here

    # The extra last entry maps the padding value V to -1, like any voxel that is not among `voxels`.
    place = np.full(len(neighbours) + 1, -1)
    place[voxels] = np.arange(len(voxels))
    adjoining = place[neighbours[voxels]]
    rows, sides = np.nonzero(adjoining >= 0)
    links = coo_array((np.ones(len(rows), bool), (rows, adjoining[rows, sides])), shape=(len(voxels),) * 2)
    return csgraph.connected_components(links, directed=False)[1]


def find_clusters(
    z: NDArray, kept: NDArray, parts: Callable[[NDArray], NDArray], extents: NDArray, *, signed: bool
) -> list[Cluster]:
    """Group the significant voxels of a map into clusters, and return these with the largest first.

    `z` is the statistic, `kept` marks the significant voxels, and `extents` holds each voxel's size; all are
    (voxels,). `parts` takes voxel indices and returns a cluster label for each. If `signed`, positive and negative
    voxels form separate clusters.
    """
    height = np.abs(z) if signed else z
    clusters: list[Cluster] = []
    sides = [kept & (z >= 0), kept & (z < 0)] if signed else [kept]
    for side in sides:
        voxels = np.flatnonzero(side)
        if not len(voxels):
            continue
        # Both sorts are stable, so each cluster's first voxel is its peak.
        voxels = voxels[np.argsort(-height[voxels], kind="stable")]
        labels = parts(voxels)
        order = np.argsort(labels, kind="stable")
        members = np.split(voxels[order], np.flatnonzero(np.diff(labels[order])) + 1)
        clusters += (Cluster(int(columns[0]), columns) for columns in members)
    return sorted(
        clusters, key=lambda cluster: (-extents[cluster.columns].sum(), -height[cluster.peak], cluster.peak)
    )


@dataclass(frozen=True, eq=False)
class Enhancement:
    """Compute threshold-free cluster enhancement (TFCE) for the maps of one set of voxels or vertices.

    A voxel's score is the integral of extent(h)^E × h² over thresholds h from 0 to its statistic, where extent(h)
    is the size of its cluster at that threshold. The integral is exact, so there is no step size.
    """

    neighbours: NDArray
    """The indices (V, n) of each voxel's neighbours, padded with the value V."""
    extents: NDArray
    """The size (V,) that each voxel adds to its cluster: a count, an area or a volume."""
    powers: NDArray
    """The exponent E of the cluster's extent at each voxel, as (V,)."""
    about: dict[str, Any]
    """The TFCE settings, as they are written to a map's JSON sidecar."""
    in_words: str
    """The TFCE settings, as a phrase for the methods text."""

    @classmethod
    def of_voxels(cls, neighbours: NDArray) -> "Enhancement":
        """Set up TFCE for a volume with the usual settings: E = 0.5, H = 2, and six neighbours for each voxel."""
        about = {"E": 0.5, "H": 2, "Connectivity": 6, "Integration": "exact"}
        count = len(neighbours)
        return cls(neighbours, np.ones(count), np.full(count, 0.5), about, "E = 0.5, H = 2, 6 neighbours")

    def __call__(self, heights: NDArray) -> NDArray:
        """Return the TFCE scores (V,) of a statistic map (V,).

        Positive and negative values form separate clusters, and both get positive scores.
        """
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
