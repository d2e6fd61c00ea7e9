"""Smooth maps within a mask of voxels, and find each voxel's neighbours."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

POOL_WIDTHS = (3, 6)
"""The sparse model smooths by these two FWHMs, in voxels, when it searches for effects that are wide but weak."""
_BAND_ROWS = 16


def _bands(matrix: NDArray) -> list[tuple[slice, slice, NDArray]]:
    """Cut a banded matrix into blocks without most of its zeros. Return each block's rows, columns and values."""
    bands = []
    for first in range(0, len(matrix), _BAND_ROWS):
        rows = slice(first, first + _BAND_ROWS)
        used = np.flatnonzero(matrix[rows].any(axis=0))
        columns = slice(used[0], used[-1] + 1)
        bands.append((rows, columns, matrix[rows, columns].copy()))
    return bands


class GridSmoother:
    """Apply a Gaussian kernel to maps over the V voxels at the integer `coordinates` (V, 3).

    `fwhm` is in voxels, and is one number or one for each axis. The kernel has a peak of 1, and is cut off at four
    standard deviations.
    """

    def __init__(self, coordinates: NDArray, fwhm: ArrayLike) -> None:
        position = coordinates - coordinates.min(axis=0)
        self._shape = position.max(axis=0) + 1
        self._flat = np.ravel_multi_index(position.T[::-1], self._shape[::-1])
        self._matrices = []
        for length, sigma in zip(self._shape, np.broadcast_to(fwhm, 3) / np.sqrt(8 * np.log(2)), strict=True):
            distance = np.abs(np.subtract.outer(np.arange(length), np.arange(length)))
            self._matrices.append(np.exp(-0.5 * (distance / sigma) ** 2) * (distance <= 4 * sigma + 0.5))

    def write_sums(self, maps: NDArray, out: NDArray) -> NDArray:
        """Write the Gaussian-weighted local sums of `maps` (n, V) to `out`, which may be `maps` itself."""
        nx, ny, nz = self._shape
        x, y, z = (matrix.astype(maps.dtype) for matrix in self._matrices)
        along_y = _bands(y)
        along_z = _bands(z)
        volume, blurred, halfway = np.zeros((3, nz, ny, nx), maps.dtype)
        for row, target in zip(maps, out, strict=True):
            volume.ravel()[self._flat] = row
            # A Gaussian is separable, so the 3D filter is one matrix product along each axis.
            np.matmul(volume, x, out=blurred)
            for rows, columns, band in along_y:
                np.matmul(band, blurred[:, columns], out=halfway[:, rows])
            for rows, columns, band in along_z:
                np.matmul(band, halfway[columns].reshape(-1, ny * nx), out=blurred[rows].reshape(-1, ny * nx))
            blurred.take(self._flat, out=target, mode="clip")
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
