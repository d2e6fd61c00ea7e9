"""Arrange voxels in the layout that the compiled numba functions (kernels) work on.

A chunk is 128 consecutive voxels, few enough for their data to stay in the CPU cache. A slab is as many chunks as are
held in memory at once. Each slab is cut into parts, which threads work on. These divisions depend only on the data's
shape, so sums come out the same on any number of threads.
"""

import mmap
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

CHUNK = 128
"""The number of voxels in a chunk, the piece of data that a compiled function works through at once."""

SLAB_BYTES = 256 * 2**20
"""The most bytes of a memory-mapped array that are held in memory at a time."""

PARTS = 16
"""The most parts into which work is cut for the threads. The parts' sums are added in a fixed order."""

_PART_BYTES = 64 * 2**20  # for the float64 sums of all parts together


def n_chunks(n_voxels: int) -> int:
    """Return the number of 128-voxel chunks that are needed to hold `n_voxels`."""
    return -(-n_voxels // CHUNK)


def aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> NDArray:
    """Return an uninitialised array that begins on a 64-byte boundary, the size of a CPU cache line.

    NumPy's arrays need not be aligned so, and every other vector load would then span two cache lines, which is slower.
    """
    size = int(np.prod(shape)) * dtype.itemsize
    buffer = np.empty(size + 64, np.uint8)
    first = -buffer.ctypes.data % 64
    return buffer[first : first + size].view(dtype).reshape(shape)


def to_chunks(maps: NDArray, dtype: np.dtype | None = None) -> NDArray:
    """Rearrange `maps` (..., voxels) into chunks of voxels (chunks, ..., CHUNK), padding the last chunk with zeros."""
    count = n_chunks(maps.shape[-1])
    padded = np.zeros((*maps.shape[:-1], count * CHUNK), dtype or maps.dtype)
    padded[..., : maps.shape[-1]] = maps
    return np.ascontiguousarray(np.moveaxis(padded.reshape(*maps.shape[:-1], count, CHUNK), -2, 0))


def from_chunks(chunks: NDArray, n_voxels: int) -> NDArray:
    """Rearrange chunks of voxels (chunks, ..., CHUNK) into maps (..., voxels), dropping the padding."""
    joined = np.moveaxis(chunks, 0, -2).reshape(*chunks.shape[1:-1], len(chunks) * CHUNK)
    return np.ascontiguousarray(joined[..., :n_voxels])


def in_long_reads(array: np.memmap) -> np.memmap:
    """Ask Linux to read and map the `array`'s file 2 MB at a time, which takes far fewer page faults."""
    with suppress(AttributeError, OSError):
        array.base.madvise(mmap.MADV_HUGEPAGE)  # type: ignore[union-attr]
    return array


def release(array: NDArray, *, however_small: bool = False) -> None:
    """Free the memory that a large memory-mapped array occupies. Its data are read again when they are next used.

    This does nothing to an ordinary array. A mapping of at most `SLAB_BYTES` is freed only with `however_small`.
    """
    base: object = array
    while isinstance(base, np.ndarray):
        base = base.base
    if not (isinstance(base, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED")):
        return
    if however_small or len(base) > SLAB_BYTES:
        base.madvise(mmap.MADV_DONTNEED)


def slab_ranges(count: int, item_bytes: int) -> list[slice]:
    """Cut `count` items of `item_bytes` each into consecutive slices of at most `SLAB_BYTES`, or of one item."""
    step = max(1, SLAB_BYTES // item_bytes)
    return [slice(first, min(first + step, count)) for first in range(0, count, step)]


def slabs(data: NDArray) -> Iterator[tuple[slice, NDArray]]:
    """Go through `data` (chunks, ...) in pieces that fit in memory, yielding each piece's slice and its data."""
    for span in slab_ranges(len(data), data[0].nbytes):
        slab = np.asarray(data[span])
        slab.flags.writeable = False  # numba would compile again for a writable array
        yield span, slab
        release(data)


def n_parts(sum_bytes: int) -> int:
    """Return the number of parts into which to cut parallel work, if each needs `sum_bytes` of memory for its sums."""
    return int(np.clip(_PART_BYTES // sum_bytes, 2, PARTS))
