"""Gaussians of the distance along a mesh."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from hcica_nipype.spaces.grayordinates.mesh import Mesh

_FWHM = float(np.sqrt(8 * np.log(2)))  # in deviations
_REACH = 3  # deviations, as in Connectome Workbench
_MOST_NEIGHBOURS = 300  # of a vertex in a kernel that is applied whole
_MAPS = 64  # at a time


def _gaussians(mesh: Mesh, deviation: float, spacing: float) -> csr_array:
    """(centres, vertices), each of height 1."""
    from hcica_nipype.kernels.meshes import distances_within

    paths = mesh.paths()
    starts, vertices, weights = distances_within(
        paths.indptr, paths.indices, paths.data, _REACH * deviation, spacing
    )
    np.square(weights, out=weights)
    weights *= np.float32(-0.5 / deviation**2)
    np.exp(weights, out=weights)
    return csr_array((weights, vertices, starts.astype(np.int32)), (len(starts) - 1, len(mesh.vertices)))


def _halves(mesh: Mesh, fwhm: float) -> csr_array:
    """Two Gaussians in turn make a wider one, and between them the values are needed at only a few centres."""
    deviation = fwhm / _FWHM / np.sqrt(2)
    return _gaussians(mesh, deviation, deviation)


@dataclass(frozen=True, eq=False)
class MeshKernel:
    """Weighted sums around each vertex, as a product of sparse matrices."""

    factors: Sequence[csr_array]
    """In the order in which they are applied."""

    def _apply(self, values: NDArray) -> NDArray:
        from hcica_nipype.kernels.meshes import sparse_product

        for factor in self.factors:
            sums = np.empty((factor.shape[0], values.shape[1]), values.dtype)
            sparse_product(factor.indptr, factor.indices, factor.data, values, sums)
            values = sums
        return values

    def __call__(self, maps: NDArray, vertices: NDArray, out: NDArray) -> None:
        """Sums of `maps` (n, len(vertices)), which are 0 at other vertices. `out` may be `maps` itself."""
        for first in range(0, len(maps), _MAPS):
            some = maps[first : first + _MAPS]
            values = np.zeros((self.factors[0].shape[1], len(some)), maps.dtype)
            values[vertices] = some.T
            out[first : first + _MAPS] = self._apply(values)[vertices].T


@lru_cache(maxsize=2)
def smoothing_kernel(mesh: Mesh, fwhm: float) -> MeshKernel:
    """Each vertex spreads its own area, as in Workbench's GEO_GAUSS_AREA. Divide by the sums of a map of ones."""
    deviation = fwhm / _FWHM
    areas = np.maximum(mesh.areas, 1e-6 * mesh.areas.mean())
    if np.pi * (_REACH * deviation / mesh.spacing) ** 2 <= _MOST_NEIGHBOURS:
        factors = [_gaussians(mesh, deviation, 0.0)]
    else:
        half = _halves(mesh, fwhm)
        centre_areas = half @ (areas / half.sum(axis=0))
        factors = [half, (half.T * centre_areas).tocsr().astype(np.float32)]
    reach = MeshKernel(factors)._apply(areas.astype(np.float32)[:, None])[:, 0]
    factors[0].data *= (areas / reach).astype(np.float32)[factors[0].indices]
    return MeshKernel(factors)


@lru_cache(maxsize=4)
def pooling_kernel(mesh: Mesh, fwhm: float) -> MeshKernel:
    """A Gaussian in which each vertex counts for itself with a weight of 1."""
    half = _halves(mesh, fwhm)
    half.data /= np.sqrt(half.power(2).sum(axis=0))[half.indices]
    return MeshKernel([half, half.T.tocsr()])
