"""Smooth maps on a cortical mesh, with Gaussian kernels of the geodesic distance (the distance along the surface)."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from hcica_nipype.spaces.grayordinates.mesh import Mesh

_FWHM_PER_SIGMA = float(np.sqrt(8 * np.log(2)))
_REACH = 3  # the kernel is cut off at this many standard deviations, as in Connectome Workbench
_MOST_NEIGHBOURS = 300  # a kernel that covers more vertices is applied in two steps, to save time and memory
_MAPS = 64  # maps that are smoothed at a time

MeshKernel = list[csr_array]
"""Sparse matrices that, applied in this order, give a weighted sum of the values around each vertex of a mesh."""


def _gaussians(mesh: Mesh, sigma: float, spacing: float) -> csr_array:
    """Return a sparse matrix (centres, vertices) in which each row is a Gaussian of height 1 around one vertex.

    `sigma` is the standard deviation in mm. The centres are about `spacing` mm apart; with 0, every vertex is a
    centre.
    """
    from hcica_nipype.kernels.meshes import distances_within

    paths = mesh.paths()
    starts, vertices, weights = distances_within(
        paths.indptr, paths.indices, paths.data, _REACH * sigma, spacing
    )
    np.square(weights, out=weights)
    weights *= np.float32(-0.5 / sigma**2)
    np.exp(weights, out=weights)
    return csr_array((weights, vertices, starts.astype(np.int32)), (len(starts) - 1, len(mesh.vertices)))


def _half_kernel(mesh: Mesh, fwhm: float) -> csr_array:
    """Return a sparse matrix H (centres, vertices) such that applying H and then its transpose smooths by `fwhm` mm.

    Two Gaussians of standard deviation σ / √2 in turn make one of σ. The values in between are smooth, so they are
    needed at only a few centres, which makes wide kernels cheap.
    """
    sigma = fwhm / _FWHM_PER_SIGMA / np.sqrt(2)
    return _gaussians(mesh, sigma, sigma)


def _apply(kernel: MeshKernel, values: NDArray) -> NDArray:
    """Multiply `values` (vertices, n) by each of the kernel's sparse matrices in turn, and return the result."""
    from hcica_nipype.kernels.meshes import sparse_product

    for factor in kernel:
        sums = np.empty((factor.shape[0], values.shape[1]), values.dtype)
        sparse_product(factor.indptr, factor.indices, factor.data, values, sums)
        values = sums
    return values


@dataclass(frozen=True, eq=False)
class MeshSmoother:
    """Apply a kernel to maps over some vertices of a mesh, as `GridSmoother` does to maps over voxels."""

    kernel: MeshKernel
    vertices: NDArray
    """The indices (V,) in the mesh of the maps' columns. All other vertices count as zero."""

    def write_sums(self, maps: NDArray, out: NDArray) -> None:
        """Write the weighted local sums of `maps` (n, V) to `out`, which may be `maps` itself."""
        for first in range(0, len(maps), _MAPS):
            some = maps[first : first + _MAPS]
            values = np.zeros((self.kernel[0].shape[1], len(some)), maps.dtype)
            values[self.vertices] = some.T
            out[first : first + _MAPS] = _apply(self.kernel, values)[self.vertices].T

    def in_place(self, series: NDArray, usable: NDArray) -> None:
        """Smooth `series` (volumes, V) in place, using only the vertices that are true in `usable` (V,)."""
        # Dividing by the smoothed mask of usable vertices turns the weighted sums into weighted means.
        weights = usable[None].astype(series.dtype)
        self.write_sums(weights, weights)
        self.write_sums(series, series)
        series *= usable / np.maximum(weights, np.finfo(np.float32).tiny)


@lru_cache(maxsize=2)
def smoothing_kernel(mesh: Mesh, fwhm: float) -> MeshKernel:
    """Return a Gaussian kernel of `fwhm` mm on a mesh, weighted by vertex area as in Workbench's GEO_GAUSS_AREA.

    The kernel gives weighted sums. To get smoothed values, divide them by the sums that it gives for a map of ones.
    """
    sigma = fwhm / _FWHM_PER_SIGMA
    areas = np.maximum(mesh.areas, 1e-6 * mesh.areas.mean())
    if np.pi * (_REACH * sigma / mesh.spacing) ** 2 <= _MOST_NEIGHBOURS:
        factors = [_gaussians(mesh, sigma, 0.0)]
    else:
        half = _half_kernel(mesh, fwhm)
        centre_areas = half @ (areas / half.sum(axis=0))
        factors = [half, (half.T * centre_areas).tocsr().astype(np.float32)]
    # Scale each vertex's weights so that its total contribution is proportional to its area.
    kernel_areas = _apply(factors, areas.astype(np.float32)[:, None])[:, 0]
    factors[0].data *= (areas / kernel_areas).astype(np.float32)[factors[0].indices]
    return factors


@lru_cache(maxsize=4)
def pooling_kernel(mesh: Mesh, fwhm: float) -> MeshKernel:
    """Return a Gaussian kernel of `fwhm` mm on a mesh, scaled so that each vertex's weight in its own sum is 1."""
    half = _half_kernel(mesh, fwhm)
    half.data /= np.sqrt(half.power(2).sum(axis=0))[half.indices]
    return [half, half.T.tocsr()]
