"""Start the fork server, a process that imports the libraries once and from which all workers are forked.

Importing this module loads neither Nipype nor NumPy, so the command can start the server early.
"""

import atexit
import os
import signal
import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from multiprocessing import forkserver, resource_tracker

ALWAYS_LOADED = ("hcica_nipype.engine.worker", "hcica_nipype.engine.node", "scipy.linalg")
# The server listens on a socket in the temporary folder, and a socket's whole path must fit in 104 bytes.
LONGEST_TEMPORARY_FOLDER = 64


def warm_up(modules: Iterable[str] = ()) -> None:
    """Start the fork server and return at once, so that it imports `modules` while the caller goes on.

    Every worker then starts with them loaded. Only the first call in a process chooses the modules.
    """
    forkserver.set_forkserver_preload([*ALWAYS_LOADED, *modules])
    with _our_import_path(), _short_temporary_folder():
        # Workers are killed when the run ends. The tracker removes numba's lock for them, and need not say so.
        sys.warnoptions.append("ignore")
        resource_tracker.ensure_running()
        sys.warnoptions.pop()
        # The server inherits the mask, so Ctrl-C during its imports prints no traceback.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        try:
            forkserver.ensure_running()
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
    atexit.unregister(_stop_server)
    atexit.register(_stop_server)


@contextmanager
def _our_import_path() -> Iterator[None]:
    """Make the fork server use this process's import path, so that files in the current folder cannot hide modules."""
    wanted = {"PYTHONSAFEPATH": "1", "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    before = {name: os.environ[name] for name in wanted if name in os.environ}
    os.environ.update(wanted)
    try:
        yield
    finally:
        for name in wanted:
            del os.environ[name]
        os.environ.update(before)


@contextmanager
def _short_temporary_folder() -> Iterator[None]:
    """Switch to a temporary folder with a short path, if the usual one is too long for the fork server's socket."""
    chosen = tempfile.tempdir
    if len(os.fsencode(tempfile.gettempdir())) > LONGEST_TEMPORARY_FOLDER:
        places = ("/tmp", "/var/tmp", "/dev/shm")
        tempfile.tempdir = next((place for place in places if os.access(place, os.W_OK)), chosen)
    try:
        yield
    finally:
        tempfile.tempdir = chosen


def _stop_server() -> None:
    """Kill the fork server at exit. It would otherwise finish its imports first, and keep the caller's pipes open."""
    pid = getattr(forkserver._forkserver, "_forkserver_pid", None)  # type: ignore[attr-defined]
    if pid is not None:
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)
