"""Compute the geometry of a triangle mesh: vertex areas, normals, neighbours and distances."""

import hashlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array, csr_array

from hcica_nipype.spaces.grayordinates.axis import Structure


@dataclass(frozen=True, eq=False)
class Mesh:
    """Hold a surface mesh of triangles. Meshes with equal contents are equal, so smoothing weights can be cached."""

    vertices: NDArray
    """The coordinates (n, 3) of the vertices in mm, in float32."""
    triangles: NDArray
    """The indices (m, 3) of each triangle's three vertices, in int32."""

    @cached_property
    def _digest(self) -> bytes:
        return hashlib.sha256(self.vertices.tobytes() + self.triangles.tobytes()).digest()

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Mesh) and self._digest == other._digest

    @cached_property
    def _triangle_normals(self) -> NDArray:
        """Return each triangle's normal vector (m, 3), with a length equal to the triangle's area."""
        first, second, third = self.vertices.astype(np.float64)[self.triangles.T]
        return np.cross(second - first, third - first) / 2

    def _at_corners(self, values: NDArray) -> NDArray:
        """Given one value for each triangle, return for each vertex the sum over the triangles that contain it."""
        return np.bincount(self.triangles.ravel(), np.repeat(values, 3), len(self.vertices))

    @cached_property
    def areas(self) -> NDArray:
        """Return each vertex's area (n,) in mm², which is a third of the area of the triangles that contain it."""
        return self._at_corners(np.linalg.norm(self._triangle_normals, axis=1)) / 3

    @property
    def spacing(self) -> float:
        """Return the typical distance between vertices in mm, taken as the square root of the mean vertex area."""
        return float(np.sqrt(self.areas.mean()))

    @cached_property
    def normals(self) -> NDArray:
        """Return the outward unit normal vector (n, 3) at each vertex."""
        normals = np.column_stack([self._at_corners(component) for component in self._triangle_normals.T])
        # The order of a triangle's corners differs between files. Outward normals mostly point away from the
        # centre.
        outwards = np.sign(np.sum(normals * (self.vertices - self.vertices.mean(axis=0)))) or 1
        return outwards * normals / np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-30)

    @cached_property
    def _edges(self) -> NDArray:
        """List the three edges of each of the m triangles, as a sorted array (3 m, 3) of vertex indices.

        A row holds the edge's lower and higher vertex, and then the triangle's third vertex. An edge that two
        triangles share is in two consecutive rows.
        """
        edges = np.concatenate([np.roll(self.triangles, turn, axis=1) for turn in range(3)])
        edges[:, :2].sort(axis=1)
        return edges[np.lexsort(edges.T[::-1])]

    def _symmetric(self, pairs: NDArray, values: NDArray) -> csr_array:
        """Build a symmetric sparse matrix (n, n) that has one of `values` at each of the vertex `pairs`.

        If a pair is listed more than once, its smallest value is used.
        """
        count = len(self.vertices)
        both = np.concatenate([pairs, pairs[:, ::-1]]).astype(np.int64)
        values = np.tile(values, 2)
        order = np.argsort(values, kind="stable")
        # Each pair is coded as one integer. np.unique finds its first occurrence, which has the smallest value.
        chosen = order[np.unique(both[order] @ [count, 1], return_index=True)[1]]
        return coo_array((values[chosen], tuple(both[chosen].T.astype(np.int32))), (count, count)).tocsr()

    @cached_property
    def adjacency(self) -> csr_array:
        """Return a sparse matrix (n, n) that is 1 where two vertices share an edge."""
        return self._symmetric(self._edges[:, :2], np.ones(len(self._edges), np.float32))

    @cached_property
    def neighbours(self) -> NDArray:
        """Return a table with a row for each of the n vertices, which lists its neighbours and is padded with n."""
        counts = np.diff(self.adjacency.indptr)
        table = np.full((len(counts), counts.max()), len(counts))
        table[np.arange(counts.max()) < counts[:, None]] = self.adjacency.indices
        return table

    def paths(self) -> csr_array:
        """Return a sparse matrix (n, n) of step lengths in mm, whose shortest paths approximate geodesic distances.

        The steps are the mesh's edges, and shortcuts across each pair of adjacent triangles when it is unfolded
        into a plane. Paths along edges alone would zigzag, and overstate distances.
        """
        edges = self._edges
        points = self.vertices.astype(np.float64)
        direction = points[edges[:, 1]] - points[edges[:, 0]]
        length = np.maximum(np.linalg.norm(direction, axis=1), 1e-6)
        # Place each triangle's third vertex in a plane: its distance along the edge, and its height above it.
        to_corner = points[edges[:, 2]] - points[edges[:, 0]]
        along = np.sum(to_corner * direction, axis=1) / length
        height = np.maximum(np.linalg.norm(np.cross(to_corner, direction), axis=1) / length, 1e-6)

        # A shortcut joins the third vertices of two triangles. It is valid only if it crosses their shared edge.
        first = np.flatnonzero((edges[1:, :2] == edges[:-1, :2]).all(axis=1))
        second = first + 1
        across = height[first] + height[second]
        crossing = along[first] + (along[second] - along[first]) * height[first] / across
        stays_inside = (crossing > 0) & (crossing < length[first])
        corners = np.column_stack([edges[first, 2], edges[second, 2]])[stays_inside]
        shortcuts = np.hypot(along[second] - along[first], across)[stays_inside]
        lengths = np.concatenate([length, shortcuts]).astype(np.float32)
        return self._symmetric(np.concatenate([edges[:, :2], corners]), lengths)


@dataclass(frozen=True, eq=False)
class Part:
    """Hold the analysed vertices or voxels of one brain structure.

    `span` is the range of their columns in a map, and `indices` are their vertex numbers or voxel indices. `mesh`
    is None for voxels, and for a surface whose mesh was not found.
    """

    structure: Structure
    span: slice
    indices: NDArray
    mesh: Mesh | None

    @property
    def columns(self) -> NDArray:
        """Return the index in a map of each of these vertices or voxels."""
        return np.arange(self.span.start, self.span.stop)
