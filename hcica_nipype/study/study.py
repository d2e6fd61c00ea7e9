"""Load a study: find its subjects and runs, build its design, and check everything before the analysis starts."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal, cast

from hcica_nipype.design.design import Design, intercept_only
from hcica_nipype.design.units import Unit, all_runs
from hcica_nipype.design.words import grouped
from hcica_nipype.errors import InputError, Problems
from hcica_nipype.files import absolute
from hcica_nipype.outputs.derivatives import reduced_files_in
from hcica_nipype.preprocess.denoising import DEFAULT_STRATEGY, Denoising
from hcica_nipype.results.recipe import named_in
from hcica_nipype.runs import NO_COVARIATES, Exclusion
from hcica_nipype.settings import Cleaning, Questions, Selection
from hcica_nipype.spaces.space import Anatomy, Space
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
from hcica_nipype.study.entities import entities_of
from hcica_nipype.study.given_confounds import strategy_of, with_denoising
from hcica_nipype.study.given_data import survey_given
from hcica_nipype.study.given_runs import GivenStudy, runs_of
from hcica_nipype.study.objects import as_mask
from hcica_nipype.study.protocols import protocol_notices
from hcica_nipype.study.sources import FoundRuns
from hcica_nipype.study.sources.bids import find_in_folder, participants_file, read_session_tables
from hcica_nipype.study.sources.memory import read_given
from hcica_nipype.study.sources.reduced import ReducedStudy, check_reduced, find_reduced
from hcica_nipype.study.sources.table import find_in_table, mixture_notices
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

    kind: Literal["fmriprep", "table", "python"]
    source: Path | GivenStudy
    design: Design
    denoising: Denoising
    mask: Any
    """The user's mask, as a path or an image, or None."""
    volumes: dict[Path, int]
    """The number of volumes in each BOLD file."""
    reading_notes: dict[Path, list[str]]
    """The notes on what is changed or assumed when each BOLD file is read."""
    space_estimate: SpaceEstimate | None
    """An estimate of the analysis mask, made before the data are read. Arrays without a mask have none."""
    reduced: ReducedStudy | None = None
    """The subjects' reduced files, if they take the place of the images."""

    @property
    def tables(self) -> tuple[Path, ...]:
        """Return the paths of the study table and the covariate tables that were read."""
        return tuple(dict.fromkeys(records.table.path for records in self.records))

    @property
    def columns(self) -> Space | None:
        """Return an estimate of the voxels, vertices or parcels to analyse, or None for arrays without a mask."""
        return self.space_estimate.space if self.space_estimate else None


def load_study(
    source: str | Path | GivenStudy,
    formula: str | None,
    selection: Selection,
    cleaning: Cleaning,
    n_components: int | None,
    questions: Questions,
) -> Study:
    """Find and check the runs and covariates of a folder, a study table or Python objects, and build the design.

    The runs and the design are also checked against the `cleaning` settings, the number of networks, and the
    contrasts and subgroups in `questions`. All problems that are found are raised together in one `InputError`.
    Without a `formula`, a folder's or table's covariates are not read.
    """
    source = source if isinstance(source, GivenStudy) else absolute(source)
    labels = tuple(map(str, selection.participant_labels))
    selection = replace(selection, participant_labels=labels, sessions=tuple(map(str, selection.sessions)))
    model = ModelSpec(formula or "", selection.adjust_for, selection.drop_missing, questions, selection.site)
    problems = Problems()
    found = FoundRuns()
    denoising = Denoising()
    mask: Any = selection.mask and absolute(selection.mask)
    tables: list[MatchedTable] = []
    reduced = None
    if isinstance(source, GivenStudy):
        # These runs come paired with their rows, so the design is built at once.
        found, design, mask = _given(source, formula, selection, cleaning)
    elif reduced_files_in(source):
        found, reduced = find_reduced(source, selection, cleaning)
        cleaning = reduced.cleaning
    else:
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
            if isinstance(source, Path) and formula is None:
                design = intercept_only([unit.label for unit in units])
            elif isinstance(source, Path):
                tables = _tables(source, found, selection.covariates, model.whole, problems, notices)
                if reduced and reduced.kind == "table" and selection.covariates:  # it adds to the study table
                    tables += _tables(source, found, None, model.whole, problems, notices)
                if tables or units:
                    units, design = units_and_design(units, tables, model, notices)
        try:
            with problems.collect():
                units = [unit for unit in units if unit.runs]
                if units and reduced:
                    checked = check_reduced(reduced, units, mask, anatomy)
                elif units:
                    checked = check_runs(
                        units,
                        denoising=denoising,
                        mask=mask,
                        n_components=n_components,
                        dummy_scans=cleaning._dummy_count,
                        anatomy=anatomy,
                        survey_given=None if isinstance(source, Path) else partial(survey_given, mask=mask),
                    )
            break
        except UnusableRuns as unusable:
            found = _leaving_out(found, unusable.runs)
    if problems.found:
        raise InputError(*_capped(problems.found))

    used = {run.bold for run in all_runs(units)}
    without_covariates = [
        Exclusion(subject.label, str(run.bold), NO_COVARIATES)
        for subject in found.subjects
        for run in subject.runs
        if run.bold not in used
    ]
    columns = all_columns(tables) if tables else design.covariates
    protocols = protocol_notices(checked, design, columns)
    meshes = checked.space_estimate.space.surface_files if checked.space_estimate else ()
    kind: Any = "python" if isinstance(source, GivenStudy) else "fmriprep" if source.is_dir() else "table"
    return Study(
        kind=cast(Any, reduced.kind) if reduced else kind,
        reduced=reduced,
        reading_notes=checked.reading_notes,
        mask=mask,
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
        anatomy=replace(anatomy, surfaces=meshes, folder=None),
        exclusions=(*found.exclusions, *without_covariates),
        pipelines=found.pipelines,
    )


def _given(
    given: GivenStudy, formula: str | None, selection: Selection, cleaning: Cleaning
) -> tuple[FoundRuns, Design, Any]:
    """Return the runs that were passed to the estimator with their confounds, their design, and their mask."""
    units, design, notices = read_given(
        given.subjects, given.covariates, given.confounds, formula, selection.adjust_for, selection.site
    )
    units = with_denoising(units, cleaning)
    runs = runs_of(units)
    if strategy_of(cleaning).active and any(run.regressors is not None for run in runs):
        raise InputError(
            f"--denoise is {cleaning.denoise}, but the confounds are regressors themselves. Give whole tables of "
            "confounds, as paths or DataFrames, for a strategy to choose from; or leave --denoise out."
        )
    notices += mixture_notices(str(given), {run.bold: entities_of(run.bold) for run in runs if run.file_name})
    mask = as_mask(given.mask, [run.data for run in runs], notices)
    space, task = (named_in((run.file_name for run in runs), entity) for entity in ("space", "task"))
    anatomy = Anatomy(atlas=str(absolute(selection.atlas)) if selection.atlas else None, name=space)
    found = FoundRuns(tuple(units), task=task, space=space, anatomy=anatomy, notices=tuple(notices))
    return found, design, mask


def _leaving_out(found: FoundRuns, runs: Mapping[Path, tuple[str, str]]) -> FoundRuns:
    """Return the study's runs without the unusable ones, and record a notice and an exclusion for each of those."""
    owners = {run.bold: subject.label for subject in found.subjects for run in subject.runs}
    exclusions = tuple(Exclusion(owners[path], str(path), reason) for path, (_, reason) in runs.items())
    subjects = (unit.with_runs(run for run in unit.runs if run.bold not in runs) for unit in found.subjects)
    notices = (*found.notices, *_capped([notice for notice, _ in runs.values()]))
    return replace(found, subjects=tuple(subjects), exclusions=found.exclusions + exclusions, notices=notices)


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
            # Without participants.tsv, the formula may still use the sessions' tables and the mean motion.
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
    shown = []
    for alike in grouped(problems, lambda problem: problem.rpartition(". ")[2]).values():
        shown += alike[:MAX_ALIKE]
        if len(alike) > MAX_ALIKE:
            shown[-1] += f" ({len(alike) - MAX_ALIKE} more like this.)"
    return shown
