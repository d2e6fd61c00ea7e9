"""Describe voxel grids, and resample values from one grid to another."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from math import prod

import numpy as np
from nibabel.affines import apply_affine, voxel_sizes
from nibabel.orientations import apply_orientation, inv_ornt_aff, io_orientation, ornt_transform

TOLERANCE = 0.01
"""Voxel centres that are closer than this, in voxels, count as the same, because headers store rounded affines."""
SCANNER = 1
"""This NIfTI sform code means that the image is in the scanner's coordinates."""
ALIGNED = 2
"""This NIfTI sform code means that the image is aligned to some space that is not named."""


@dataclass(frozen=True, eq=False)
class Grid:
    """A grid is the shape of a 3D image, together with the affine that converts voxel indices to millimetres."""

    shape: tuple[int, ...]
    affine: np.ndarray
    code: int = ALIGNED
    """The NIfTI sform code, which names the coordinate space: 4 is MNI152."""

    def __str__(self) -> str:
        sizes = "×".join(f"{size:.3g}" for size in voxel_sizes(self.affine))
        return f"{'×'.join(map(str, self.shape))} voxels of {sizes} mm"

    @property
    def size(self) -> int:
        return prod(self.shape)

    @cached_property
    def voxel_volume(self) -> float:
        return abs(float(np.linalg.det(self.affine[:3, :3])))

    @property
    def key(self) -> tuple[float, ...]:
        """Return a hashable, sortable tuple that is equal for grids with the same shape, affine and sform code."""
        return (self.size, *self.shape, *self.affine.ravel().tolist(), self.code)

    @cached_property
    def orientation(self) -> np.ndarray:
        return io_orientation(self.affine)

    @cached_property
    def canonical(self) -> "Grid":
        """Return the grid of the same voxels, with its axes flipped and swapped to be closest to RAS."""
        shape = tuple(self.shape[axis] for axis in np.argsort(self.orientation[:, 0]))
        return Grid(shape, self.affine @ inv_ornt_aff(self.orientation, self.shape))

    def nearest(self, points: np.ndarray) -> np.ndarray:
        """Return the flat index (x varying fastest) of the voxel nearest to each point in mm, or -1 outside."""
        position = apply_affine(np.linalg.inv(self.affine), points)
        # The small offset sends a point halfway between two voxels in the same direction, however the axes are stored.
        nearest = np.rint(position + 1e-3 * self.orientation[:, 1]).astype(np.intp)
        in_view = ((nearest >= 0) & (nearest < self.shape)).all(axis=1)
        return np.where(
            in_view, np.ravel_multi_index(tuple(nearest.T), self.shape, mode="clip", order="F"), -1
        )

    def matches(self, other: "Grid") -> bool:
        """Tell whether two grids have the same voxel centres, even if their axes are flipped or swapped."""
        first = self.canonical
        second = other.canonical
        if first.shape != second.shape:
            return False
        corners = np.array(list(product(*[(0, n - 1) for n in first.shape])))
        moved = apply_affine(np.linalg.solve(second.affine, first.affine), corners)
        return bool(np.abs(moved - corners).max() <= TOLERANCE)


def commonest_grid(grids: Iterable[Grid]) -> Grid:
    """Return the voxel grid that most images have, in the orientation in which it is most often stored.

    In a tie, the grid with the fewest voxels wins.
    """
    grids = list(grids)
    counts = Counter(grid.key for grid in grids)
    distinct = {grid.key: grid for grid in grids}
    # Grids that differ only in orientation are counted together, under the most frequent of them.
    totals: Counter[Grid] = Counter()
    for key in sorted(distinct, key=lambda key: (-counts[key], key)):
        usual = next((grid for grid in totals if grid.matches(distinct[key])), distinct[key])
        totals[usual] += counts[key]
    return min(totals, key=lambda grid: (-totals[grid], grid.canonical.key))


def move_voxels(voxels: np.ndarray, source: Grid, target: Grid) -> np.ndarray:
    """Resample a boolean volume from the grid `source` to the grid `target`.

    A voxel is true where linear interpolation gives at least one half, and false outside the source's field of
    view.
    """
    if source.matches(target):
        return apply_orientation(voxels, ornt_transform(source.orientation, target.orientation))
    from scipy.ndimage import affine_transform

    # Both grids are first reoriented to RAS, so that rounding cannot depend on how either was stored.
    values = apply_orientation(voxels, source.orientation).astype(np.float32)
    matrix = np.linalg.solve(source.canonical.affine, target.canonical.affine)
    shape = target.canonical.shape
    interpolated = affine_transform(values, matrix, output_shape=shape, order=1, mode="nearest")
    in_view = affine_transform(
        np.ones_like(values), matrix, output_shape=shape, order=0, mode="grid-constant"
    )
    return move_voxels((interpolated >= 0.499) & (in_view > 0), target.canonical, target)


class Sampler:
    """Precompute how to look up, or interpolate, the values at some `points` (V, 3), in mm, in volumes on one grid.

    `sources` holds the indices of the voxels that are needed, in a flat volume with x varying fastest. If every
    point is at a voxel's centre, `weights` is None and the values are ``volume[sources]``. Otherwise they are
    ``weights @ volume[sources]``, where `weights` is a sparse matrix for trilinear interpolation. `outside` marks
    the points beyond the field of view, whose values must not be used.
    """

    def __init__(self, grid: Grid, points: np.ndarray) -> None:
        position = apply_affine(np.linalg.inv(grid.affine), points)
        last = np.array(grid.shape) - 1
        self.outside = ((position < -0.5 - TOLERANCE) | (position > last + 0.5 + TOLERANCE)).any(axis=1)
        position = np.clip(position, 0, last)
        nearest = np.rint(position)
        on_centre = np.abs(position - nearest) <= TOLERANCE
        strides = np.array([1, grid.shape[0], grid.shape[0] * grid.shape[1]])
        self.weights = None
        if on_centre.all():
            self.sources = nearest.astype(np.intp) @ strides
            return
        from scipy.sparse import csr_array

        position = np.where(on_centre, nearest, position)
        low = position.astype(np.intp)
        fraction = position - low
        corners = np.array(list(product((0, 1), repeat=3)))
        weights = np.stack([np.where(c, fraction, 1 - fraction).prod(axis=1) for c in corners], axis=1)
        # Zero weights are dropped, because 0 × NaN would spread a neighbour's NaN.
        rows, corner = np.nonzero(weights)
        self.sources, columns = np.unique(
            (low @ strides)[rows] + (corners @ strides)[corner], return_inverse=True
        )
        self.weights = csr_array(
            (weights[rows, corner].astype(np.float32), (rows, columns)),
            shape=(len(points), len(self.sources)),
        )
