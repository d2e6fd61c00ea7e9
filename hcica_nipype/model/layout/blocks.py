"""The layout that kernels work on: voxels in cache-sized blocks, blocks in slabs, slabs in parts.

How work is cut depends on the data's shape alone, so sums come out the same on any number of threads.
"""

import mmap
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

BLOCK = 128
"""Voxels in a block."""

SLAB_BYTES = 256 * 2**20
"""The most of a memory-mapped array that is in memory at a time."""

PARTS = 16
"""The most parts that a slab is cut into. Each has sums of its own, which are added in a fixed order."""

_PART_BYTES = 64 * 2**20  # for the float64 sums of all parts together


def n_blocks(n_voxels: int) -> int:
    return -(-n_voxels // BLOCK)


def aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> NDArray:
    """On a cache line's boundary. NumPy's own arrays are not, and every other vector load then spans two."""
    size = int(np.prod(shape)) * dtype.itemsize
    room = np.empty(size + 64, np.uint8)
    first = -room.ctypes.data % 64
    return room[first : first + size].view(dtype).reshape(shape)


def to_blocks(maps: NDArray, dtype: np.dtype | None = None) -> NDArray:
    """(..., voxels) to (blocks, ..., BLOCK), padded with zeros."""
    count = n_blocks(maps.shape[-1])
    padded = np.zeros((*maps.shape[:-1], count * BLOCK), dtype or maps.dtype)
    padded[..., : maps.shape[-1]] = maps
    return np.ascontiguousarray(np.moveaxis(padded.reshape(*maps.shape[:-1], count, BLOCK), -2, 0))


def from_blocks(blocks: NDArray, n_voxels: int) -> NDArray:
    """(blocks, ..., BLOCK) to (..., voxels)."""
    joined = np.moveaxis(blocks, 0, -2).reshape(*blocks.shape[1:-1], len(blocks) * BLOCK)
    return np.ascontiguousarray(joined[..., :n_voxels])


def in_long_reads(array: np.memmap) -> np.memmap:
    """Ask Linux to read and map the `array`'s file 2 MB at a time, which takes far fewer page faults."""
    with suppress(AttributeError, OSError):
        array.base.madvise(mmap.MADV_HUGEPAGE)  # type: ignore[union-attr]
    return array


def release(array: NDArray, *, however_small: bool = False) -> None:
    """Let go of the pages of a large memory-mapped array. They are read again when they are next used."""
    base: object = array
    while isinstance(base, np.ndarray):
        base = base.base
    if not (isinstance(base, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED")):
        return
    if however_small or len(base) > SLAB_BYTES:
        base.madvise(mmap.MADV_DONTNEED)


def slab_ranges(count: int, block_bytes: int) -> list[slice]:
    step = max(1, SLAB_BYTES // block_bytes)
    return [slice(first, min(first + step, count)) for first in range(0, count, step)]


def slabs(data: NDArray) -> Iterator[tuple[slice, NDArray]]:
    """Go through `data` (blocks, ...) with bounded memory, giving each range of blocks and its data."""
    for span in slab_ranges(len(data), data[0].nbytes):
        slab = np.asarray(data[span])
        slab.flags.writeable = False  # numba would compile again for a writable array
        yield span, slab
        release(data)


def n_parts(sum_bytes: int) -> int:
    """How many parts a slab is cut into, if each has `sum_bytes` of sums to itself."""
    return int(np.clip(_PART_BYTES // sum_bytes, 2, PARTS))
