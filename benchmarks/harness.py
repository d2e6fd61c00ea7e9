"""What the benchmarks share: sizes, folders, threads, a parallel map, clocks and tables."""

import argparse
import io
import json
import os
import re
import runpy
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import chdir, contextmanager, redirect_stdout, suppress
from dataclasses import dataclass
from itertools import chain
from multiprocessing import get_context
from pathlib import Path
from typing import Any, TypeVar
from unittest.mock import patch

import numba
import psutil
from threadpoolctl import threadpool_limits

ROOT = Path(__file__).resolve().parents[1]
HCICA_COMMAND = Path(sys.executable).with_name("hcica")
TINY = bool(os.environ.get("HCICA_TINY"))
"""Whether to run in seconds and in one process, as the tests do. That shows that a script works, and nothing else."""

Size = TypeVar("Size")


def sized(full: Size, tiny: Size) -> Size:
    """Choose a count, a shape or a list of cases. Whatever makes a benchmark slow goes through here."""
    return tiny if TINY else full


class NoPublicData(SystemExit):
    """A script ends with this when it comes to a part that needs the public data, and they are absent."""


def public_data() -> Path:
    folder = Path(os.environ.get("HCICA_DATA") or ROOT.parent / "shared" / "data").resolve()
    if not folder.is_dir():
        raise NoPublicData(f"the public data are not in {folder}: set HCICA_DATA to their folder")
    return folder


def first_seed(reported: int) -> int:
    """The first seed of a benchmark. Set HCICA_SEED while you develop, so that the `reported` seeds stay fresh."""
    return int(os.environ.get("HCICA_SEED", reported))


@contextmanager
def threads(count: int, *, blas: int | None = None) -> Iterator[None]:
    """Give numba `count` threads within the block, and BLAS as many unless `blas` says otherwise."""
    before = numba.get_num_threads()
    numba.set_num_threads(count)
    try:
        with threadpool_limits(blas or count, user_api="blas"):
            yield
    finally:
        numba.set_num_threads(before)


def _on_one_thread(function: Callable[..., Any], job: tuple[Any, ...]) -> Any:
    with threads(1):
        return function(*job)


def _results(function: Callable[..., Any], jobs: Sequence[tuple[Any, ...]]) -> Iterator[Any]:
    workers = min(sized(numba.get_num_threads(), 1), len(jobs))
    if workers <= 1:
        yield from (_on_one_thread(function, job) for job in jobs)
        return
    with ProcessPoolExecutor(workers, mp_context=get_context("spawn")) as pool:
        yield from pool.map(_on_one_thread, [function] * len(jobs), jobs)


def in_parallel(
    function: Callable[..., Any], jobs: Sequence[tuple[Any, ...]], keep: Path | None = None
) -> list[Any]:
    """`function(*job)` for each job, in order, each on one thread.

    As many run side by side as numba has threads: one a core, or NUMBA_NUM_THREADS. With a folder to `keep`
    them in, the results are saved as JSON, and jobs that are there already do not run again.
    """
    if keep is None:
        return list(_results(function, jobs))
    keep.mkdir(parents=True, exist_ok=True)
    files = {job: keep / (re.sub(r"\W+", "-", f"{function.__name__} {job}") + "result.json") for job in jobs}
    missing = [job for job in jobs if not files[job].exists()]
    for job, result in zip(missing, _results(function, missing), strict=True):
        files[job].write_text(json.dumps(result))
    return [json.loads(files[job].read_text()) for job in jobs]


def options(description: str | None, parts: Sequence[str]) -> argparse.Namespace:
    """The command line of a long benchmark: which of its `parts` to run, and where to keep their results."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts, help="default: all")
    parser.add_argument(
        "--keep", type=Path, help="a folder for the raw results, so that a stopped run can go on"
    )
    return parser.parse_args()


@dataclass
class Timing:
    seconds: float = 0.0
    cpu_seconds: float = 0.0
    """Of this process and of its workers, living or ended."""


def _cpu_seconds() -> float:
    process = psutil.Process()
    ended = process.cpu_times()
    total = time.process_time() + ended.children_user + ended.children_system
    for child in process.children(recursive=True):
        with suppress(psutil.NoSuchProcess):
            total += sum(child.cpu_times()[:4])
    return total


@contextmanager
def timed(*, cpu: bool = True) -> Iterator[Timing]:
    """Time the block. What this yields is filled in when the block ends.

    Finding the workers takes milliseconds and cools the caches, so time very short steps without `cpu`.
    """
    timing = Timing()
    cpu_before = _cpu_seconds() if cpu else 0.0
    began = time.perf_counter()
    yield timing
    timing.seconds = time.perf_counter() - began
    if cpu:
        timing.cpu_seconds = _cpu_seconds() - cpu_before


@dataclass(frozen=True)
class Measured:
    seconds: float
    cpu_seconds: float
    largest_mb: float
    """Peak resident size of any one process."""
    total_mb: float
    """Peak of all processes together, with shared pages counted once. Only if it was watched."""
    text: str
    """All that the command printed."""


def _run_here(words: list[str], cwd: Path | None) -> Measured:
    """Run hcica, a script or ``python -c`` in this process, since imports would outlast a tiny benchmark."""
    arguments = words[1:] if words[0] == sys.executable else [*words, "--plugin", "Linear"]
    code = arguments.pop(1) if arguments[0] == "-c" else None
    text = io.StringIO()
    with timed() as timing, chdir(cwd or "."), patch("sys.argv", arguments), redirect_stdout(text):
        try:
            exec(code, {}) if code else runpy.run_path(arguments[0], run_name="__main__")
        except SystemExit as end:
            if end.code:
                raise RuntimeError(text.getvalue()) from end
    return Measured(timing.seconds, timing.cpu_seconds, 0.0, 0.0, text.getvalue())


def measure(*command: object, watch: bool = False, cwd: Path | None = None, **environment: str) -> Measured:
    """Run a command, and look at its memory four times a second (Linux only). A failure raises with its text."""
    words = list(map(str, command))
    if TINY:
        return _run_here(words, cwd)
    largest = 0.0
    total = 0.0
    cpu: dict[
        int, float
    ] = {}  # sampled, since a fork server's workers are not counted among the ended children
    with tempfile.TemporaryFile("w+") as log:
        with timed() as timing:
            process = psutil.Popen(words, stdout=log, stderr=log, cwd=cwd, env=os.environ | environment)
            while True:
                with suppress(psutil.TimeoutExpired):
                    status = process.wait(0.25)
                    break
                with suppress(psutil.Error, OSError):
                    family = [process, *process.children(recursive=True)]
                    cpu |= {one.pid: sum(one.cpu_times()[:2]) for one in family}
                    states = "".join(Path(f"/proc/{one.pid}/status").read_text() for one in family)
                    peaks = [int(size) / 1024 for size in re.findall(r"VmHWM:\s+(\d+)", states)]
                    largest = max([largest, *peaks])
                    if watch:
                        total = max(total, sum(one.memory_full_info().pss for one in family) / 2**20)
        log.seek(0)
        if status:
            raise RuntimeError(log.read())
        return Measured(
            timing.seconds, max(timing.cpu_seconds, sum(cpu.values())), largest, total, log.read()
        )


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """In Markdown, each row as soon as `rows` gives it. Floats get three decimals."""
    for row in chain([header, ["---"] * len(header)], rows):
        cells = [f"{cell:.3f}" if isinstance(cell, float) else str(cell) for cell in row]
        print(f"| {' | '.join(cells)} |", flush=True)
    print(flush=True)
