"""Run work in threads: a numba function (kernel) on ranges of voxels, or NumPy code on networks or subjects.

Kernels release the GIL, so plain threads run them in parallel. Numba's `prange` would do as well, but it doubles the
time to compile. Also, once it has run, a forked child process (as in Nipype's MultiProc) crashes.
"""

import os
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from functools import cache, wraps
from typing import ParamSpec, TypeVar

import numba
from threadpoolctl import ThreadpoolController

Arguments = ParamSpec("Arguments")
Item = TypeVar("Item")
Result = TypeVar("Result")

SPARE_BYTES = 128 * 2**20
"""The most extra memory that `parallel_map` may use in order to work on several items at once."""
_WORTH_A_THREAD = 2**20  # bytes; on less, NumPy holds the GIL for most of the time
_spare_threads = ContextVar("spare_threads", default=1)
_controller = cache(ThreadpoolController)  # finding the loaded libraries is slow


def _keep_to_one_thread() -> None:
    """Stop a worker thread from starting parallel work itself, which could wait for ever on its own pool."""
    numba.set_num_threads(1)
    _spare_threads.set(1)


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Return a cached thread pool. Each `process` ID gets its own, because a forked child inherits no threads."""
    return ThreadPoolExecutor(threads, "hcica", initializer=_keep_to_one_thread)


def over_chunks(run: Callable[[int, slice], object], n_chunks: int, parts: int) -> None:
    """Cut the voxel chunks into equal `parts`, and call ``run(part, chunks)`` for each part, in parallel.

    `chunks` is a slice. The number of threads is numba's current setting.
    """
    spans = [slice(part * n_chunks // parts, (part + 1) * n_chunks // parts) for part in range(parts)]
    jobs = [(part, span) for part, span in enumerate(spans) if span.stop > span.start]
    threads = numba.get_num_threads()
    map_jobs = map if threads == 1 or len(jobs) == 1 else _pool(threads, os.getpid()).map
    list(map_jobs(run, *zip(*jobs, strict=True)))


def parallel_map(run: Callable[[Item], Result], items: Sequence[Item], bytes_each: int) -> list[Result]:
    """Return ``run(item)`` for each item, in order, using as many threads as memory allows.

    `bytes_each` is the memory that one call needs. If only one item can run at a time, it may use the idle threads
    through `on_spare_threads`.
    """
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
    """Return ``run(piece)`` for each piece, in order, using any threads that `parallel_map` has left idle."""
    threads = _spare_threads.get()
    return list(map(run, pieces) if threads == 1 else _pool(threads, os.getpid()).map(run, pieces))


def one_blas_thread(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Decorate a function so that BLAS uses only one thread while it runs.

    The cores are left to our numba functions, which add up their sums in a fixed order. Results then do not
    depend on the number of threads.
    """

    @wraps(function)
    def limited(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with _controller().limit(limits=1, user_api="blas"):
            return function(*args, **kwargs)

    return limited
