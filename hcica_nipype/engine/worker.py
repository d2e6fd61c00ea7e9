"""Run the nodes that the main process sends to a worker process. A worker ends when its parent does."""

import ctypes
import faulthandler
import fcntl
import gc
import multiprocessing
import os
import signal
import threading
from contextlib import suppress
from multiprocessing.connection import Connection, wait
from pathlib import Path

from hcica_nipype.engine.failures import LOG, log_to_file, run_pickled

# The numbers of three parameters of glibc's mallopt.
_M_TRIM_THRESHOLD = -1
_M_MMAP_MAX = -4
_M_ARENA_MAX = -8
_IDLE_SECONDS = 0.1


def _die_with_parent() -> None:
    """Arrange for this worker to be killed as soon as its parent process ends."""
    parent = multiprocessing.parent_process()
    assert parent is not None
    if hasattr(fcntl, "F_SETSIG"):
        # Linux then kills us when the parent's end of this pipe closes, even inside a compiled loop.
        fcntl.fcntl(parent.sentinel, fcntl.F_SETOWN, os.getpid())
        fcntl.fcntl(parent.sentinel, fcntl.F_SETSIG, signal.SIGKILL)
        fcntl.fcntl(parent.sentinel, fcntl.F_SETFL, os.O_ASYNC)

    def watch() -> None:
        wait([parent.sentinel])
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _tune_allocator(function: str, *arguments: int) -> None:
    """Call one of glibc's functions that control memory allocation. On other systems, do nothing."""
    with suppress(AttributeError):  # Only glibc has these functions.
        getattr(ctypes.CDLL(None), function)(*arguments)


def _keep_freed_memory() -> None:
    """Make the next large array reuse the memory of the last one, instead of asking the system for fresh pages.

    Fresh pages are slow, above all in virtual machines, and each subject's run takes about as much as the last.
    """
    _tune_allocator("mallopt", _M_MMAP_MAX, 0)
    _tune_allocator("mallopt", _M_TRIM_THRESHOLD, -1)
    _tune_allocator("mallopt", _M_ARENA_MAX, 1)  # Threads then reuse each other's memory too.


def _release_memory_if_idle(connection: Connection) -> None:
    """Return freed memory to the system unless more work arrives at once, because another worker may need it."""
    gc.collect()
    gc.freeze()  # What is left is modules, which the next collection need not walk again.
    if not connection.poll(_IDLE_SECONDS):
        _tune_allocator("malloc_trim", 0)


def serve(connection: Connection, work_dir: Path, environment: dict[str, str]) -> None:
    """Run a worker's main loop: receive a pickled node, run it, and send back its error or None."""
    _die_with_parent()
    os.set_inheritable(connection.fileno(), False)  # A program that a node starts must not hide our death.
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to act on.
    os.environ.clear()
    os.environ.update(environment)  # The fork server's own may be out of date.
    gc.freeze()
    _keep_freed_memory()
    last_stage = None
    with log_to_file(work_dir), open(work_dir / LOG, "a") as log, suppress(EOFError, ConnectionError):
        faulthandler.enable(log)
        while True:
            name, stage, pickled = connection.recv()
            if stage != last_stage:  # This node may have declared less memory than the last one used.
                _tune_allocator("malloc_trim", 0)
            last_stage = stage
            connection.send(run_pickled(name, pickled, work_dir))
            _release_memory_if_idle(connection)
