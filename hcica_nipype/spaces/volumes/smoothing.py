"""Smooth maps within a mask of voxels, and find each voxel's neighbours."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hcica_nipype.kernels.grids import smooth_on_grid

POOL_WIDTHS = (3, 6)
"""The sparse model smooths by these two FWHMs, in voxels, when it searches for effects that are wide but weak."""


class GridSmoother:
    """Apply a Gaussian kernel to maps over the V voxels at the integer `coordinates` (V, 3).

    `fwhm` is in voxels, and is one number or one for each axis. The kernel has a peak of 1, and is cut off at four
    standard deviations.
    """

    def __init__(self, coordinates: NDArray, fwhm: ArrayLike) -> None:
        position = coordinates - coordinates.min(axis=0)
        shape = position.max(axis=0) + 1
        sigmas = np.broadcast_to(fwhm, 3) / np.sqrt(8 * np.log(2))
        radii = np.minimum((4 * sigmas + 0.5).astype(int), shape - 1)
        self._weights = [
            np.exp(-0.5 * (np.arange(radius + 1) / sigma) ** 2)
            for radius, sigma in zip(radii, sigmas, strict=True)
        ]
        self._steps = np.cumprod([1, *(shape + radii)[:2]])
        # Cells within reach of a voxel are computed, and each of those reads as far again.
        margin = 2 * radii @ self._steps
        cells = position @ self._steps + margin
        in_slices = (cells[position[:, 2] == z] for z in np.unique(position[:, 2]))
        self._spans = np.array([(own.min(), own.max() + 1) for own in in_slices])
        self._n_cells = cells.max() + 1 + margin
        self._cells = cells.astype(np.uintp)  # numba then need not allow for negative indices

    def write_sums(self, maps: NDArray, out: NDArray) -> NDArray:
        """Write the Gaussian-weighted local sums of `maps` (n, V) to `out`, which may be `maps` itself."""
        weights = tuple(along_axis.astype(maps.dtype) for along_axis in self._weights)
        grids = np.zeros((3, self._n_cells), maps.dtype)
        values = np.empty(maps.shape[1], maps.dtype)  # one layout for all, or numba would compile for each
        for row, target in zip(maps, out, strict=True):
            values[:] = row
            smooth_on_grid(values, self._cells, self._spans, self._steps, weights, grids)
            target[:] = values
        return out

    def __call__(self, maps: NDArray) -> NDArray:
        """Return the Gaussian-weighted sum of `maps` (n, V) around each voxel. The weights are not normalised."""
        return self.write_sums(maps, np.empty(maps.shape, maps.dtype))

    def in_place(self, series: NDArray, usable: NDArray) -> None:
        """Smooth `series` (volumes, V) in place, using only the voxels that are true in `usable` (V,).

        Each usable voxel becomes a weighted mean of usable voxels, so values at the mask's edge are not diluted.
        The other voxels must be zero on input, and are zero on output.
        """
        self.write_sums(series, series)
        series *= usable / np.maximum(self(usable[None].astype(series.dtype)), 1)


def neighbour_table(coordinates: NDArray) -> NDArray:
    """Return the indices (V, 6) of the voxels that share a face with each voxel at `coordinates` (V, 3).

    Where a neighbour is not among the voxels, the entry is V.
    """
    places = coordinates - coordinates.min(axis=0) + 1
    index = np.full(places.max(axis=0) + 2, len(places), np.uint32)
    index[tuple(places.T)] = np.arange(len(places))
    steps = np.vstack([np.eye(3, dtype=int), -np.eye(3, dtype=int)])
    return np.column_stack([index[tuple((places + step).T)] for step in steps])
