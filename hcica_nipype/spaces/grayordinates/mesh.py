"""A mesh of triangles: its areas, which vertices adjoin, and how far apart they are."""

import hashlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array, csr_array


@dataclass(frozen=True, eq=False)
class Mesh:
    vertices: NDArray
    """(n, 3) float32, in mm."""
    triangles: NDArray
    """(m, 3) int32."""

    @cached_property
    def _digest(self) -> bytes:
        return hashlib.sha256(self.vertices.tobytes() + self.triangles.tobytes()).digest()

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Mesh) and self._digest == other._digest

    @cached_property
    def _triangle_normals(self) -> NDArray:
        """(m, 3), as long as the triangles are large."""
        first, second, third = self.vertices.astype(np.float64)[self.triangles.T]
        return np.cross(second - first, third - first) / 2

    def _at_corners(self, values: NDArray) -> NDArray:
        return np.bincount(self.triangles.ravel(), np.repeat(values, 3), len(self.vertices))

    @cached_property
    def areas(self) -> NDArray:
        """(n,) a third of each triangle that a vertex is a corner of."""
        return self._at_corners(np.linalg.norm(self._triangle_normals, axis=1)) / 3

    @property
    def spacing(self) -> float:
        """The side of a square of the mean vertex's area."""
        return float(np.sqrt(self.areas.mean()))

    @cached_property
    def normals(self) -> NDArray:
        """(n, 3) of length 1, pointing outwards."""
        normals = np.column_stack([self._at_corners(one) for one in self._triangle_normals.T])
        outwards = np.sign(np.sum(normals * (self.vertices - self.vertices.mean(axis=0)))) or 1
        return outwards * normals / np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-30)

    @cached_property
    def _sides(self) -> NDArray:
        """(3 m, 3) the ends of each side of each triangle, the lower first, and the corner across; sorted."""
        sides = np.concatenate([np.roll(self.triangles, turn, axis=1) for turn in range(3)])
        sides[:, :2].sort(axis=1)
        return sides[np.lexsort(sides.T[::-1])]

    def _symmetric(self, pairs: NDArray, values: NDArray) -> csr_array:
        """Of pairs that are listed twice, the least value."""
        count = len(self.vertices)
        both = np.concatenate([pairs, pairs[:, ::-1]]).astype(np.int64)
        order = np.argsort(values := np.tile(values, 2), kind="stable")
        chosen = order[np.unique(both[order] @ [count, 1], return_index=True)[1]]
        return coo_array((values[chosen], tuple(both[chosen].T.astype(np.int32))), (count, count)).tocsr()

    @cached_property
    def adjacency(self) -> csr_array:
        return self._symmetric(self._sides[:, :2], np.ones(len(self._sides), np.float32))

    @cached_property
    def neighbours(self) -> NDArray:
        """(n, most) the vertices that share a side with each; n where there is none."""
        counts = np.diff(self.adjacency.indptr)
        table = np.full((len(counts), counts.max()), len(counts))
        table[np.arange(counts.max()) < counts[:, None]] = self.adjacency.indices
        return table

    def paths(self) -> csr_array:
        """The lengths of the sides, and of the straight lines across two triangles that are unfolded at their side."""
        sides = self._sides
        points = self.vertices.astype(np.float64)
        direction = points[sides[:, 1]] - points[sides[:, 0]]
        length = np.maximum(np.linalg.norm(direction, axis=1), 1e-6)
        to_corner = points[sides[:, 2]] - points[sides[:, 0]]
        along = np.sum(to_corner * direction, axis=1) / length
        height = np.maximum(np.linalg.norm(np.cross(to_corner, direction), axis=1) / length, 1e-6)

        one = np.flatnonzero((sides[1:, :2] == sides[:-1, :2]).all(axis=1))
        other = one + 1
        across = height[one] + height[other]
        crossing = along[one] + (along[other] - along[one]) * height[one] / across
        stays_inside = (crossing > 0) & (crossing < length[one])
        corners = np.column_stack([sides[one, 2], sides[other, 2]])[stays_inside]
        shortcuts = np.hypot(along[other] - along[one], across)[stays_inside]
        lengths = np.concatenate([length, shortcuts]).astype(np.float32)
        return self._symmetric(np.concatenate([sides[:, :2], corners]), lengths)
