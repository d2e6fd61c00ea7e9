"""Run the unmixing kernels over a whole stack, slab by slab."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.kernels.unmixing import pool_pass, unmix_pass
from hcica_nipype.kernels.vector import LANES
from hcica_nipype.model.blocks import n_parts, part_edges, release, slabs
from hcica_nipype.model.stack import Stack

Allocate = Callable[[tuple[int, ...], np.dtype], NDArray]
"""Gives room for the subjects' maps: `numpy.empty`, or a memory-mapped file."""


def padded(count: int) -> int:
    return -(-count // LANES) * LANES


def pool(stack: Stack, unmixing: NDArray, maps: NDArray) -> tuple[NDArray, NDArray]:
    """Add the sum of unmixing_i @ data_i to `maps` (blocks, rows, BLOCK), in place.

    Returns the covariances of the data with the new maps (subjects, dimensions, rows), and of the maps.
    """
    n_subjects, rows, dimensions = unmixing.shape
    parts = n_parts(8 * n_subjects * dimensions * padded(rows))
    cross, gram = (
        np.zeros((parts, n_subjects, dimensions, padded(rows))),
        np.zeros((parts, rows, padded(rows))),
    )
    unmixing = np.ascontiguousarray(unmixing, stack.data.dtype)
    for span, slab in slabs(stack.data):
        pool_pass(slab, part_edges(len(slab), parts), unmixing, maps[span], cross, gram)
    return cross.sum(axis=0)[..., :rows] / stack.n_voxels, gram.sum(axis=0)[:, :rows] / stack.n_voxels


def covariance_with(stack: Stack, maps: NDArray, dimensions: int) -> tuple[NDArray, NDArray]:
    """As `pool`, for `maps` that stay as they are."""
    return pool(stack, np.zeros((stack.n_subjects, maps.shape[1], dimensions)), maps)


def unmix(
    stack: Stack, unmixing: NDArray, offsets: NDArray, out: NDArray, networks: NDArray | None = None
) -> None:
    """out[networks, i] = unmixing_i @ data_i + offsets_i, where `out` is (networks, subjects, voxels)."""
    networks = np.arange(len(out)) if networks is None else networks
    unmixing, offsets = (np.ascontiguousarray(array, stack.data.dtype) for array in (unmixing, offsets))
    for span, slab in slabs(stack.data):
        unmix_pass(slab, span.start, unmixing, offsets, networks, np.asarray(out))
        release(out)
