"""What the benchmarks share: folders, threads, a parallel map, clocks, tables, and fits from one start."""

import os
import re
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from itertools import chain
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numba
import numpy as np
import psutil
from scipy.optimize import linear_sum_assignment
from threadpoolctl import threadpool_limits

from hcica_nipype.design.coding import build_design
from hcica_nipype.design.design import Design
from hcica_nipype.model.dual_regression import two_stages
from hcica_nipype.model.fitting import fit_model
from hcica_nipype.model.result import Fit
from hcica_nipype.model.stack import Stacker
from hcica_nipype.model.start import find_start
from hcica_nipype.model.whitening import reduce_subject
from hcica_nipype.preprocess.cleaning import clean_run
from hcica_nipype.settings import FitSettings
from hcica_nipype.simulate import SimulatedStudy
from hcica_nipype.spaces.volumes.smoothing import neighbourhoods
from hcica_nipype.stats.regression import Regression, precision_weights
from hcica_nipype.stats.wald import t_test

ROOT = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("HCICA_DATA") or ROOT.parent / "shared" / "data").resolve()
"""The public data."""
HCICA_COMMAND = Path(sys.executable).with_name("hcica")

DUAL_REGRESSIONS = ("dual regression", "DR, weighted", "DR, not normalised", "DR, not normalised, weighted")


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


def in_parallel(function: Callable[..., Any], jobs: Sequence[tuple[Any, ...]]) -> list[Any]:
    """`function(*job)` for each job, in order, each on one thread.

    As many run side by side as numba has threads: one a core, or NUMBA_NUM_THREADS.
    """
    workers = min(numba.get_num_threads(), len(jobs))
    if workers <= 1:
        return [_on_one_thread(function, job) for job in jobs]
    with ProcessPoolExecutor(workers, mp_context=get_context("spawn")) as pool:
        return list(pool.map(_on_one_thread, [function] * len(jobs), jobs))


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


def measure(*command: object, watch: bool = False, cwd: Path | None = None, **environment: str) -> Measured:
    """Run a command, and look at its memory four times a second (Linux only). A failure raises with its text."""
    largest = 0.0
    total = 0.0
    with tempfile.TemporaryFile("w+") as log:
        with timed() as timing:
            words = list(map(str, command))
            process = psutil.Popen(words, stdout=log, stderr=log, cwd=cwd, env=os.environ | environment)
            while True:
                with suppress(psutil.TimeoutExpired):
                    status = process.wait(0.25)
                    break
                with suppress(psutil.Error, OSError):
                    family = [process, *process.children(recursive=True)]
                    states = "".join(Path(f"/proc/{one.pid}/status").read_text() for one in family)
                    peaks = [int(size) / 1024 for size in re.findall(r"VmHWM:\s+(\d+)", states)]
                    largest = max([largest, *peaks])
                    if watch:
                        total = max(total, sum(one.memory_full_info().pss for one in family) / 2**20)
        log.seek(0)
        if status:
            raise RuntimeError(log.read())
        return Measured(timing.seconds, timing.cpu_seconds, largest, total, log.read())


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """In Markdown, each row as soon as `rows` gives it. Floats get three decimals."""
    for row in chain([header, ["---"] * len(header)], rows):
        cells = [f"{cell:.3f}" if isinstance(cell, float) else str(cell) for cell in row]
        print(f"| {' | '.join(cells)} |", flush=True)
    print(flush=True)


class Prepared:
    """Subjects that are cleaned, stacked and started as `HCICA` does by default, to be fitted many times."""

    def __init__(
        self, series: Iterable[np.ndarray], n_components: int | None, shape: Sequence[int] = ()
    ) -> None:
        runs = map(clean_run, series)
        subjects = [reduce_subject([run.series], run.usable, run.rank, None, run.log_scale) for run in runs]
        names = [""] * len(subjects)
        keep = subjects[0].usable
        self.stack = Stacker(subjects.__getitem__, names, keep, n_components, all_dimensions=True).in_memory()
        self.start = find_start(self.stack)
        self.smoothers = neighbourhoods(np.argwhere(np.ones(shape))) if shape else []

    def fit(self, design: Design, model: str, e_step: str = "exact") -> Fit:
        stack = self.stack
        if model != "dual-regression":
            k = stack.n_dimensions
            stack = replace(stack, data=np.ascontiguousarray(stack.data[:, :, :k]))
        return fit_model(
            stack, design, self.start, FitSettings(model=model, e_step=e_step), smoothers=self.smoothers
        )

    def dual_regressions(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """Maps and weights with each of the settings that might suit dual regression best."""
        variants = []
        for normalise in (True, False):
            maps = two_stages(self.stack, self.start, np.empty, normalise=normalise)[1]
            variants += [
                (maps, np.ones(maps.shape[:2])),
                (maps, np.array([precision_weights(one) for one in maps])),
            ]
        return dict(zip(DUAL_REGRESSIONS, variants, strict=True))


def prepare(study: SimulatedStudy, *, automatic: bool = False) -> tuple[Prepared, Design]:
    scenario = study.scenario
    series = map(study.series, range(scenario.n_subjects))
    prepared = Prepared(series, None if automatic else scenario.n_networks, scenario.shape)
    return prepared, build_design(study.covariates, "group + score")


def match(truth: np.ndarray, maps: np.ndarray) -> np.ndarray:
    """For each true map, the index of its estimate."""
    return linear_sum_assignment(-np.abs(np.corrcoef(truth, maps)[: len(truth), len(truth) :]))[1]


def p_values(unmixed: np.ndarray, weights: np.ndarray, design: Design) -> np.ndarray:
    """(columns, networks, voxels)"""
    rows = []
    for maps, own in zip(unmixed, weights, strict=True):
        regression = Regression(design.centred, own)
        estimates = regression.fit(maps)
        rows.append([t_test(regression, estimates, column)["p"] for column in np.eye(len(design.columns))])
    return np.swapaxes(rows, 0, 1)
