"""Run the compiled unmixing functions over all subjects' whitened data, with only some voxels in memory at a time."""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.kernels.parallel import Result, over_chunks, parallel_map
from hcica_nipype.kernels.unmixing import pool_pass, unmix_pass
from hcica_nipype.kernels.vector import LANES
from hcica_nipype.model.layout.chunks import PARTS, n_parts, release, slab_ranges, slabs
from hcica_nipype.model.stack import Stack

Allocate = Callable[[tuple[int, ...], np.dtype], NDArray]
"""A function of a shape and a dtype that makes the array for the subjects' maps, in memory or in a file."""

# The number of copies of one network's subject maps that work on that network may hold in memory.
_COPIES_OF_A_NETWORK = 4


def padded(count: int) -> int:
    """Round `count` up to a multiple of the vector width that the compiled matrix product needs."""
    return -(-count // LANES) * LANES


def sweep(data: NDArray, run: Callable[[NDArray, slice, int], None], parts: int) -> None:
    """Call ``run(data[chunks], chunks, part)`` for slices of voxel chunks that together cover all of `data`.

    To limit memory use, the chunks are read in batches (slabs). Each batch is cut into `parts` that run in parallel.
    """

    def in_slab(slab: NDArray, first: int, part: int, within: slice) -> None:
        run(slab[within], slice(first + within.start, first + within.stop), part)

    for span, slab in slabs(data):
        over_chunks(partial(in_slab, slab, span.start), len(slab), parts)


def over_networks(run: Callable[[int], Result], networks: Iterable[int], unmixed: NDArray) -> list[Result]:
    """Call ``run(network)`` for each of the `networks`, in parallel if memory allows, and return the results.

    `run` works on that network's row of `unmixed` (networks, subjects, voxels), whose memory is freed after each call.
    """

    def then_release(network: int) -> Result:
        result = run(network)
        release(unmixed)
        return result

    return parallel_map(then_release, list(networks), _COPIES_OF_A_NETWORK * unmixed[0].nbytes)


def pool(stack: Stack, unmixing: NDArray, maps: NDArray, stride: int = 1) -> tuple[NDArray, NDArray]:
    """Add the sum over subjects of ``unmixing_i @ data_i`` to `maps` (chunks, rows, CHUNK), in place.

    Return the covariance of each subject's data with the new maps (subjects, dimensions, rows), and the covariance of
    the maps (rows, rows). With a `stride` of n, only every n-th chunk of voxels is used, and these are estimates.
    """
    n_subjects = stack.n_subjects
    _, rows, dimensions = unmixing.shape
    parts = n_parts(8 * n_subjects * dimensions * padded(rows))
    cross = np.zeros((parts, n_subjects, dimensions, padded(rows)))
    gram = np.zeros((parts, rows, padded(rows)))
    unmixing = np.ascontiguousarray(unmixing, stack.data.dtype)

    def run(data: NDArray, chunks: slice, part: int) -> None:
        pool_pass(data, unmixing, maps[chunks], cross[part], gram[part], -chunks.start % stride, stride)

    sweep(stack.data, run, parts)
    n_used = stack.n_voxels / stride
    return cross.sum(axis=0)[..., :rows] / n_used, gram.sum(axis=0)[:, :rows] / n_used


def covariance_with(stack: Stack, maps: NDArray, dimensions: int, stride: int = 1) -> tuple[NDArray, NDArray]:
    """Return the covariance over voxels of each subject's data with `maps`, and that of the maps with each other.

    `maps` is (chunks, rows, CHUNK). The results are (subjects, dimensions, rows) and (rows, rows).
    """
    return pool(stack, np.empty((0, maps.shape[1], dimensions)), maps, stride)


def unmix(
    stack: Stack, unmixing: NDArray, offsets: NDArray, out: NDArray, networks: NDArray | None = None
) -> None:
    """Compute each subject's maps, ``unmixing_i @ data_i + offsets_i``, into `out` (networks, subjects, voxels).

    `networks` lists the rows of `out` to fill, by default all.
    """
    networks = np.arange(len(out)) if networks is None else networks
    unmixing, offsets = (np.ascontiguousarray(array, stack.data.dtype) for array in (unmixing, offsets))

    def run(subjects: slice, target: NDArray, rows: NDArray, data: NDArray, chunks: slice, _: int) -> None:
        unmix_pass(data, chunks.start, subjects.start, unmixing[subjects], offsets[subjects], rows, target)

    if not isinstance(out, np.memmap):
        sweep(stack.data, partial(run, slice(0, None), out, networks), PARTS)
        return
    # Writing to a file spares the page faults of filling its mapping.
    groups = slab_ranges(stack.n_subjects, len(networks) * out[0, 0].nbytes)
    buffer = np.empty((len(networks), groups[0].stop, stack.n_voxels), out.dtype)
    with open(str(out.filename), "r+b") as file:
        for group in groups:
            sweep(stack.data, partial(run, group, buffer, np.arange(len(networks))), PARTS)
            for network, maps in zip(networks, buffer, strict=True):
                file.seek(out.offset + network * out.strides[0] + group.start * out.strides[1])
                file.write(maps[: group.stop - group.start].data)
