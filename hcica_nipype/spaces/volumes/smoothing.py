"""Which voxels adjoin, and Gaussian smoothing over them."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

POOL_WIDTHS = (3, 6)
"""FWHM in voxels: the two scales at which the sparse model looks for wide, weak effects."""


class GridSmoother:
    """A Gaussian of `fwhm` voxels (one number, or one an axis) over voxels at integer `coordinates` (V, 3)."""

    def __init__(self, coordinates: NDArray, fwhm: ArrayLike) -> None:
        position = coordinates - coordinates.min(axis=0)
        self._shape = position.max(axis=0) + 1
        self._flat = np.ravel_multi_index(position.T[::-1], self._shape[::-1])
        self._matrices = []
        for length, sigma in zip(self._shape, np.broadcast_to(fwhm, 3) / np.sqrt(8 * np.log(2)), strict=True):
            distance = np.abs(np.subtract.outer(np.arange(length), np.arange(length)))
            self._matrices.append(np.exp(-0.5 * (distance / sigma) ** 2) * (distance <= 4 * sigma + 0.5))

    def _sums(self, maps: NDArray, out: NDArray) -> NDArray:
        nx, ny, nz = self._shape
        x, y, z = (matrix.astype(maps.dtype) for matrix in self._matrices)
        volume = np.zeros(nx * ny * nz, maps.dtype)
        for row, target in zip(maps, out, strict=True):
            volume[self._flat] = row
            blurred = z @ (y @ (volume.reshape(-1, nx) @ x).reshape(nz, ny, nx)).reshape(nz, -1)
            blurred.take(self._flat, out=target, mode="clip")
        return out

    def __call__(self, maps: NDArray) -> NDArray:
        """Gaussian-weighted sums of `maps` (n, V) around each voxel."""
        return self._sums(maps, np.empty(maps.shape, maps.dtype))

    def in_place(self, series: NDArray, usable: NDArray) -> None:
        """Make each usable voxel a weighted mean of usable ones, so nothing leaks in. The others hold zeros."""
        self._sums(series, series)
        series *= usable / np.maximum(self(usable[None].astype(series.dtype)), 1)


def neighbour_table(coordinates: NDArray) -> NDArray:
    """(V, 6) the voxels that share a face with each of `coordinates` (V, 3); V where there is none."""
    places = coordinates - coordinates.min(axis=0) + 1
    index = np.full(places.max(axis=0) + 2, len(places), np.uint32)
    index[tuple(places.T)] = np.arange(len(places))
    steps = np.vstack([np.eye(3, dtype=int), -np.eye(3, dtype=int)])
    return np.column_stack([index[tuple((places + step).T)] for step in steps])
