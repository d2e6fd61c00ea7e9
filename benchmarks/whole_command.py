"""The whole command at the paper's size, against CanICA with dual regression and against the floor. Linux only.

python benchmarks/whole_command.py FOLDER [speed] [checks] [cleaned] [networks] [latency]
    [individual] [people] [linear] [parcels]

FOLDER keeps the simulated studies and their work files: 4 GB, 12 GB more for `networks`, and 40 GB more for `linear`.
"""

import compileall
import io
import re
import shutil
import sys
import tempfile
import time
from collections import defaultdict
from contextlib import redirect_stdout
from dataclasses import replace
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
from harness import HCICA_COMMAND, ROOT, TINY, Measured, measure, print_table, sized, threads, timed
from isal import igzip
from large_study import N_NETWORKS, SCENARIO, study_table

from hcica_nipype.cli.main import main
from hcica_nipype.engine.node import StageNode
from hcica_nipype.model.order.laplace import MAX_AUTO
from hcica_nipype.outputs.stored_fit import load_analysis
from hcica_nipype.results import findings
from hcica_nipype.simulate import Scenario, SimulatedStudy

N_SUBJECTS = sized(24, 6)
WHITENING = "Cleaning and whitening"
CLEAN = ("--fwhm", "6", "--denoise", "motion+wmcsf")
SHORTER = sized([], ["--no-report", "--no-stability"])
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


def stage_costs(n_subjects: int, folder: Path, *options: str) -> dict[str, list[float]]:
    """Analyse short runs in this process, on one core. Return each stage's CPU seconds, and its peak memory in MB."""
    table = study_table(folder / "short", n_subjects, replace(SCENARIO, n_subjects=1000, n_volumes=100))
    remove_results(table)
    costs: dict[str, list[float]] = defaultdict(lambda: [0.0, 0.0])
    execute = StageNode._execute

    def measured(node: StageNode, place: Path) -> object:
        Path("/proc/self/clear_refs").write_text("5")  # resets the peak
        began = time.process_time()
        result = execute(node, place)
        peak = int(re.findall(r"VmHWM:\s+(\d+)", Path("/proc/self/status").read_text())[0]) / 1024
        cost = costs[re.sub(r"^(whiten|figures)_.*", r"\1", node.name)]
        cost[:] = cost[0] + time.process_time() - began, max(cost[1], peak)
        return result

    words = table, table.with_name("out"), "group", "--mask", table.with_name("mask.nii.gz"), *options
    settings = "--formula", "group + score", "--n-components", N_NETWORKS, "--nprocs", 1, "--plugin", "Linear"
    with patch.object(StageNode, "_execute", measured), timed() as whole, redirect_stdout(io.StringIO()):
        assert main(list(map(str, [*words, *settings, *SHORTER]))) == 0
    remove_results(table)
    return {**costs, "The whole command": [whole.cpu_seconds, max(peak for _, peak in costs.values())]}


def print_growth(table: Path, counts: tuple[int, int], options: list[str]) -> None:
    if not TINY:
        stage_costs(N_SUBJECTS, table.parent, *options)  # so that imports are not counted
    few, many = (stage_costs(count, table.parent, *options) for count in sized(counts, (6, 7)))
    rows = (
        [stage, few[stage][0], seconds, seconds / few[stage][0], round(few[stage][1]), round(peak)]
        for stage, (seconds, peak) in many.items()
        if seconds > sized(1, 0)
    )
    print_table(["Stage", *(f"CPU s, {n}" for n in counts), "Ratio", *(f"MB, {n}" for n in counts)], rows)


def individual(table: Path) -> None:
    """Time what --individual adds to the default command."""
    pairs = [
        [ours(table, *more, *SHORTER).seconds for more in ([], ["--individual"])] for _ in range(sized(3, 1))
    ]
    plain, with_maps = np.median(pairs, axis=0).tolist()
    print_table(["Default, s", "With --individual, s", "Ratio"], [[plain, with_maps, with_maps / plain]])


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
        "individual": individual,
        "people": partial(print_growth, counts=(24, 240), options=["--individual"]),
        "linear": partial(print_growth, counts=(100, 1000), options=["--mem-mb", "2000"]),
        "parcels": parcels,
    }
    compileall.compile_dir(ROOT / "hcica_nipype", quiet=1)  # as pip does
    study = study_table(Path(sys.argv[1]).resolve(), N_SUBJECTS)
    ours(study, *BARE)  # compiles the kernels, and brings the files into the page cache for both sides
    for part in sys.argv[2:] or parts:
        parts[part](study)
