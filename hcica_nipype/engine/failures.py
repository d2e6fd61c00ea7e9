"""Turn an error in a workflow node into a message for the user, and send Nipype's log to a file."""

import errno
import logging
import pickle
import re
import tempfile
import textwrap
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from nipype import Node

from hcica_nipype.engine.node import must_run
from hcica_nipype.errors import InputError, RunError

LOG = "nipype.log"
AGAIN = "then run the same command again: finished stages are kept."
LESS_MEMORY = f"Lower --nprocs or --mem-mb, or use a machine with more memory, {AGAIN}"

_RAISED = re.compile(
    r"^\t?Traceback \(most recent call last\):\n(?:\t? .*\n|\n)+\t?([\w.]+):? ?", re.MULTILINE
)
_NO_SPACE = re.compile(rf"\[Errno ({errno.ENOSPC}|{errno.EDQUOT}|{errno.EFBIG})\]|requested and \d+ written")


class _LogFile(logging.FileHandler):
    """This log handler writes to a file, and ignores errors while it does so."""

    def handleError(self, record: logging.LogRecord) -> None:
        """Ignore a failure to write the log. If the disk is full, the stage that runs into that reports it."""


@contextmanager
def log_to_file(work_dir: Path) -> Iterator[None]:
    """Send Nipype's log to the work folder instead of the terminal."""
    logger = logging.getLogger("nipype")
    handler = _LogFile(work_dir / LOG, encoding="utf-8", errors="backslashreplace")
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
    before = logger.handlers, logger.propagate
    logger.handlers = [handler]
    logger.propagate = False
    try:
        yield
    finally:
        logger.handlers, logger.propagate = before
        with suppress(OSError):
            handler.close()


def disk_full(doing: str, work_dir: Path) -> RunError:
    """Return the error for a full disk. `doing` completes the sentence "The disk filled up while ..."."""
    return RunError(f"The disk filled up while {doing}. Free some space for {work_dir}, {AGAIN}")


def is_disk_full(error: BaseException) -> bool:
    """Return whether an error means that the disk is full, or that a quota or a limit on file size was reached."""
    return isinstance(error, OSError) and bool(_NO_SPACE.search(str(error)))


def _original(error: Exception) -> tuple[str, str]:
    """Return the type name and the message of the error that first caused `error`.

    Nipype's nodes and plugins pass an error on as the text of its traceback, so that text is parsed.
    """
    kind = type(error).__name__
    message = str(error)
    while found := list(_RAISED.finditer(message)):
        last = found[-1]
        kind = last[1].rpartition(".")[2]
        message = message[last.end() :].partition("\n\nWhen creating this crashfile")[0]
        if last[0].startswith("\t"):
            message = textwrap.dedent("\t" + message)
    return kind, message.strip()


def explain(name: str, error: Exception, work_dir: Path, node: Node | None = None) -> InputError | RunError:
    """Convert a failure in the stage `name` into the error that the user sees.

    Bad input, lack of memory and a full disk get a message with a remedy. Any other failure is probably a bug, so its
    traceback is saved in a crash file, which the message names.
    """
    if isinstance(error, InputError | RunError):
        return error
    kind, message = _original(error)
    if kind == "KeyboardInterrupt":
        raise KeyboardInterrupt
    if kind == "InputError":
        return InputError(*message.splitlines())
    if kind == "RunError":
        return RunError(message)
    if isinstance(error, MemoryError) or kind.endswith("MemoryError") or f"[Errno {errno.ENOMEM}]" in message:
        return RunError(f"Stage {name} ran out of memory. {LESS_MEMORY}")
    if _NO_SPACE.search(message):
        return disk_full(f"stage {name} was writing", work_dir)
    summary = f"Stage {name} failed with {kind}: {textwrap.shorten(message, 300).rstrip('.')}."
    inputs = f"Inputs:{node.inputs}\n" if node else ""
    try:
        (work_dir / "crash").mkdir(exist_ok=True)
        prefix = f"crash-{time.strftime('%Y%m%d-%H%M%S')}-{name[-100:]}-"
        with tempfile.NamedTemporaryFile(
            "w", dir=work_dir / "crash", prefix=prefix, suffix=".txt", delete=False, errors="backslashreplace"
        ) as crash:
            crash.write(f"Node: {name}\n{inputs}{''.join(traceback.format_exception(error))}")
    except OSError as reason:
        return disk_full(f"stage {name} was writing", work_dir) if is_disk_full(reason) else RunError(summary)
    return RunError(f"{summary} If the same command fails again, report it with the crash file {crash.name}")


def run_pickled(name: str, pickled: bytes, work_dir: Path) -> InputError | RunError | None:
    """Unpickle a node that another process sent, and run it unless it is cached. Return its error, or None."""
    node = None
    try:
        node = pickle.loads(pickled)
        if must_run(node):
            node.run()
    except Exception as error:
        logging.getLogger("nipype.workflow").exception("%s failed", name)
        return explain(name, error, work_dir, node)
    return None
