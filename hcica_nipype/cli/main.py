"""The ``hcica`` command."""

import argparse
import atexit
import gc
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from hcica_nipype.cli.parser import build_parser
from hcica_nipype.errors import InputError, RunError


def guarded(command: Callable[[], None]) -> int:
    """Run a command, and turn the errors that are meant for users into a message and an exit status."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        command()
    except InputError as error:
        many = len(error.problems) > 1
        heading = f"hcica: found {len(error.problems)} problems:\n" if many else "hcica: error: "
        print(heading + "\n".join(f"  - {one}" if many else one for one in error.problems), file=sys.stderr)
        return 2
    except RunError as error:
        print(f"hcica: error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("hcica: stopped. The same command goes on from here.", file=sys.stderr)
        return 130
    return 0


@contextmanager
def _loading_modules() -> Iterator[None]:
    """Modules are never garbage, yet Python would search them for it again and again, and once more at exit."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
        atexit.register(gc.freeze)


def _run(options: argparse.Namespace) -> None:
    # Each stage sets its own threads. Left alone, every process would start a spinning pool of them on import.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if not options.dry_run and (options.plugin or "MultiProc") == "MultiProc":
        from hcica_nipype.engine.warm import warm_up

        # Matplotlib needs a home folder to write in. Without one, the stages that draw give it another.
        can_draw = options.report and os.access(os.path.expanduser("~"), os.W_OK)
        drawing = ["hcica_nipype.report.page"] if can_draw else []
        warm_up(["hcica_nipype.engine.preload", *drawing])
    with _loading_modules():
        from hcica_nipype.cli.analyse import analyse

    analyse(options)


def main(arguments: Sequence[str] | None = None) -> int:
    options = build_parser().parse_args(arguments)
    return guarded(lambda: _run(options))
