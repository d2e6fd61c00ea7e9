"""The whole command at the paper's size, against CanICA with dual regression and against the floor. Linux only.

python benchmarks/whole_command.py FOLDER [speed] [latency] [scale] [thousand]

FOLDER keeps the simulated studies and their work files: 3 GB, and about 30 GB for each of `scale` and `thousand`.
"""

import os
import re
import shutil
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import psutil
from isal import igzip
from large_study import N_NETWORKS, SCENARIO, study_table
from threadpoolctl import threadpool_limits

HCICA = Path(sys.executable).with_name("hcica")
CLEAN = ("--fwhm", "6", "--denoise", "motion+wmcsf")


@dataclass(frozen=True)
class Measured:
    seconds: float
    largest_mb: float
    """Peak resident size of any one process."""
    total_mb: float
    """Peak of all processes together, with shared pages counted once. Only if it was watched."""
    text: str

    def print_stages(self) -> None:
        print(*re.findall(r"^  .* s$", self.text, re.MULTILINE), sep="\n", flush=True)


def measure(*command: object, watch: bool = False, **environment: str) -> Measured:
    largest = total = 0.0
    with tempfile.TemporaryFile("w+") as log:
        began = time.perf_counter()
        process = psutil.Popen(list(map(str, command)), stdout=log, stderr=log, env=os.environ | environment)
        while True:
            with suppress(psutil.TimeoutExpired):
                status = process.wait(0.25)
                break
            with suppress(psutil.Error, OSError):
                family = [process, *process.children(recursive=True)]
                states = "".join(Path(f"/proc/{one.pid}/status").read_text() for one in family)
                largest = max(
                    [largest, *(int(size) / 1024 for size in re.findall(r"VmHWM:\s+(\d+)", states))]
                )
                if watch:
                    total = max(total, sum(one.memory_full_info().pss for one in family) / 2**20)
        seconds = time.perf_counter() - began
        log.seek(0)
        if status:
            raise RuntimeError(log.read())
        return Measured(seconds, largest, total, log.read())


def ours(table: Path, *options: str, cold: bool = True, watch: bool = False, **environment: str) -> Measured:
    for name in ("out", "out_work") if cold else ():
        shutil.rmtree(table.parent / name, ignore_errors=True)
    settings = (
        "--formula",
        "group + score",
        "--n-components",
        N_NETWORKS,
        "--mask",
        table.with_name("mask.nii.gz"),
    )
    command = HCICA, table, table.with_name("out"), "group", *settings, "--nprocs", 2, "--no-report", *options
    return measure(*command, watch=watch, **environment)


def floor(table: Path) -> tuple[float, float]:
    """Core-seconds to inflate the 24 files, and to form their float32 Gram matrices."""
    began = time.process_time()
    for path in sorted(table.parent.glob("sub-*.nii.gz"))[:24]:
        with igzip.open(path) as file:
            while file.read(2**19):
                pass
    inflated = time.process_time()
    series = np.ones((SCENARIO.n_volumes, int(np.prod(SCENARIO.shape))), np.float32)
    with threadpool_limits(1):
        for _ in range(24):
            series @ series.T
    return inflated - began, time.process_time() - inflated


def speed(table: Path) -> None:
    inflating, grams = floor(table)
    least = (inflating + grams) / 2
    print(
        f"Floor: {inflating:.1f} core-seconds to inflate and {grams:.1f} for Gram matrices: {least:.1f} s on 2 cores"
    )
    for options in ((), CLEAN):
        peer = [sys.executable, Path(__file__).with_name("canica.py"), table, table.with_name("mask.nii.gz")]
        theirs = measure(*peer, table.with_name("canica"), *(["--clean"] if options else []))
        runs = sorted((ours(table, *options) for _ in range(3)), key=lambda run: run.seconds)
        print(f"\n{'With' if options else 'Without'} smoothing and denoising")
        print(
            f"CanICA and dual regression: {theirs.seconds:.1f} s, largest process {theirs.largest_mb:.0f} MB"
        )
        print(
            f"hcica: {', '.join(f'{run.seconds:.1f}' for run in runs)} s, largest process {runs[1].largest_mb:.0f} MB"
        )
        print(
            f"Median: {theirs.seconds / runs[1].seconds:.2f}x as fast, {runs[1].seconds / least:.1f}x the floor"
        )
        runs[1].print_stages()


def latency(table: Path) -> None:
    warm = ours(table)
    print(f"Cached re-run: {np.median([ours(table, cold=False).seconds for _ in range(3)]):.1f} s")
    print(f"--help: {np.median([measure(HCICA, '--help').seconds for _ in range(5)]):.2f} s")
    with tempfile.TemporaryDirectory() as empty:
        first = ours(table, NUMBA_CACHE_DIR=empty)
        print(f"Compiling: {first.seconds - warm.seconds:.1f} s, largest process {first.largest_mb:.0f} MB")
        published = [ours(table, "--model", "published", cold=False, NUMBA_CACHE_DIR=empty)]
        shutil.rmtree(table.parent / "out_work/study_wf/hcica_wf/fit")
        published.append(ours(table, "--model", "published", cold=False, NUMBA_CACHE_DIR=empty))
    fits = [float(re.findall(r"Fitting the model: (\S+) s", run.text)[0]) for run in published]
    print(
        f"The published model: {fits[1]:.1f} s to fit, and {fits[0] - fits[1]:.1f} s more to compile",
        flush=True,
    )


def under_limit(table: Path) -> None:
    run = ours(table, "--mem-mb", "2000", watch=True)
    print(
        f"{table.stem}: {run.seconds:.1f} s, largest process {run.largest_mb:.0f} MB, all {run.total_mb:.0f} MB"
    )
    run.print_stages()


def scale(table: Path) -> None:
    under_limit(table)
    under_limit(study_table(table.parent, 240))


def thousand(table: Path) -> None:
    under_limit(study_table(table.parent / "short", 1000, replace(SCENARIO, n_subjects=1000, n_volumes=100)))


if __name__ == "__main__":
    parts = {"speed": speed, "latency": latency, "scale": scale, "thousand": thousand}
    study = study_table(Path(sys.argv[1]).resolve(), 24)
    ours(study)  # compiles the kernels, and brings the files into the page cache for both sides
    for part in sys.argv[2:] or parts:
        parts[part](study)
