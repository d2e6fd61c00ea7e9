"""The entry point of the ``hcica`` command."""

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
    """Run a command and return its exit status. Errors that are meant for users are printed without a traceback.

    The status is 0 for success, 2 for a fault in the input, 1 for an analysis that could not finish, and 130 for
    an interrupt.
    """
    # A name that the terminal cannot encode must not crash the command.
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        command()
    except InputError as error:
        if len(error.problems) > 1:
            print(f"hcica: found {len(error.problems)} problems:", file=sys.stderr)
            for problem in error.problems:
                print(f"  - {problem}", file=sys.stderr)
        else:
            print(f"hcica: error: {error}", file=sys.stderr)
        return 2
    except RunError as error:
        print(f"hcica: error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("hcica: stopped. Run the same command again to continue.", file=sys.stderr)
        return 130
    return 0


@contextmanager
def _loading_modules() -> Iterator[None]:
    """Speed up the imports in the ``with`` block, by keeping the garbage collector away from them.

    Imported modules stay until the end, but the collector would scan them many times, and once more at exit.
    """
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
        atexit.register(gc.freeze)


def _run(options: argparse.Namespace) -> None:
    """Import the heavy modules and run the analysis. Until now only the options were parsed, so --help is fast."""
    # Each stage sets its own number of threads. Otherwise OpenBLAS would start busy threads in every process.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if not options.dry_run and (options.plugin or "MultiProc") == "MultiProc":
        from hcica_nipype.engine.warm import warm_up

        # Matplotlib needs a home folder to write in. Without one, the stages that draw give it another.
        can_draw = options.report and options.level == "group" and os.access(os.path.expanduser("~"), os.W_OK)
        drawing = ["hcica_nipype.report.page"] if can_draw else []
        warm_up(["hcica_nipype.engine.preload", *drawing])
    with _loading_modules():
        from hcica_nipype.cli.analyse import analyse

    analyse(options)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run ``hcica`` with these `arguments`, or with those of the command line, and return the exit status."""
    options = build_parser().parse_args(arguments)
    return guarded(lambda: _run(options))
