"""Passes over the stacked subjects with a free unmixing: the sparse model's iteration, and subject maps."""

import numpy as np
from numba import prange
from numpy.typing import NDArray

from hcica_nipype.kernels.compiling import kernel
from hcica_nipype.kernels.vector import add_product, product, transpose_into


@kernel()
def _pool_part(data: NDArray, unmixing: NDArray, maps: NDArray, cross: NDArray, gram: NDArray) -> None:
    n_subjects, n_dimensions = unmixing.shape[0], unmixing.shape[2]
    ahead = data.shape[2] * data.shape[3]  # the next subject
    turned = np.zeros((data.shape[3], cross.shape[2]), data.dtype)
    for block in range(data.shape[0]):
        for subject in range(n_subjects):
            product(unmixing[subject], data[block, subject], maps[block], True, ahead)
        transpose_into(maps[block], turned)
        add_product(maps[block], turned, gram)
        for subject in range(n_subjects - 1, -1, -1):  # backwards: the last subjects are still in cache
            add_product(data[block, subject][:n_dimensions], turned, cross[subject])


@kernel(parallel=True)
def pool_pass(
    data: NDArray,  # (blocks, subjects, dimensions or more, block)
    edges: NDArray,  # (parts + 1,) first block of each part; parts are summed apart, whatever the threads
    unmixing: NDArray,  # (subjects, networks, dimensions)
    maps: NDArray,  # added to (blocks, networks, block): the sum over subjects of unmixing @ data
    cross: NDArray,  # added to (parts, subjects, dimensions, padded networks): data maps'
    gram: NDArray,  # added to (parts, networks, padded networks): maps maps'
) -> None:
    for part in prange(len(edges) - 1):
        first, last = edges[part], edges[part + 1]
        _pool_part(data[first:last], unmixing, maps[first:last], cross[part], gram[part])


@kernel()
def _unmix_block(
    data: NDArray, unmixing: NDArray, offsets: NDArray, networks: NDArray, first: int, out: NDArray
) -> None:
    maps = np.empty((len(networks), data.shape[2]), data.dtype)
    for subject in range(data.shape[0]):
        product(unmixing[subject], data[subject], maps, False, data.shape[1] * data.shape[2])
        for row in range(len(networks)):
            target = out[networks[row], subject, first : first + data.shape[2]]
            for voxel in range(len(target)):
                target[voxel] = maps[row, voxel] + offsets[subject, row]


@kernel(parallel=True)
def unmix_pass(
    data: NDArray,  # (blocks, subjects, dimensions or more, block)
    first_block: int,
    unmixing: NDArray,  # (subjects, rows, dimensions)
    offsets: NDArray,  # (subjects, rows)
    networks: NDArray,  # (rows,) the network that each row of `unmixing` gives
    out: NDArray,  # (networks, subjects, voxels)
) -> None:
    for block in prange(data.shape[0]):
        _unmix_block(
            data[block], unmixing, offsets, networks, (first_block + np.int64(block)) * data.shape[3], out
        )
