"""The whole command at the paper's size, against CanICA with dual regression and against the floor. Linux only.

python benchmarks/whole_command.py FOLDER [speed] [checks] [cleaned] [networks] [latency] [linear] [parcels]

FOLDER keeps the simulated studies and their work files: 4 GB, 12 GB more for `networks`, and 50 GB more for `linear`.
"""

import compileall
import os
import re
import shutil
import sys
import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
from harness import HCICA_COMMAND, ROOT, Measured, measure, print_table, sized, threads, timed
from isal import igzip
from large_study import N_NETWORKS, SCENARIO, study_table

from hcica_nipype.model.order.laplace import MAX_AUTO
from hcica_nipype.outputs.stored_fit import load_analysis
from hcica_nipype.results import findings
from hcica_nipype.simulate import Scenario, SimulatedStudy

N_SUBJECTS = sized(24, 6)
WHITENING = "Cleaning and whitening"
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
    """Core-seconds to inflate the subjects' files, and to form their float32 Gram matrices."""
    with timed() as inflating:
        for path in sorted(table.parent.glob("sub-*.nii.gz"))[:N_SUBJECTS]:
            with igzip.open(path) as file:
                while file.read(2**19):
                    pass
    series = np.ones((SCENARIO.n_volumes, int(np.prod(SCENARIO.shape))), np.float32)
    with threads(1), timed() as grams:
        for _ in range(N_SUBJECTS):
            series @ series.T
    return inflating.cpu_seconds, grams.cpu_seconds


def peer(table: Path, *options: object) -> Measured:
    script = Path(__file__).with_name("canica.py")
    return measure(
        sys.executable,
        script,
        table,
        table.with_name("mask.nii.gz"),
        table.with_name("canica"),
        *options,
        *sized([], ["--jobs", 1, "--networks", N_NETWORKS]),
    )


def median_of_three(table: Path, *options: str) -> Measured:
    runs = sorted((ours(table, *options) for _ in range(sized(3, 1))), key=lambda run: run.seconds)
    print(f"hcica {' '.join(options)}: {', '.join(f'{run.seconds:.1f}' for run in runs)} s", flush=True)
    return runs[len(runs) // 2]


def speed(table: Path, *, is_cleaned: bool = False) -> None:
    inflating, grams = floor(table)
    least = (inflating + grams) / 2
    print(
        f"Floor: {inflating:.1f} core-seconds to inflate and {grams:.1f} for Gram matrices: {least:.1f} s on 2 cores"
    )
    theirs = peer(table, *(["--clean"] if is_cleaned else []))
    print(f"CanICA and dual regression: {theirs.seconds:.1f} s, {theirs.largest_mb:.0f} MB")
    medians = {}
    for command, options in (("bare", BARE), ("default", ())):
        run = medians[command] = median_of_three(table, *(CLEAN if is_cleaned else ()), *options)
        whitening = stage_seconds(run)[WHITENING] or np.nan  # a tiny study's may be rounded to zero
        print(
            f"{command}: {run.largest_mb:.0f} MB, {work_mb(table):.1f} MB of work files; "
            f"{theirs.seconds / run.seconds:.2f} times as fast, {run.seconds / least:.1f} times the floor, "
            f"{run.seconds / whitening:.2f} times its own whitening",
            flush=True,
        )
    print_stages(medians)


def checks(table: Path) -> None:
    """Time the findings' sizes and checks within the default command, and what --robustness adds to a finished one."""
    run = ours(table)
    analysis = load_analysis(table.with_name("out") / "group/fit.npz")
    with patch.object(findings, "examine", wraps=findings.examine) as examine, threads(1):
        count = len(findings.study_findings(analysis).tables.stated)
        with timed() as checking:
            examine(*examine.call_args.args)
    print(
        f"Checking {count} findings: {checking.seconds:.2f} s, or {checking.seconds / run.seconds:.1%} of the command"
    )
    again = ours(table, "--robustness", cold=False)
    assert f"{WHITENING}: cached" in again.text
    print(
        f"Adding --robustness: {again.seconds:.1f} s, after {run.seconds:.1f} s; no image is read", flush=True
    )


def networks(table: Path) -> None:
    """Time the default command on studies with more true networks. Above 60, their number has to be given."""
    runs = {f"{N_NETWORKS} networks": median_of_three(table)}
    tables = {
        count: study_table(table.parent / f"q{count}", N_SUBJECTS, replace(SCENARIO, n_networks=count))
        for count in sized((53, 100), [3])
    }
    for count, larger in tables.items():
        for path in larger.parent.glob("*.nii.gz"):
            path.read_bytes()  # into the page cache, as the smaller study is
        run = runs[f"{count} networks"] = ours(
            larger, *(["--n-components", str(count)] if count > sized(MAX_AUTO, 0) else [])
        )
        assert f"The fit of {count} networks" in run.text
        ratio = run.seconds / runs[f"{N_NETWORKS} networks"].seconds
        print(f"{count}: {run.seconds:.1f} s, {ratio:.2f} times as long, {run.largest_mb:.0f} MB", flush=True)
        remove_results(larger)
    print_stages(runs)
    count = min(tables)
    theirs = peer(tables[count], "--networks", count)
    print(f"CanICA and dual regression, {count} networks: {theirs.seconds:.1f} s, {theirs.largest_mb:.0f} MB")


def latency(table: Path) -> None:
    warm = ours(table, *BARE)
    print(
        f"Cached re-run: {np.median([ours(table, *BARE, cold=False).seconds for _ in range(sized(3, 1))]):.1f} s"
    )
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
    tables = {
        count: study_table(table.parent / "short", count, scenario) for count in sized((100, 1000), (6, 8))
    }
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


def parcel_study(folder: Path, n_subjects: int) -> Path:
    """Write series of 150 volumes in 200 parcels, unless they are there, and return their study table."""
    study = SimulatedStudy(Scenario(n_subjects=n_subjects, n_networks=9, shape=(20, 10, 1), n_volumes=150))
    table = study.covariates.assign(bold=study.covariates.participant_id + ".npy")
    folder.mkdir(exist_ok=True)
    for index, name in enumerate(table.bold):
        if not (folder / name).exists():
            np.save(folder / name, study.series(index))
    table.to_csv(folder / "study.tsv", sep="\t", index=False)
    return folder / "study.tsv"


def parcels(table: Path) -> None:
    """Run the default command on the parcel series of 10,000 subjects, under a limit on memory."""
    many = parcel_study(table.parent / "parcels", sized(10_000, 8))
    remove_results(many)
    options = "--formula", "group + score", "--nprocs", 2, "--mem-mb", 4000
    run = measure(HCICA_COMMAND, many, many.with_name("out"), "group", *options, watch=True)
    report_mb = (many.with_name("out") / "report.html").stat().st_size / 2**20
    print(
        f"Largest process {run.largest_mb:.0f} MB, all {run.total_mb:.0f} MB; the report has {report_mb:.1f} MB"
    )
    print_stages({f"10,000 subjects, {run.seconds:.0f} s in all": run})


if __name__ == "__main__":
    parts = {
        "speed": speed,
        "checks": checks,
        "cleaned": partial(speed, is_cleaned=True),
        "networks": networks,
        "latency": latency,
        "linear": linear,
        "parcels": parcels,
    }
    compileall.compile_dir(ROOT / "hcica_nipype", quiet=1)  # as pip does
    study = study_table(Path(sys.argv[1]).resolve(), N_SUBJECTS)
    ours(study, *BARE)  # compiles the kernels, and brings the files into the page cache for both sides
    for part in sys.argv[2:] or parts:
        parts[part](study)
