"""Run a kernel on several ranges of blocks at once, or NumPy on several networks or subjects.

Kernels release the GIL, so plain threads run them in parallel. Numba's `prange` would do as well, but it doubles
the time to compile, and once it has run, a fork (Nipype's MultiProc by default) kills the child.
"""

import os
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from functools import cache
from typing import TypeVar

import numba

Item = TypeVar("Item")
Result = TypeVar("Result")

SPARE_BYTES = 128 * 2**20
"""The most memory that `side_by_side` spends on having more than one item in hand."""
_WORTH_A_THREAD = 2**20  # bytes; on less, NumPy holds the GIL for most of the time
_spare_threads = ContextVar("spare_threads", default=1)


def _keep_to_one_thread() -> None:
    """What runs in a pool must not wait for that pool."""
    numba.set_num_threads(1)
    _spare_threads.set(1)


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """A forked child has none of its parent's threads, hence one pool for each `process`."""
    return ThreadPoolExecutor(threads, "hcica", initializer=_keep_to_one_thread)


def over_blocks(run: Callable[[int, slice], object], n_blocks: int, parts: int) -> None:
    """Cut the blocks into even `parts`, and call ``run(part, blocks)`` for each, on numba's number of threads."""
    spans = [slice(part * n_blocks // parts, (part + 1) * n_blocks // parts) for part in range(parts)]
    jobs = [(part, span) for part, span in enumerate(spans) if span.stop > span.start]
    threads = numba.get_num_threads()
    spread = map if threads == 1 or len(jobs) == 1 else _pool(threads, os.getpid()).map
    list(spread(run, *zip(*jobs, strict=True)))


def side_by_side(run: Callable[[Item], Result], items: Sequence[Item], bytes_each: int) -> list[Result]:
    """`run` of each item, in order, on as many of numba's threads as memory allows."""
    available = numba.get_num_threads()
    threads = min(available, 1 + SPARE_BYTES // max(1, bytes_each))
    if bytes_each < _WORTH_A_THREAD:
        return list(map(run, items))
    if threads > 1 and len(items) > 1:
        return list(_pool(threads, os.getpid()).map(run, items))
    before = _spare_threads.set(available)
    try:
        return list(map(run, items))
    finally:
        _spare_threads.reset(before)


def on_spare_threads(run: Callable[[Item], Result], pieces: Iterable[Item]) -> list[Result]:
    """`run` of each piece, in order. The pieces share the threads if `side_by_side` has only one item in hand."""
    threads = _spare_threads.get()
    return list(map(run, pieces) if threads == 1 else _pool(threads, os.getpid()).map(run, pieces))
