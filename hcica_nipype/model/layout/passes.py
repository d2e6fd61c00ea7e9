"""Run the unmixing kernels over a whole stack, slab by slab."""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.kernels.parallel import Result, over_blocks, side_by_side
from hcica_nipype.kernels.unmixing import pool_pass, unmix_pass
from hcica_nipype.kernels.vector import LANES
from hcica_nipype.model.layout.blocks import PARTS, n_parts, release, slab_ranges, slabs
from hcica_nipype.model.stack import Stack

Allocate = Callable[[tuple[int, ...], np.dtype], NDArray]
"""Gives room for the subjects' maps: `numpy.empty`, or a memory-mapped file."""

_COPIES_OF_A_NETWORK = 4  # that work on one network's maps may hold at a time


def padded(count: int) -> int:
    return -(-count // LANES) * LANES


def sweep(data: NDArray, run: Callable[[NDArray, slice, int], None], parts: int) -> None:
    """Call ``run(data[blocks], blocks, part)`` over all blocks: slab after slab, and a slab's `parts` in parallel."""

    def in_slab(slab: NDArray, first: int, part: int, within: slice) -> None:
        run(slab[within], slice(first + within.start, first + within.stop), part)

    for span, slab in slabs(data):
        over_blocks(partial(in_slab, slab, span.start), len(slab), parts)


def over_networks(run: Callable[[int], Result], networks: Iterable[int], unmixed: NDArray) -> list[Result]:
    """`run` of each of the `networks`, which works on its row of `unmixed` (networks, subjects, voxels)."""

    def then_release(network: int) -> Result:
        result = run(network)
        release(unmixed)
        return result

    return side_by_side(then_release, list(networks), _COPIES_OF_A_NETWORK * unmixed[0].nbytes)


def pool(stack: Stack, unmixing: NDArray, maps: NDArray, stride: int = 1) -> tuple[NDArray, NDArray]:
    """Add the sum of unmixing_i @ data_i to `maps` (blocks, rows, BLOCK), in place.

    Returns the covariances of the data with the new maps (subjects, dimensions, rows), and of the maps. With a
    `stride` of n, only every n-th block of voxels is used, and the covariances are estimates.
    """
    n_subjects = stack.n_subjects
    _, rows, dimensions = unmixing.shape
    parts = n_parts(8 * n_subjects * dimensions * padded(rows))
    cross = np.zeros((parts, n_subjects, dimensions, padded(rows)))
    gram = np.zeros((parts, rows, padded(rows)))
    unmixing = np.ascontiguousarray(unmixing, stack.data.dtype)

    def run(data: NDArray, blocks: slice, part: int) -> None:
        pool_pass(data, unmixing, maps[blocks], cross[part], gram[part], -blocks.start % stride, stride)

    sweep(stack.data, run, parts)
    n_used = stack.n_voxels / stride
    return cross.sum(axis=0)[..., :rows] / n_used, gram.sum(axis=0)[:, :rows] / n_used


def covariance_with(stack: Stack, maps: NDArray, dimensions: int, stride: int = 1) -> tuple[NDArray, NDArray]:
    """As `pool`, for `maps` that stay as they are."""
    return pool(stack, np.empty((0, maps.shape[1], dimensions)), maps, stride)


def unmix(
    stack: Stack, unmixing: NDArray, offsets: NDArray, out: NDArray, networks: NDArray | None = None
) -> None:
    """out[networks, i] = unmixing_i @ data_i + offsets_i, where `out` is (networks, subjects, voxels)."""
    networks = np.arange(len(out)) if networks is None else networks
    unmixing, offsets = (np.ascontiguousarray(array, stack.data.dtype) for array in (unmixing, offsets))

    def run(subjects: slice, target: NDArray, rows: NDArray, data: NDArray, blocks: slice, _: int) -> None:
        unmix_pass(data, blocks.start, subjects.start, unmixing[subjects], offsets[subjects], rows, target)

    if not isinstance(out, np.memmap):
        sweep(stack.data, partial(run, slice(0, None), out, networks), PARTS)
        return
    # Writing to a file spares the page faults of filling its mapping.
    groups = slab_ranges(stack.n_subjects, len(networks) * out[0, 0].nbytes)
    room = np.empty((len(networks), groups[0].stop, stack.n_voxels), out.dtype)
    with open(str(out.filename), "r+b") as file:
        for group in groups:
            sweep(stack.data, partial(run, group, room, np.arange(len(networks))), PARTS)
            for network, maps in zip(networks, room, strict=True):
                file.seek(out.offset + network * out.strides[0] + group.start * out.strides[1])
                file.write(maps[: group.stop - group.start].data)
