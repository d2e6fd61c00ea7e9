"""Lock a folder, so that two runs of the program cannot use it at the same time."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from hcica_nipype.errors import InputError


@contextmanager
def hold_lock(path: Path, folder: str) -> Iterator[None]:
    """Hold a re-entrant lock that the system releases when the process ends, however it ends.

    `folder` names the place in messages, as in "work folder /scratch/study".
    """
    lock = FileLock(path, timeout=0, is_singleton=True)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise InputError(
            f"Another run is using the {folder}. Wait for it to end, or choose another folder."
        ) from None
    except NotImplementedError:
        raise InputError(
            f"The {folder} is on a file system without locks. Choose a folder on another one."
        ) from None
    except OSError as error:
        raise InputError(f"Cannot write in the {folder}: {error.strerror}. Choose another folder.") from None
    try:
        yield
    finally:
        lock.release()
