"""The whole command at the paper's size, against CanICA with dual regression and against the floor. Linux only.

python benchmarks/whole_command.py FOLDER [speed] [latency] [linear]

FOLDER keeps the simulated studies and their work files: 4 GB, and about 50 GB more for `linear`.
"""

import compileall
import os
import re
import shutil
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from harness import HCICA_COMMAND, ROOT, Measured, measure, print_table, threads, timed
from isal import igzip
from large_study import N_NETWORKS, SCENARIO, study_table

CLEAN = ("--fwhm", "6", "--denoise", "motion+wmcsf")
BARE = ("--n-components", str(N_NETWORKS), "--no-report")


def stage_seconds(run: Measured) -> dict[str, float]:
    return {
        name: float(seconds) for name, seconds in re.findall(r"^  (.*): (\S+) s$", run.text, re.MULTILINE)
    }


def remove_results(table: Path) -> None:
    for name in ("out", "out_work"):
        shutil.rmtree(table.parent / name, ignore_errors=True)


def ours(table: Path, *options: str, cold: bool = True, watch: bool = False, **environment: str) -> Measured:
    if cold:
        remove_results(table)
    study = table, table.with_name("out"), "group", "--mask", table.with_name("mask.nii.gz")
    settings = "--formula", "group + score", "--nprocs", 2
    return measure(HCICA_COMMAND, *study, *settings, *options, watch=watch, **environment)


def work_mb(table: Path) -> float:
    files = (path for path in table.with_name("out_work").rglob("*") if path.is_file())
    return sum(path.stat().st_size for path in files) / 2**20


def print_stages(runs: dict[str, Measured]) -> None:
    seconds = [stage_seconds(run) for run in runs.values()]
    stages = dict.fromkeys(stage for own in seconds for stage in own)
    print_table(
        ["Stage, s", *runs], ([stage, *(str(own.get(stage, "")) for own in seconds)] for stage in stages)
    )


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
    medians = {}
    for title, cleaning in (("plain", ()), ("cleaned", CLEAN)):
        peer = [sys.executable, Path(__file__).with_name("canica.py"), table, table.with_name("mask.nii.gz")]
        theirs = measure(*peer, table.with_name("canica"), *(["--clean"] if cleaning else []))
        print(f"CanICA and dual regression, {title}: {theirs.seconds:.1f} s, {theirs.largest_mb:.0f} MB")
        for command, options in (("bare", BARE), ("default", ())):
            runs = sorted((ours(table, *cleaning, *options) for _ in range(3)), key=lambda run: run.seconds)
            median = medians[f"{command}, {title}"] = runs[1]
            print(
                f"hcica, {command}: {', '.join(f'{run.seconds:.1f}' for run in runs)} s, {median.largest_mb:.0f} MB, "
                f"{work_mb(table):.0f} MB of work files; {theirs.seconds / median.seconds:.2f} times as fast, "
                f"{median.seconds / least:.1f} times the floor",
                flush=True,
            )
    print_stages(medians)


def latency(table: Path) -> None:
    warm = ours(table, *BARE)
    print(f"Cached re-run: {np.median([ours(table, *BARE, cold=False).seconds for _ in range(3)]):.1f} s")
    print(f"--help: {np.median([measure(HCICA_COMMAND, '--help').seconds for _ in range(5)]):.2f} s")
    with tempfile.TemporaryDirectory() as empty:
        first = ours(table, *BARE, NUMBA_CACHE_DIR=empty)
        print(f"Compiling: {first.seconds - warm.seconds:.1f} s, largest process {first.largest_mb:.0f} MB")
        published = [ours(table, *BARE, "--model", "published", cold=False, NUMBA_CACHE_DIR=empty)]
        shutil.rmtree(table.parent / "out_work/study_wf/hcica_wf/fit")
        published.append(ours(table, *BARE, "--model", "published", cold=False, NUMBA_CACHE_DIR=empty))
    fits = [stage_seconds(run)["Fitting the model"] for run in published]
    print(
        f"The published model: {fits[1]:.1f} s to fit, and {fits[0] - fits[1]:.1f} s more to compile",
        flush=True,
    )


def evict(folder: Path) -> None:
    """Take the runs out of the page cache, which could hold all of a small study but not of a large one."""
    os.sync()
    for path in folder.glob("*.nii.gz"):
        with path.open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def unannounced_seconds(table: Path) -> dict[str, float]:
    """Of the stages that the command does not name, and that grow with the subjects."""
    log = (table.with_name("out_work") / "nipype.log").read_text()
    found = re.findall(r"INFO Finished study_wf\.(record|publish) in (\S+) s", log)
    return {name: float(seconds) for name, seconds in found}


def linear(table: Path) -> None:
    """Short runs, under a limit on memory, with the stability refits and the report."""
    scenario = replace(SCENARIO, n_subjects=1000, n_volumes=100)
    tables = {count: study_table(table.parent / "short", count, scenario) for count in (100, 1000)}
    seconds = []
    for count, short in tables.items():
        remove_results(short)
        evict(short.parent)
        run = ours(short, "--n-components", str(N_NETWORKS), "--mem-mb", "2000", watch=True)
        print(f"{count}: largest process {run.largest_mb:.0f} MB, all {run.total_mb:.0f} MB")
        seconds.append(stage_seconds(run) | unannounced_seconds(short) | {"The whole command": run.seconds})
    few, many = seconds
    rows = ([stage, few[stage], many[stage], many[stage] / few[stage]] for stage in few if many[stage] > 1)
    print_table(["Stage, s", *(f"{count} subjects" for count in tables), "Ratio"], rows)


if __name__ == "__main__":
    parts = {"speed": speed, "latency": latency, "linear": linear}
    compileall.compile_dir(ROOT / "hcica_nipype", quiet=1)  # as pip does
    study = study_table(Path(sys.argv[1]).resolve(), 24)
    ours(study, *BARE)  # compiles the kernels, and brings the files into the page cache for both sides
    for part in sys.argv[2:] or parts:
        parts[part](study)
