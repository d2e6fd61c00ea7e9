"""A study: its subjects, their runs and the design, all checked before any heavy work."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from hcica_nipype.design.design import Design
from hcica_nipype.design.formula import whole_formula
from hcica_nipype.design.question_checks import check_questions
from hcica_nipype.design.words import listing
from hcica_nipype.errors import InputError, Problems
from hcica_nipype.model.questions import check_blocks, list_questions
from hcica_nipype.preprocess.denoising import DEFAULT_STRATEGY, Denoising
from hcica_nipype.runs import Subject
from hcica_nipype.study.bids import raw_datasets
from hcica_nipype.study.checks import check_runs
from hcica_nipype.study.covariates import (
    Records,
    formula_of,
    participant_records,
    pooled_row_notices,
    session_records,
    study_design,
)
from hcica_nipype.study.fmriprep import find_runs, pooling_notices
from hcica_nipype.study.study_table import list_entries, select_entries, table_subjects
from hcica_nipype.study.visits import as_visits
from hcica_nipype.tables.ids import ID_COLUMNS
from hcica_nipype.tables.table import read_table

MAX_ALIKE = 5
"""How many problems of one kind are spelt out."""


@dataclass(frozen=True)
class Study:
    """What `load_study` found. `subjects` are sorted by label, in the order of the design's rows.

    If the design has visits, each of the `subjects` is one visit, with a label such as ``01_ses-pre``.
    """

    kind: Literal["fmriprep", "table"]
    source: Path
    subjects: tuple[Subject, ...]
    design: Design
    tables: tuple[Path, ...]
    """The study and covariate tables that were read."""
    task: str | None
    space: str | None
    denoising: Denoising
    volumes: dict[Path, int]
    """For each BOLD file."""
    n_voxels: int
    """An estimate of the mask's size, for planning memory."""
    grid_voxels: int
    notices: tuple[str, ...]


@dataclass
class _Found:
    """The runs of an input, and the tables that it has of its own, the most specific first."""

    subjects: tuple[Subject, ...] = ()
    labels: set[str] = field(default_factory=set)
    """Of all subjects with images, selected or not."""
    task: str | None = None
    space: str | None = None
    records: list[Records] = field(default_factory=list)


def load_study(
    source: str | Path,
    formula: str,
    *,
    covariates: str | Path | None = None,
    participant_labels: Sequence[str] = (),
    task: str | None = None,
    sessions: Sequence[str] = (),
    space: str | None = None,
    mask: str | Path | None = None,
    denoise: str | None = None,
    n_components: int | None = None,
    drop_missing: bool = False,
    adjust_for: str | None = None,
    contrasts: Mapping[str, str] | None = None,
    subgroups: Mapping[str, str] | None = None,
) -> Study:
    """Find and check a study's runs and covariates, and build its design.

    Parameters
    ----------
    source
        An fMRIPrep derivatives folder or a study table.
    formula
        The covariates, as in ``"group + age"``; ``"1"`` for networks alone.
    covariates
        A table with a row a subject. By default the study table itself, or a participants.tsv in or around
        the fMRIPrep folder.
    participant_labels, task, sessions, space
        Which runs to take.
    mask, n_components
        As in the analysis to come; the runs are checked against them.
    denoise
        By default the default strategy for an fMRIPrep folder, and ``"none"`` for a table.
    drop_missing
        Leave out subjects without a row or without a value that the formula needs, rather than refuse them.
    adjust_for
        Further terms, which are fitted but not tested.
    contrasts, subgroups
        Names and texts of further questions, which are only checked.

    Raises
    ------
    InputError
        With every problem that was found.
    """
    source = Path(source).absolute()
    kind: Literal["fmriprep", "table"] = "fmriprep" if source.is_dir() else "table"
    problems = Problems()
    found = _Found()
    notices: list[str] = []
    denoising = design = checked = None
    with problems.collect():
        default = DEFAULT_STRATEGY if kind == "fmriprep" else "none"
        denoising = Denoising.parse(default if denoise is None else denoise)
    with problems.collect():
        if kind == "fmriprep":
            found = _find_in_folder(source, participant_labels, sessions, task, space, notices)
        else:
            found = _find_in_table(source, participant_labels, sessions, task, space, problems, notices)

    subjects = found.subjects
    sources = found.records
    whole = whole_formula(formula, adjust_for)
    with problems.collect():
        main = _main_table(source, covariates, whole, subjects)
        if kind == "fmriprep" and (covariates is not None or not _networks_only(whole)):
            # A table given by name overrules the sessions' tables, so their faults need not stop it.
            faults = problems if covariates is None else Problems()
            sources = session_records(
                [*_datasets(source), *([main.parent] if main else [])], subjects, faults
            )
        pooled = []
        if main:
            records = participant_records(main, subjects, found.labels, notices)
            pooled = pooled_row_notices(records, subjects)
            subjects = _with_rows(subjects, records, drop_missing, problems, notices)
            sources = [*sources, records] if covariates is None else [records, *sources]
        if subjects:
            if visits := as_visits(whole, subjects, sources, notices):
                subjects, sources = visits
            else:
                notices += pooled
            design = study_design(
                formula,
                [subject.label for subject in subjects],
                sources,
                drop_missing=drop_missing,
                notices=notices,
                adjust_for=adjust_for,
                has_visits=bool(visits),
            )
            check_questions(design, contrasts or {}, subgroups or {}, problems, notices)
            if contrasts and not problems.found:
                notices += check_blocks(design, list_questions(design, contrasts)[-len(contrasts) :])
        elif found.subjects and drop_missing:
            problems.add(f"{sources[0].table.path}: no id matches a subject with images. Check the ids.")
        elif sources:
            formula_of(whole, sources, has_sessions=True)

    if drop_missing and design:
        subjects = tuple(subject for subject in subjects if subject.label in design.units)
    # Without --drop-missing, the runs of those who have no row are checked too.
    present = tuple(
        one for one in (subjects if drop_missing or not problems.found else found.subjects) if one.runs
    )
    if kind == "fmriprep":
        notices += pooling_notices(present)
    with problems.collect():
        if present:
            checked = check_runs(
                present,
                denoising=denoising or Denoising.parse("none"),
                mask=None if mask is None else Path(mask).absolute(),
                n_components=n_components,
            )
    if problems.found:
        raise InputError(*_capped(problems.found))
    assert design and denoising and checked  # noqa: PT018  (each is absent only after a problem)
    return Study(
        kind=kind,
        source=source,
        subjects=tuple(checked.subjects),
        design=design,
        tables=tuple(dict.fromkeys(records.table.path for records in sources)),
        task=found.task,
        space=found.space,
        denoising=denoising,
        volumes=checked.volumes,
        n_voxels=checked.n_voxels,
        grid_voxels=checked.grid_voxels,
        notices=tuple(dict.fromkeys([*notices, *design.notices, *checked.notices])),
    )


def _find_in_folder(
    folder: Path,
    labels: Sequence[str],
    sessions: Sequence[str],
    task: str | None,
    space: str | None,
    notices: list[str],
) -> _Found:
    found = find_runs(folder, participant_labels=labels, task=task, sessions=sessions, space=space)
    notices += found.notices
    subjects = tuple(sorted(found.subjects, key=lambda subject: subject.label))
    everyone = {path.name[4:] for path in folder.glob("sub-*") if path.is_dir()}
    return _Found(subjects, everyone | {subject.label for subject in subjects}, found.task, found.space)


def _find_in_table(
    path: Path,
    labels: Sequence[str],
    sessions: Sequence[str],
    task: str | None,
    space: str | None,
    problems: Problems,
    notices: list[str],
) -> _Found:
    table = read_table(path, ID_COLUMNS)
    everything = list_entries(table, notices)
    entries = select_entries(everything, labels, sessions, task, space)
    records = Records(table, {})
    for entry in entries:
        records.rows.setdefault(entry.label, []).append(entry.row)
    shared = {}
    for key in ("task", "space"):
        values = {entry.entities.get(key) for entry in entries}
        if len(named := sorted(filter(None, values))) > 1:
            notices.append(
                f"{path} mixes {key}s {listing(named)}. Choose one with --{key} unless that is meant."
            )
        shared[key] = values.pop() if len(values) == 1 else None
    subjects, images = table_subjects(table, entries, problems)
    records.images.update(images)
    return _Found(subjects, {entry.label for entry in everything}, shared["task"], shared["space"], [records])


def _networks_only(formula: str) -> bool:
    return re.fullmatch(r"\s*~?\s*1\s*", formula) is not None


def _datasets(folder: Path) -> list[Path]:
    """Where the subjects' tables may be: the fMRIPrep folder, or the raw dataset in or around it."""
    return list(dict.fromkeys([folder, *raw_datasets(folder), *raw_datasets(folder.resolve())]))


def _main_table(
    source: Path, given: str | Path | None, formula: str, subjects: Sequence[Subject]
) -> Path | None:
    """The table of covariates that was `given`, or else a folder's own, if the formula needs it."""
    if given is not None:
        return Path(given).absolute()
    if not source.is_dir() or _networks_only(formula):
        return None
    for dataset in _datasets(source):
        if os.path.lexists(path := dataset / "participants.tsv"):
            return path
    try:
        formula_of(formula, session_records(_datasets(source), subjects, Problems()), has_sessions=True)
    except InputError:
        raise InputError(
            f"There is no participants.tsv in or around {source}. Give a table with --covariates."
        ) from None
    return None


def _with_rows(
    subjects: tuple[Subject, ...],
    records: Records,
    drop_missing: bool,
    problems: Problems,
    notices: list[str],
) -> tuple[Subject, ...]:
    if absent := [f"sub-{subject.label}" for subject in subjects if subject.label not in records.rows]:
        gap = f"{records.table.path} has no row for the images of {listing(absent, 12)}."
        if drop_missing:
            notices.append(f"{gap} They are dropped.")
        else:
            problems.add(f"{gap} Add the rows, or pass --drop-missing to leave these subjects out.")
    return tuple(subject for subject in subjects if subject.label in records.rows)


def _capped(problems: Sequence[str]) -> list[str]:
    """Problems that end with the same remedy are of one kind. A fault of every row must not bury the others."""
    kinds: dict[str, list[str]] = {}
    for problem in problems:
        kinds.setdefault(problem.rpartition(". ")[2], []).append(problem)
    shown = []
    for alike in kinds.values():
        shown += alike[:MAX_ALIKE]
        if len(alike) > MAX_ALIKE:
            shown[-1] += f" ({len(alike) - MAX_ALIKE} more like this.)"
    return shown
