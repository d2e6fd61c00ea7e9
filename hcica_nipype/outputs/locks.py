"""Check that a folder can be written, and lock it so that two runs of the program cannot use it at the same time."""

import errno
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from hcica_nipype.errors import InputError

_REMEDIES = {
    **dict.fromkeys((errno.ENOSPC, errno.EDQUOT), "Free some space, or choose another folder"),
    **dict.fromkeys((errno.EACCES, errno.EPERM), "Get permission to write there, or choose another folder"),
    errno.EROFS: "Mount it for writing, or choose a folder on another file system",
}


def cause_and_remedy(error: OSError) -> str:
    """Say why writing failed and what to do about it, in two sentences without the last full stop."""
    return f"{error.strerror}. {_REMEDIES.get(error.errno or 0, 'Choose another folder')}"


def check_writable(path: Path, folder: str) -> None:
    """Raise an `InputError` unless files can be written in `path`, which need not exist yet. Nothing is left behind.

    `folder` names the place in messages, as in "work folder /scratch/study".
    """
    nearest = next(place for place in (path, *path.absolute().parents) if os.path.lexists(place))
    if not os.path.isdir(nearest):
        raise InputError(
            f"Cannot write in the {folder}: {nearest} is not a folder. Move it, or choose another place."
        )
    try:
        path.exists()  # raises an error for a name that is too long
        # Permissions do not show a read-only or full disk, or the rules of a shared drive. Only a trial does.
        with tempfile.TemporaryFile(dir=nearest) as trial:
            trial.write(b"trial")
    except OSError as error:
        raise InputError(f"Cannot write in the {folder}: {cause_and_remedy(error)}.") from None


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
        raise InputError(f"Cannot write in the {folder}: {cause_and_remedy(error)}.") from None
    try:
        yield
    finally:
        lock.release()
