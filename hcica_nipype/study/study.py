"""A study: its subjects, their runs and the design, all checked before any heavy work."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

from hcica_nipype.design.design import Design
from hcica_nipype.design.units import Unit
from hcica_nipype.errors import InputError, Problems
from hcica_nipype.files import absolute
from hcica_nipype.preprocess.denoising import DEFAULT_STRATEGY, Denoising
from hcica_nipype.runs import NO_COVARIATES, Exclusion
from hcica_nipype.settings import Cleaning, Questions, Selection
from hcica_nipype.spaces.survey import SpaceEstimate
from hcica_nipype.study.checks import UnusableRuns, check_runs
from hcica_nipype.study.covariates import (
    Model,
    Records,
    all_columns,
    formula_of,
    motion_records,
    participant_records,
)
from hcica_nipype.study.protocols import protocol_notices
from hcica_nipype.study.sources import Found
from hcica_nipype.study.sources.bids import find_in_folder, participants_file, session_records
from hcica_nipype.study.sources.table import find_in_table
from hcica_nipype.study.units import units_and_design
from hcica_nipype.tables.ids import ID_COLUMNS
from hcica_nipype.tables.table import read_table

MAX_ALIKE = 5
"""How many problems of one kind are spelt out."""


@dataclass(frozen=True, kw_only=True)
class Study(Found):
    """What was found, once it has been checked. `subjects` are then the design's units: subjects, or their visits."""

    kind: Literal["fmriprep", "table"]
    source: Path
    design: Design
    denoising: Denoising
    volumes: dict[Path, int]
    """For each BOLD file."""
    outlook: SpaceEstimate

    @property
    def tables(self) -> tuple[Path, ...]:
        """The study and covariate tables that were read."""
        return tuple(dict.fromkeys(records.table.path for records in self.records))

    @property
    def n_voxels(self) -> int:
        """An estimate of the mask's size, for planning memory."""
        return self.outlook.space.size


def load_study(
    source: str | Path,
    formula: str,
    selection: Selection,
    cleaning: Cleaning,
    n_components: int | None,
    questions: Questions,
) -> Study:
    """Find and check the runs and covariates of a folder or a study table, and build the design.

    The runs and the design are also checked against the `cleaning`, the number of networks and the `questions` of the
    analysis to come. One `InputError` has every problem that was found.
    """
    source = absolute(source)
    labels = tuple(map(str, selection.participant_labels))
    selection = replace(selection, participant_labels=labels, sessions=tuple(map(str, selection.sessions)))
    model = Model(formula, selection.adjust_for, selection.drop_missing, questions)
    problems = Problems()
    found = Found()
    denoising = Denoising()
    with problems.collect():
        if source.is_dir():
            found = find_in_folder(source, selection)
        else:
            found = find_in_table(source, selection, model.whole, problems)
    with problems.collect():
        default = "none" if found.is_ready else DEFAULT_STRATEGY
        denoising = Denoising.parse(default if cleaning.denoise is None else cleaning.denoise)
    anatomy = replace(found.anatomy, surfaces=tuple(str(absolute(path)) for path in selection.surfaces))
    earlier_problems = list(problems.found)
    while True:  # leaving out a run can change the visits and the design, so all is then done again
        problems.found = list(earlier_problems)
        notices = list(found.notices)
        # If there is no design, the runs of all subjects are still checked.
        units: Sequence[Unit] = found.subjects
        with problems.collect():
            sources = _tables(source, found, selection.covariates, model.whole, problems, notices)
            if sources or units:
                units, design = units_and_design(units, sources, model, notices)
        try:
            with problems.collect():
                if units := [unit for unit in units if unit.runs]:
                    checked = check_runs(
                        units,
                        denoising=denoising,
                        mask=selection.mask and absolute(selection.mask),
                        n_components=n_components,
                        dummy_scans=cleaning._dummy_count,
                        anatomy=anatomy,
                    )
            break
        except UnusableRuns as unusable:
            found = _leaving_out(found, unusable.runs)
    if problems.found:
        raise InputError(*_capped(problems.found))

    used = {run.bold for unit in units for run in unit.runs}
    without_covariates = [
        Exclusion(subject.label, str(run.bold), NO_COVARIATES)
        for subject in found.subjects
        for run in subject.runs
        if run.bold not in used
    ]
    protocols = protocol_notices(
        checked.subjects, checked.volumes, checked.findings, design, all_columns(sources)
    )
    return Study(
        kind="fmriprep" if source.is_dir() else "table",
        source=source,
        subjects=checked.subjects,
        design=design,
        records=sources,
        task=found.task,
        space=found.space,
        denoising=denoising,
        volumes=checked.volumes,
        outlook=checked.outlook,
        notices=tuple(dict.fromkeys([*notices, *design.notices, *checked.notices, *protocols])),
        is_ready=found.is_ready,
        anatomy=replace(anatomy, surfaces=checked.outlook.space.surface_files, folder=None),
        exclusions=(*found.exclusions, *without_covariates),
        pipelines=found.pipelines,
    )


def _leaving_out(found: Found, runs: Mapping[Path, tuple[str, str]]) -> Found:
    owners = {run.bold: subject.label for subject in found.subjects for run in subject.runs}
    losses = [Exclusion(owners[path], str(path), reason) for path, (_, reason) in runs.items()]
    return replace(
        found,
        subjects=tuple(
            Unit(one.subject, tuple(run for run in one.runs if run.bold not in runs))
            for one in found.subjects
        ),
        exclusions=(*found.exclusions, *losses),
        notices=(*found.notices, *_capped([notice for notice, _ in runs.values()])),
    )


def _tables(
    source: Path, found: Found, given: str | Path | None, formula: str, problems: Problems, notices: list[str]
) -> list[Records]:
    """Read the tables of covariates. One that is `given` overrules the others, and sessions overrule participants."""
    own = found.records
    path = None if given is None else absolute(given)
    if source.is_dir() and (path or not re.fullmatch(r"\s*~?\s*1\s*", formula)):
        path = path or participants_file(source)
        # The faults of tables that are overruled need not stop the analysis.
        own = session_records(source, path, found.subjects, Problems() if given else problems)
        if not path:
            try:
                formula_of(formula, [*own, motion_records((), problems)], has_sessions=True)
            except InputError:
                raise InputError(
                    f"There is no participants.tsv in or around {source}. Give a table with --covariates."
                ) from None
    if not path:
        return own
    records = participant_records(read_table(path, ID_COLUMNS), found.subjects, found.labels, notices)
    return [records, *own] if given else [*own, records]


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
