"""A study: its subjects, their runs and the design, all checked before any heavy work."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Literal

from hcica_nipype.design.design import Design
from hcica_nipype.design.formula import whole_formula
from hcica_nipype.design.question_checks import check_questions
from hcica_nipype.design.words import listing, matches
from hcica_nipype.errors import InputError, Problems
from hcica_nipype.model.questions import check_blocks, list_questions
from hcica_nipype.preprocess.denoising import DEFAULT_STRATEGY, Denoising
from hcica_nipype.runs import NO_COVARIATES, Exclusion, Subject
from hcica_nipype.spaces.space import Anatomy
from hcica_nipype.spaces.survey import Outlook
from hcica_nipype.study.checks import UnusableRuns, check_runs
from hcica_nipype.study.covariates import (
    MEAN_FD,
    Records,
    all_columns,
    formula_of,
    motion_records,
    participant_records,
    pooled_row_notices,
    session_records,
    study_design,
)
from hcica_nipype.study.finding import Found, find_in_folder, find_in_table
from hcica_nipype.study.folder.description import pipelines, raw_datasets
from hcica_nipype.study.folder.discovery import pooling_notices
from hcica_nipype.study.protocols import protocol_notices
from hcica_nipype.study.selection import Wanted
from hcica_nipype.study.visits import as_visits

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
    outlook: Outlook
    notices: tuple[str, ...]
    is_ready: bool
    """Whether the runs are neither denoised nor smoothed by default."""
    anatomy: Anatomy
    """With the meshes that were found."""
    exclusions: tuple[Exclusion, ...]
    pipelines: list[dict[str, str]]
    """Those that the folder names."""

    @property
    def n_voxels(self) -> int:
        """An estimate of the mask's size, for planning memory."""
        return self.outlook.space.size


@dataclass(frozen=True)
class _Model:
    """What is asked of the covariates."""

    formula: str
    covariates: str | Path | None
    drop_missing: bool
    adjust_for: str | None
    contrasts: Mapping[str, str]
    subgroups: Mapping[str, str]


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
    exclude: Sequence[str] = (),
    filter: Sequence[str] = (),
    surfaces: Sequence[str | Path] = (),
    atlas: str | Path | None = None,
    dummy_scans: int | None = None,
) -> Study:
    """Find and check a study's runs and covariates, and build its design.

    Parameters
    ----------
    source
        An fMRIPrep or XCP-D folder, or a study table.
    formula
        The covariates, as in ``"group + age"``; ``"1"`` for networks alone.
    covariates
        A table with a row a subject. By default the study table itself, or a participants.tsv in or around
        the fMRIPrep folder.
    participant_labels, task, sessions, space, exclude, filter, atlas
        Which runs to take.
    mask, surfaces, n_components, dummy_scans
        As in the analysis to come; the runs are checked against them.
    denoise
        By default the default strategy for an fMRIPrep folder, and ``"none"`` for all else.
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
    wanted = Wanted(
        list(map(str, participant_labels)),
        list(map(str, sessions)),
        task,
        space,
        str(atlas) if atlas else None,
        bool(surfaces),
        _words(exclude),
        _words(filter),
    )
    model = _Model(formula, covariates, drop_missing, adjust_for, contrasts or {}, subgroups or {})
    problems = Problems()
    found = Found()
    denoising = Denoising()
    with problems.collect():
        if source.is_dir():
            found = find_in_folder(source, wanted)
        else:
            found = find_in_table(source, wanted, whole_formula(formula, adjust_for), problems)
    with problems.collect():
        default = "none" if found.is_ready else DEFAULT_STRATEGY
        denoising = Denoising.parse(default if denoise is None else denoise)
    anatomy = replace(found.anatomy, surfaces=tuple(map(os.path.abspath, surfaces)))
    check = partial(
        check_runs,
        denoising=denoising,
        mask=None if mask is None else Path(mask).absolute(),
        n_components=n_components,
        dummy_scans=dummy_scans,
        anatomy=anatomy,
    )
    earlier_problems = list(problems.found)
    checked = None
    while True:  # leaving out a run can change the visits and the design, so all is then done again
        problems.found = list(earlier_problems)
        notices = list(found.notices)
        subjects, design, sources = _units_and_design(source, found, model, problems, notices)
        try:
            with problems.collect():
                checked = check(subjects) if subjects else None
            break
        except UnusableRuns as unusable:
            found = _leaving_out(found, unusable.runs)
    if problems.found:
        raise InputError(*_capped(problems.found))
    assert design and checked  # noqa: PT018  (each is absent only after a problem)

    used = {run.bold for subject in subjects for run in subject.runs}
    without_covariates = [
        Exclusion(subject.label, str(run.bold), NO_COVARIATES)
        for subject in found.subjects
        for run in subject.runs
        if run.bold not in used
    ]
    if source.is_dir():
        notices += pooling_notices(subjects)
    notices += [
        *design.notices,
        *checked.notices,
        *protocol_notices(checked.subjects, checked.volumes, design, all_columns(sources)),
    ]
    return Study(
        kind="fmriprep" if source.is_dir() else "table",
        source=source,
        subjects=tuple(checked.subjects),
        design=design,
        tables=tuple(dict.fromkeys(records.table.path for records in sources if records.table.rows)),
        task=found.task,
        space=found.space,
        denoising=denoising,
        volumes=checked.volumes,
        outlook=checked.outlook,
        notices=tuple(dict.fromkeys(notices)),
        is_ready=found.is_ready,
        anatomy=replace(anatomy, surfaces=checked.outlook.space.surface_files, folder=None),
        exclusions=(*found.exclusions, *without_covariates),
        pipelines=pipelines(source) if source.is_dir() else [],
    )


def _words(items: Sequence[str]) -> Sequence[str]:
    return items.split() if isinstance(items, str) else items


def _leaving_out(found: Found, runs: Mapping[Path, tuple[str, str]]) -> Found:
    owners = {run.bold: subject.label for subject in found.subjects for run in subject.runs}
    losses = [Exclusion(owners[path], str(path), reason) for path, (_, reason) in runs.items()]
    notices = _capped([notice for notice, _ in runs.values()])
    return replace(
        found.without(set(runs)), exclusions=(*found.exclusions, *losses), notices=(*found.notices, *notices)
    )


def _units_and_design(
    source: Path, found: Found, model: _Model, problems: Problems, notices: list[str]
) -> tuple[tuple[Subject, ...], Design | None, list[Records]]:
    """The subjects or visits whose runs are to be checked, their design, and the tables that it came from."""
    subjects = found.subjects
    sources = found.records
    covariates = model.covariates
    whole = whole_formula(model.formula, model.adjust_for)
    design = None
    with problems.collect():
        motion = [motion_records((), problems)] if re.search(rf"\b{MEAN_FD}\b", whole, re.IGNORECASE) else []
        main = _main_table(source, covariates, whole, subjects, motion)
        if source.is_dir() and (covariates is not None or not _networks_only(whole)):
            # A table given by name overrules the sessions' tables, so their faults need not stop it.
            faults = problems if covariates is None else Problems()
            sources = session_records(
                [*_datasets(source), *([main.parent] if main else [])], subjects, faults
            )
        pooled = []
        if main:
            records = participant_records(main, subjects, found.labels, notices)
            pooled = pooled_row_notices(records, subjects)
            subjects = _with_rows(subjects, records, model.drop_missing, problems, notices)
            sources = [*sources, records] if covariates is None else [records, *sources]
        if matches(MEAN_FD, all_columns(sources)):
            motion = []
        if subjects:
            if visits := as_visits(whole, subjects, [*sources, *motion], notices):
                subjects = visits[0]
                sources = visits[1][: len(sources)]
            else:
                notices += pooled
            if motion:
                faults = Problems()
                sources = [*sources, motion_records(subjects, faults)]
                if not model.drop_missing or not sources[-1].rows:
                    faults.raise_any()
            design = _design(subjects, sources, model, bool(visits), problems, notices)
        elif found.subjects and model.drop_missing:
            problems.add(f"{sources[0].table.path}: no id matches a subject with images. Check the ids.")
        elif sources:
            formula_of(whole, [*sources, *motion], has_sessions=True)

    if model.drop_missing and design:
        subjects = tuple(subject for subject in subjects if subject.label in design.units)
    # Without --drop-missing, the runs of those who have no row are checked too.
    present = subjects if model.drop_missing or not problems.found else found.subjects
    return tuple(one for one in present if one.runs), design, sources


def _design(
    subjects: Sequence[Subject],
    sources: Sequence[Records],
    model: _Model,
    has_visits: bool,
    problems: Problems,
    notices: list[str],
) -> Design:
    design = study_design(
        model.formula,
        [subject.label for subject in subjects],
        sources,
        drop_missing=model.drop_missing,
        notices=notices,
        adjust_for=model.adjust_for,
        has_visits=has_visits,
        questions=[*model.contrasts.values(), *model.subgroups.values()],
    )
    check_questions(design, model.contrasts, model.subgroups, problems, notices)
    if model.contrasts and not problems.found:
        notices += check_blocks(design, list_questions(design, model.contrasts)[-len(model.contrasts) :])
    return design


def _networks_only(formula: str) -> bool:
    return re.fullmatch(r"\s*~?\s*1\s*", formula) is not None


def _datasets(folder: Path) -> list[Path]:
    """Where the subjects' tables may be: the fMRIPrep folder, or the raw dataset in or around it."""
    return list(dict.fromkeys([folder, *raw_datasets(folder), *raw_datasets(folder.resolve())]))


def _main_table(
    source: Path,
    given: str | Path | None,
    formula: str,
    subjects: Sequence[Subject],
    others: Sequence[Records],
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
        formula_of(
            formula, [*session_records(_datasets(source), subjects, Problems()), *others], has_sessions=True
        )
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
