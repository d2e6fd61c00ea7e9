"""Run a kernel on several ranges of blocks at once.

Kernels release the GIL, so plain threads run them in parallel. Numba's `prange` would do as well, but it doubles
the time to compile, and once it has run, a fork (Nipype's MultiProc by default) kills the child.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numba


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """A forked child has none of its parent's threads, hence one pool for each `process`."""
    return ThreadPoolExecutor(threads, "hcica")


def over_blocks(run: Callable[[int, slice], object], n_blocks: int, parts: int) -> None:
    """Cut the blocks into even `parts`, and call ``run(part, blocks)`` for each, on numba's number of threads."""
    spans = [slice(part * n_blocks // parts, (part + 1) * n_blocks // parts) for part in range(parts)]
    jobs = [(part, span) for part, span in enumerate(spans) if span.stop > span.start]
    threads = numba.get_num_threads()
    spread = map if threads == 1 or len(jobs) == 1 else _pool(threads, os.getpid()).map
    list(spread(run, *zip(*jobs, strict=True)))
