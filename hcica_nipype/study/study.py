"""Load a study: find its subjects and runs, build its design, and check everything before the analysis starts."""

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
    MatchedTable,
    ModelSpec,
    all_columns,
    formula_of,
    match_participants,
    motion_table,
)
from hcica_nipype.study.protocols import protocol_notices
from hcica_nipype.study.sources import FoundRuns
from hcica_nipype.study.sources.bids import find_in_folder, participants_file, read_session_tables
from hcica_nipype.study.sources.table import find_in_table
from hcica_nipype.study.units import units_and_design
from hcica_nipype.tables.ids import ID_COLUMNS
from hcica_nipype.tables.table import read_table

MAX_ALIKE = 5
"""The number of problems of the same kind that are shown. The rest are only counted."""


@dataclass(frozen=True, kw_only=True)
class Study(FoundRuns):
    """A study holds the checked runs, the design and the denoising strategy of an analysis.

    Its `subjects` are the rows of the design, so they are visits if the design has repeated visits.
    """

    kind: Literal["fmriprep", "table"]
    source: Path
    design: Design
    denoising: Denoising
    volumes: dict[Path, int]
    """The number of volumes in each BOLD file."""
    space_estimate: SpaceEstimate
    """An estimate of the analysis mask, made before the data are read."""

    @property
    def tables(self) -> tuple[Path, ...]:
        """Return the paths of the study table and the covariate tables that were read."""
        return tuple(dict.fromkeys(records.table.path for records in self.records))

    @property
    def n_voxels(self) -> int:
        """Return an estimate of the number of voxels in the analysis mask, for planning memory."""
        return self.space_estimate.space.size


def load_study(
    source: str | Path,
    formula: str,
    selection: Selection,
    cleaning: Cleaning,
    n_components: int | None,
    questions: Questions,
) -> Study:
    """Find and check the runs and covariates of a derivatives folder or a study table, and build the design.

    The runs and the design are also checked against the `cleaning` settings, the number of networks, and the
    contrasts and subgroups in `questions`. All problems that are found are raised together in one `InputError`.
    """
    source = absolute(source)
    labels = tuple(map(str, selection.participant_labels))
    selection = replace(selection, participant_labels=labels, sessions=tuple(map(str, selection.sessions)))
    model = ModelSpec(formula, selection.adjust_for, selection.drop_missing, questions, selection.site)
    problems = Problems()
    found = FoundRuns()
    denoising = Denoising()
    with problems.collect():
        if source.is_dir():
            found = find_in_folder(source, selection)
        else:
            found = find_in_table(source, selection, model.whole, problems)
    with problems.collect():
        default = "none" if found.is_denoised else DEFAULT_STRATEGY
        denoising = Denoising.parse(default if cleaning.denoise is None else cleaning.denoise)
    anatomy = replace(found.anatomy, surfaces=tuple(str(absolute(path)) for path in selection.surfaces))
    earlier_problems = list(problems.found)
    while True:  # leaving out a run can change the visits and the design, so all is then done again
        problems.found = list(earlier_problems)
        notices = list(found.notices)
        # If there is no design, the runs of all subjects are still checked.
        units: Sequence[Unit] = found.subjects
        with problems.collect():
            tables = _tables(source, found, selection.covariates, model.whole, problems, notices)
            if tables or units:
                units, design = units_and_design(units, tables, model, notices)
        try:
            with problems.collect():
                units = [unit for unit in units if unit.runs]
                if units:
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
        checked.subjects, checked.volumes, checked.reading_notes, design, all_columns(tables)
    )
    return Study(
        kind="fmriprep" if source.is_dir() else "table",
        source=source,
        subjects=checked.subjects,
        design=design,
        records=tables,
        task=found.task,
        space=found.space,
        denoising=denoising,
        volumes=checked.volumes,
        space_estimate=checked.space_estimate,
        notices=tuple(dict.fromkeys([*notices, *design.notices, *checked.notices, *protocols])),
        is_denoised=found.is_denoised,
        anatomy=replace(anatomy, surfaces=checked.space_estimate.space.surface_files, folder=None),
        exclusions=(*found.exclusions, *without_covariates),
        pipelines=found.pipelines,
    )


def _leaving_out(found: FoundRuns, runs: Mapping[Path, tuple[str, str]]) -> FoundRuns:
    """Return the study's runs without the unusable ones, and record a notice and an exclusion for each of those."""
    owners = {run.bold: subject.label for subject in found.subjects for run in subject.runs}
    exclusions = [Exclusion(owners[path], str(path), reason) for path, (_, reason) in runs.items()]
    return replace(
        found,
        subjects=tuple(
            Unit(subject.subject, tuple(run for run in subject.runs if run.bold not in runs))
            for subject in found.subjects
        ),
        exclusions=(*found.exclusions, *exclusions),
        notices=(*found.notices, *_capped([notice for notice, _ in runs.values()])),
    )


def _tables(
    source: Path,
    found: FoundRuns,
    given: str | Path | None,
    formula: str,
    problems: Problems,
    notices: list[str],
) -> list[MatchedTable]:
    """Read the study's covariate tables, and return them in order of priority.

    A table that is `given` with ``--covariates`` comes first. Otherwise the subjects' ``sessions.tsv`` files have
    priority over ``participants.tsv``.
    """
    study_tables = found.records
    path = None if given is None else absolute(given)
    has_covariates = not re.fullmatch(r"\s*~?\s*1\s*", formula)
    if source.is_dir() and (path or has_covariates):
        path = path or participants_file(source)
        # The faults of tables that are overruled need not stop the analysis.
        study_tables = read_session_tables(source, path, found.subjects, Problems() if given else problems)
        if not path:
            #                 formula_of( Without participants.tsv, the formula may still use the sessions' tables
            # and the mean motion.
            try:
                formula_of(formula, [*study_tables, motion_table((), problems)], has_sessions=True)
            except InputError:
                raise InputError(
                    f"There is no participants.tsv in or around {source}. Give a table with --covariates."
                ) from None
    if not path:
        return study_tables
    participants = match_participants(read_table(path, ID_COLUMNS), found.subjects, found.labels, notices)
    return [participants, *study_tables] if given else [*study_tables, participants]


def _capped(problems: Sequence[str]) -> list[str]:
    """Shorten a list of problems to a few of each kind, so that a fault in every row does not hide the others.

    Problems are of the same kind if they end with the same sentence, which is their remedy.
    """
    kinds: dict[str, list[str]] = {}
    for problem in problems:
        kinds.setdefault(problem.rpartition(". ")[2], []).append(problem)
    shown = []
    for alike in kinds.values():
        shown += alike[:MAX_ALIKE]
        if len(alike) > MAX_ALIKE:
            shown[-1] += f" ({len(alike) - MAX_ALIKE} more like this.)"
    return shown
