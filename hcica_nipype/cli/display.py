"""Print the plan of an analysis, its progress and its results on the terminal."""

import math
import re
import shutil
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hcica_nipype.design.design import Design
from hcica_nipype.design.visits import visit_counts
from hcica_nipype.files import counted
from hcica_nipype.messages import Message
from hcica_nipype.model.hypotheses import list_hypotheses
from hcica_nipype.options import flags_of, options_of
from hcica_nipype.outputs import derivatives
from hcica_nipype.study.participant_plan import ParticipantPlan
from hcica_nipype.study.plan import Plan
from hcica_nipype.study.replication_plan import ReplicationPlan
from hcica_nipype.study.stored_plan import StoredPlan

_MOST_FINDINGS = 12
_NOTHING_RAN = "The inputs pass all checks. Nothing was run."
_STAGES = {
    "whiten": "Cleaning and whitening",
    "stack": "Joining the subjects",
    "start": "Finding the initial maps",
    "fit": "Fitting the model",
    "stability": "Refitting to check stability",
    "refit": "Refitting to check robustness",
    "wald": "Testing each voxel",
    "findings": "Testing the whole study",
    "fdr": "Correcting for the false discovery rate",
    "threshold": "Thresholding the maps",
    "population_maps": "Writing population maps",
    "subject_maps": "Writing subject maps",
    "individuals": "Writing each person's own maps",
    "permute": "Running the permutations",
    "figures": "Drawing the figures",
    "report": "Writing the report",
    "unmix": "Cleaning and unmixing",
    "replicate": "Testing the claims",
}
"""The stages whose progress is shown, by the names of their nodes, with their titles."""


def _stage_of(name: str) -> str | None:
    """Return the key in `_STAGES` for a node's name, or None if the node's progress is not shown."""
    # Some stages have many nodes, such as one for each subject. Their names add an ending to the stage's.
    stage = re.sub("^(whiten|unmix|permute|figures|refit)_.*", r"\1", name.rpartition(".")[2])
    return stage if stage in _STAGES else None


def _print_line(text: str) -> None:
    """Print text with control characters escaped. A user's table may hold them, and a terminal would obey them."""
    print("".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text), flush=True)


def _print_table(rows: list[list[str]], indent: int) -> None:
    """Print rows of cells in aligned columns."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for cells in rows:
        line = "  ".join(cell.ljust(width) for cell, width in zip(cells, widths, strict=True))
        _print_line(" " * indent + line.rstrip())


def show_plan(plan: Plan) -> None:
    """Print what will be analysed, and how."""
    study = plan.study
    design = study.design
    cleaning = plan.cleaning
    summary = [counted(len(set(design.subjects)), "subject")]
    if design.has_visits:
        summary.append(counted(len(design.units), "visit"))
    summary.append(counted(sum(len(subject.runs) for subject in study.subjects), "run"))
    if study.task:
        summary.append(f"task {study.task}")
    if study.space:
        summary.append(f"space {study.space}")
    _print_line(f"Study:    {', '.join(summary)}")
    if design.has_visits:
        _print_table(visit_counts(design), indent=10)
    if study.exclusions:
        reasons = Counter(exclusion.reason for exclusion in study.exclusions)
        _print_line(
            "Left out: " + ", ".join(f"{counted(count, 'run')} {reason}" for reason, count in reasons.items())
        )
    for title, files in (("Meshes:", study.anatomy.surfaces), ("Atlas:", [study.anatomy.atlas])):
        if any(files):
            _print_line(f"{title:<10}{', '.join(Path(str(path)).name for path in files)}")
    for name, group in design.groupings.items():
        if name:  # the grouping of visits by subject has no name, and was shown above
            _print_line(f"Blocks:   {counted(group.max() + 1, 'value')} of {name}")
    if design.site:
        sizes = Counter(design.covariates[design.site]).values()
        _print_line(
            f"Sites:    {len(sizes)} in column {design.site}, with {min(sizes)} to {max(sizes)} {design.unit}s each"
        )
    _print_line(
        f"Cleaning: denoise {cleaning.denoise}, FWHM {cleaning.fwhm:g} mm, voxel scaling {cleaning.voxel_scaling}"
    )
    if isinstance(plan, ParticipantPlan):
        show_notices(plan.notices)
        return
    _print_line(f"Model:    {plan.fitting.model}, networks: {plan.fitting.n_components}")
    if isinstance(plan, ReplicationPlan):
        claims = plan.claims
        about = ", ".join(dict.fromkeys(claim.contrast for claim in claims.claims))
        _print_line(
            f"Earlier:  {counted(len(claims.claims), 'claim')} about {about}, in {plan.questions.replicate}"
        )
    _show_effects(design, {}, plan.notices)


def _size(n_bytes: float) -> str:
    return f"{n_bytes / 1e9:,.1f} GB" if n_bytes >= 1e9 else f"{math.ceil(n_bytes / 1e6)} MB"


def show_disk(needed: Mapping[Path, int]) -> None:
    """Print the most bytes that are `needed` in each folder, and warn if its file system has fewer free."""
    by_device: dict[int, tuple[int, Path]] = {}
    for folder, n_bytes in needed.items():
        nearest = next(place for place in (folder, *folder.parents) if place.exists())
        # On one file system the results are links to work files, so only the larger need counts.
        device = nearest.stat().st_dev
        by_device[device] = max(by_device.get(device, (0, nearest)), (n_bytes, nearest))
    for n_bytes, place in (pair for pair in by_device.values() if pair[0]):
        free = shutil.disk_usage(place).free
        _print_line(f"Disk:     up to {_size(n_bytes)} under {place}")
        if free < n_bytes:
            _print_line(
                f"Warning:  Only {_size(free)} are free there. Free some space, or choose another OUTPUT or "
                "--work-dir. A smaller --n-components needs less, and auto plans for 60."
            )


def show_limits(nprocs: int, memory_gb: float, nodes: Iterable[Any], *, warns: bool) -> None:
    """Print the CPUs and the memory that will be used. With `warns`, say if a stage may need more memory."""
    _print_line(f"Limits:   {counted(nprocs, 'CPU')}, {memory_gb * 1024:,.0f} MB of memory")
    if warns and (largest := max(node.mem_gb for node in nodes)) > memory_gb:
        _print_line(
            f"Warning:  A stage may need up to {largest * 1024:,.0f} MB. If it is killed, give the job more memory. A "
            "smaller --n-components needs less, and auto plans for 60."
        )


def _show_effects(design: Design, contrasts: Mapping[str, str], notices: Iterable[str]) -> None:
    """Print what is tested, what it is adjusted for, and the plan's notices."""
    effects = [f"{test.name} ({test.description})" for test in list_hypotheses(design, contrasts)]
    _print_line(f"Effects:  {', '.join(effects) or 'none'}")
    if design.adjusted:
        _print_line(f"Adjusted: {', '.join(design.adjusted)}")
    show_notices(notices)


def show_notices(notices: Iterable[str]) -> None:
    """Print each notice on a line of its own."""
    for notice in notices:
        _print_line(f"Notice:   {notice}")


def show_stored_plan(plan: StoredPlan, *, is_dry_run: bool) -> None:
    """Print which stored fit is used, and what it is asked."""
    design = plan.analysis.design
    size = f"{counted(len(plan.analysis.fit.population), 'network')} in {counted(len(design.units), design.unit)}"
    _print_line(f"Fit:      {plan.fit_file}, of {size}, with the formula {design.formula}")
    asked = plan.analysis.recipe.asking(plan.questions).questions
    changed = [
        (name, declared) for name, default, declared in options_of(asked) if getattr(asked, name) != default
    ]
    options = [f"{flags_of(name, declared)[0]} {getattr(asked, name)}" for name, declared in changed]
    _print_line(f"Options:  {'; '.join(options) or 'the defaults'}")
    _show_effects(design, asked.contrasts, plan.notices)
    if is_dry_run:
        _print_line(_NOTHING_RAN)


def show_details(plan: Plan, nodes: Iterable[Any], nprocs: int) -> None:
    """Print each run, the design matrix, and the memory that the workflow's `nodes` need."""
    study = plan.study
    design = study.design
    assert study.columns
    _print_line("\nRuns")
    for subject in study.subjects:
        for run in subject.runs:
            tr = f"TR {run.repetition_time:g} s" if run.repetition_time else "TR unknown"
            _print_line(f"  sub-{subject.label}  {study.volumes[run.bold]} volumes  {tr}  {run.bold.name}")
    if design.groupings:
        size = counted(design.blocks.max() + 1, "independent block")
    else:
        size = f"{len(design.units) - len(design.columns) - 1} residual degrees of freedom"
    rows = [["participant_id", *design.columns]]
    rows += [
        [f"sub-{name}", *(f"{x:.6g}" for x in row)]
        for name, row in zip(design.units, design.matrix, strict=True)
    ]
    if not isinstance(plan, ParticipantPlan):
        _print_line(f"\nDesign ({size})")
        _print_table(rows, indent=2)
    # The largest node must fit by itself. At worst, the `nprocs` largest run at the same time.
    needs = sorted((node.mem_gb * 1024 for node in nodes), reverse=True)
    _print_line(
        f"\nMemory: at least {needs[0]:.0f} MB, and up to {sum(needs[:nprocs]):.0f} MB with --nprocs {nprocs}, "
        f"for about {counted(study.columns.size, study.columns.noun)}.\n{_NOTHING_RAN}"
    )


@contextmanager
def progress(nodes: Iterable[Any]) -> Iterator[Callable[[str, str], None]]:
    """Show the progress of the workflow's `nodes`. Yields the function to call with a node's name and new state.

    A line is printed for each stage that ends. On a terminal, a spinner also names the stages that are running.
    """
    from rich.console import Console
    from rich.text import Text

    totals = Counter(_stage_of(node.name) for node in nodes)
    began: dict[str, float] = {}
    ended: dict[str, int] = {}
    console = Console(file=sys.stdout, highlight=False)
    status = console.status("")

    def on_node(name: str, state: str) -> None:
        """Count a node that has started or ended, and update the progress of its stage."""
        stage = _stage_of(name)
        if stage is None:
            return
        total = totals[stage]
        if state == "start":
            began.setdefault(stage, time.monotonic())
        else:
            ended[stage] = done = ended.get(stage, 0) + 1
            if done == total:
                took = f"{time.monotonic() - began.pop(stage):.1f} s" if stage in began else "cached"
                print(f"  {_STAGES[stage]}: {took}", flush=True)
            elif state == "end" and not console.is_terminal and done % max(1, total // 4) == 0:
                print(f"  {_STAGES[stage]}: {done} of {total}", flush=True)
        counts = {key: f" ({ended.get(key, 0)} of {totals[key]})" if totals[key] > 1 else "" for key in began}
        status.update(Text(", ".join(_STAGES[key] + count for key, count in counts.items())))

    with status:
        yield on_node


def _print_sentences(title: str, summary: list[str], table: str) -> None:
    """Print the headline of a `summary`, and its first sentences. The `table` has the others."""
    headline, *sentences = summary
    _print_line(f"{title:<10}{headline}")
    for sentence in sentences[:_MOST_FINDINGS]:
        _print_line(f"  {sentence}")
    if len(sentences) > _MOST_FINDINGS:
        _print_line(f"  The other {len(sentences) - _MOST_FINDINGS:,} are in {table}.")


def show_results(record: dict[str, Any], plan: Plan | StoredPlan) -> None:
    """Print the warnings and the findings. `record` is the content of the provenance file."""
    fit = record["fit"]
    noun = record["columns"]["noun"]
    for message in (Message(**stored) for stored in record["messages"]):
        if message.text not in plan.notices:  # those were shown with the plan
            _print_line(f"{message.severity.capitalize() + ':':<10}{message.text}")
    if record["overview"]:
        _print_line(
            f"Overview: adjusted p-values. * marks p < {plan.questions.alpha:g}; r correlates the covariate with its "
            "cross-validated prediction."
        )
        _print_table(record["overview"], indent=2)
    if record["findings"]:
        _print_sentences("Findings:", record["findings"], derivatives.FINDINGS)
        _print_line("Exploratory, within each map:")
    for name, counts in record["significant_voxels"].items():
        found = [
            f"network {index} ({counted(count, noun)})" for index, count in enumerate(counts, 1) if count
        ]
        _print_line(f"  {name} at q < {plan.questions.alpha:g}: {', '.join(found) or 'nothing'}")
    if record["deviations"]:
        _print_sentences("People:", record["deviations"], derivatives.DEVIATIONS)
    if not fit["iterations"]:
        outcome = "needed no iterations"
    elif fit["converged"]:
        outcome = f"converged in {counted(fit['iterations'], 'iteration')}"
    else:
        outcome = f"did not converge in {counted(fit['iterations'], 'iteration')}"
    _print_line(
        f"The fit of {counted(fit['n_components'], 'network')} in {counted(fit['n_voxels'], noun)} {outcome}."
    )


def show_replication(record: dict[str, Any], plan: Plan) -> None:
    """Print which claims have replicated. `record` is the content of the provenance file."""
    show_notices(notice for notice in record["notices"] if notice not in plan.notices)
    _print_sentences("Claims:", record["replication"], derivatives.REPLICATION)


def show_folder(output_dir: Path, report_failures: list[str] | None) -> None:
    """Print where the results are, and which parts of the report could not be made. None means no report."""
    _print_line(f"Results:  {output_dir}")
    if report_failures is not None:
        for failure in report_failures:
            _print_line(f"Warning:  {failure}")
        _print_line(f"Report:   {output_dir / derivatives.REPORT}")
