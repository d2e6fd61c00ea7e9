"""The whole command at the paper's size, against CanICA with dual regression and against the floor. Linux only.

python benchmarks/whole_command.py FOLDER [speed] [latency] [scale] [thousand]

FOLDER keeps the simulated studies and their work files: 3 GB, and about 30 GB for each of `scale` and `thousand`.
"""

import re
import shutil
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from harness import HCICA_COMMAND, Measured, measure, threads, timed
from isal import igzip
from large_study import N_NETWORKS, SCENARIO, study_table

CLEAN = ("--fwhm", "6", "--denoise", "motion+wmcsf")


def print_stages(run: Measured) -> None:
    print(*re.findall(r"^  .* s$", run.text, re.MULTILINE), sep="\n", flush=True)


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
    command = (
        HCICA_COMMAND,
        table,
        table.with_name("out"),
        "group",
        *settings,
        "--nprocs",
        2,
        "--no-report",
        *options,
    )
    return measure(*command, watch=watch, **environment)


def floor(table: Path) -> tuple[float, float]:
    """Core-seconds to inflate the 24 files, and to form their float32 Gram matrices."""
    with timed() as inflating:
        for path in sorted(table.parent.glob("sub-*.nii.gz"))[:24]:
            with igzip.open(path) as file:
                while file.read(2**19):
                    pass
    series = np.ones((SCENARIO.n_volumes, int(np.prod(SCENARIO.shape))), np.float32)
    with threads(1), timed() as grams:
        for _ in range(24):
            series @ series.T
    return inflating.cpu_seconds, grams.cpu_seconds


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
        print_stages(runs[1])


def latency(table: Path) -> None:
    warm = ours(table)
    print(f"Cached re-run: {np.median([ours(table, cold=False).seconds for _ in range(3)]):.1f} s")
    print(f"--help: {np.median([measure(HCICA_COMMAND, '--help').seconds for _ in range(5)]):.2f} s")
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
    print_stages(run)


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
