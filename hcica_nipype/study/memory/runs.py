"""The estimator's input: paths, images or arrays, with a table of covariates."""

import os
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence, Sized
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hcica_nipype.design.units import split_unit
from hcica_nipype.errors import InputError
from hcica_nipype.files import brief_list
from hcica_nipype.preprocess.confounds import Denoising
from hcica_nipype.preprocess.denoising import CUSTOM
from hcica_nipype.runs import Run, Subject
from hcica_nipype.spaces.kinds import find_space, is_image, is_of_parcels, join_hemispheres, names_parcels
from hcica_nipype.spaces.space import Anatomy, Space
from hcica_nipype.study.companions import Companions
from hcica_nipype.study.entities import entities_of
from hcica_nipype.study.loading import LoadedRun, load_run
from hcica_nipype.study.pairing import Claim, check_pairing, check_unmixed, subject_claims
from hcica_nipype.study.records import RunRecord
from hcica_nipype.tables.ids import ID_COLUMNS, SESSION_COLUMNS, bare_id, loose

IN_ORDER = "Put the subjects, confounds and rows in one order, or give dicts with the ids as keys."


@dataclass(frozen=True)
class GivenRun:
    data: Any
    confounds: Any
    is_among_named: bool = False
    """Whether the study has DataFrames that name their parcels."""

    @property
    def is_table(self) -> bool:
        """Whether it is an array or a DataFrame whose parcels are to be matched, as a file's are."""
        return not self.is_image and (self.is_among_named or names_parcels(self.data))

    @property
    def is_path(self) -> bool:
        return isinstance(self.data, str | os.PathLike)

    @property
    def is_image(self) -> bool:
        return self.is_path or is_image(self.data)

    @property
    def file_name(self) -> str | None:
        if self.is_path:
            return os.fspath(self.data)
        image = self.data[0] if isinstance(self.data, tuple) else self.data
        return image.get_filename() if self.is_image else None


def _label(name: object) -> str:
    return str(name).removeprefix("sub-")


def _as_list(runs: Any) -> list[Any]:
    return join_hemispheres(runs) if isinstance(runs, list | tuple) else [runs]


def _index_ids(index: pd.Index) -> list[str] | None:
    """An index's ids; None if it may only number the rows."""
    for level in range(index.nlevels):
        if str(index.names[level]).casefold() in ID_COLUMNS:
            return list(map(str, index.get_level_values(level)))
    return list(index) if all(isinstance(name, str) for name in index) else None


def _row_ids(table: pd.DataFrame) -> list[str] | None:
    """Whom the rows describe, if the table says so."""
    columns = {str(name).strip().casefold(): column for name, column in table.items()}
    for name in ID_COLUMNS:
        if name in columns and columns[name].is_unique:
            return list(map(str, columns[name]))
    return _index_ids(table.index)


def _check_sessions(labels: Sequence[str], index: pd.Index, what: str) -> None:
    """Refuse a pandas column whose index has the visits' sessions in another order."""
    sessions = [loose(split_unit(label)[1]) for label in labels]
    for level, level_name in enumerate(str(name).strip().casefold() for name in index.names):
        values = list(map(str, index.get_level_values(level)))
        of_labels = [split_unit(value)[1] for value in values]
        if level_name in ID_COLUMNS and not all(of_labels):
            continue
        own = [loose(bare_id(value, "ses")) for value in (of_labels if all(of_labels) else values)]
        are_sessions = level_name in SESSION_COLUMNS or all(of_labels) or set(own) == set(sessions)
        wrong = [
            f"{what}[{key!r}] is paired with sub-{label}"
            for key, claimed, label, session in zip(index, own, labels, sessions, strict=False)
            if are_sessions and session and claimed != session and claimed in sessions
        ]
        if wrong:
            raise InputError(f"The names disagree with the pairing: {brief_list(wrong, 3)}. {IN_ORDER}")


def _check_order(
    runs: Mapping[str, list[GivenRun]], table: pd.DataFrame, subjects: Any, confounds: Any
) -> list[str]:
    """Compare the names of files, and the ids that index a pandas column, with those of the rows."""
    named = isinstance(subjects, Mapping)
    files = subject_claims([[run.file_name for run in own] for own in runs.values()])
    if not named:
        check_unmixed(files)
    claims = [files]
    ids = _row_ids(table)
    for what, given in (("subjects", subjects), ("confounds", confounds)):
        if named or not isinstance(given, pd.Series):
            continue
        _check_sessions(list(runs), given.index, what)
        if own := _index_ids(given.index):
            own = own[: len(runs)]
            claims.append([Claim(place, f"{what}[{name!r}]", name) for place, name in enumerate(own)])
            ids = ids or own
    # Keys are the user's word on whose runs these are, and bare numbers may be those of the rows.
    refuse = not named and ids is not None
    if ids is None:
        numbered_rows = table.index.equals(pd.RangeIndex(len(table)))
        ids = [] if numbered_rows else list(map(str, table.index))
        names = {claim.name.lstrip("0") for claim in files}
        claims = [files] if names == {name.lstrip("0") for name in ids} else []
    notices = [notice for own in claims for notice in check_pairing(ids, own, IN_ORDER, refuse=refuse)]
    if not named and isinstance(confounds, Sized) and len(confounds) > len(runs):
        notices.append(
            f"There are confounds for {len(confounds)} subjects, of which the first {len(runs)} are used. "
            "Check that they are these subjects'."
        )
    return notices


def by_subject(
    subjects: Any, covariates: Any, confounds: Any
) -> tuple[dict[str, list[GivenRun]], pd.DataFrame, list[str]]:
    """Each subject's runs by its label, the covariates with a row for each in the same order, and notices."""
    if isinstance(subjects, str | os.PathLike) or is_image(subjects):
        raise InputError("Give a list with a run, or a list of runs, for each subject.")
    if isinstance(covariates, str | os.PathLike):
        raise InputError(
            f"{covariates}: the estimator takes a DataFrame. Read the table first, or use the command."
        )
    named = isinstance(subjects, Mapping)
    as_given = subjects, confounds
    # By position from here on: a pandas column would be looked up by its own index.
    subjects, confounds = (
        one if one is None or isinstance(one, Mapping) else list(one) for one in (subjects, confounds)
    )
    keys: list[Any] = list(subjects if named else range(len(subjects)))
    table = pd.DataFrame(index=keys) if covariates is None else pd.DataFrame(covariates)
    ids = table.get("participant_id", table.index)
    if not named and "participant_id" not in table and pd.api.types.is_integer_dtype(ids):
        ids = range(1, len(table) + 1)  # row numbers name nobody
    rows = [_label(name) for name in ids]
    labels = [_label(key) for key in keys] if named else rows
    if len(set(rows)) < len(rows) or len(set(labels)) < len(labels):
        raise InputError("A subject is named twice. Give one row, and one list of runs, for each subject.")
    if len(labels) != len(keys):
        raise InputError(
            f"There are {len(keys)} subjects but {len(rows)} rows of covariates. Give one row for each."
        )
    if absent := sorted(set(labels) - set(rows)):
        raise InputError(
            f"The covariates have no row for {', '.join(absent)}. Name the rows in participant_id."
        )
    runs = {}
    for label, key in zip(labels, keys, strict=True):
        data = _as_list(subjects[key])
        try:
            nuisance = [None] * len(data) if confounds is None else _as_list(confounds[key])
            runs[label] = [GivenRun(*pair) for pair in zip(data, nuisance, strict=True)]
        except (LookupError, TypeError, ValueError):
            raise InputError(
                f"The confounds of sub-{label} do not match its runs. Give one array a run."
            ) from None
    table = table.iloc[[rows.index(label) for label in labels]]
    return runs, table, _check_order(runs, table, *as_given)


def marked_for_matching(runs: Mapping[str, list[GivenRun]]) -> dict[str, list[GivenRun]]:
    """If any DataFrame names its parcels, all arrays and DataFrames are to be matched with those."""
    has_names = any(names_parcels(run.data) for own in runs.values() for run in own)
    return {label: [replace(run, is_among_named=has_names) for run in own] for label, own in runs.items()}


def _is_read_by(space: Space | None, run: GivenRun) -> bool:
    """Otherwise its columns are the space's, by position."""
    return run.is_image or (run.is_table and is_of_parcels(space))


@contextmanager
def _naming_subject(label: str, run: GivenRun) -> Iterator[None]:
    """Errors of a run that has no file say whose it is."""
    try:
        yield
    except InputError as error:
        if run.file_name:
            raise
        raise InputError(f"A run of sub-{label}: {error}") from None


def space_of_runs(
    runs: Mapping[str, list[GivenRun]], given: Any, anatomy: Anatomy = Anatomy()
) -> tuple[Space | None, list[str]]:
    """The space to read through, and notices. Arrays need none, unless they come with a mask or an atlas."""
    all_runs = [run for own in runs.values() for run in own]
    are_described = [run.is_image or run.is_table for run in all_runs]
    if given is None and not any(are_described) and not anatomy.atlas:
        if anatomy.surfaces:
            raise InputError(
                "Arrays do not say which vertices they have. Give their mask beside the surfaces."
            )
        return None, []
    subjects = [
        Subject(label, tuple(Run(Path(run.data) if run.is_path else run.data) for run in own))
        for label, own in runs.items()
    ]
    anatomy = replace(anatomy, name=entities_of(all_runs[0].file_name or "").get("space"))
    mixed = InputError(
        "Some runs are images and some are arrays. Give the mask that the arrays were read with."
    )
    if given is None and any(are_described) and not all(are_described):
        raise mixed
    # The columns of an array are the mask's voxels, so the mask must then stay on its grid.
    follows_runs = given is None or all(run.is_image for run in all_runs)
    space, notices = find_space(subjects if follows_runs else [], given, anatomy)
    if not follows_runs and all(_is_read_by(space, run) for run in all_runs):
        space, notices = find_space(subjects, given, anatomy)
    if given is None and any(are_described) and not all(_is_read_by(space, run) for run in all_runs):
        raise mixed
    findings = defaultdict(list)
    for label, own in runs.items():
        for run in (run for run in own if _is_read_by(space, run)):
            with _naming_subject(label, run):
                for finding in space.reading_findings(run.data):
                    findings[finding].append(run.file_name or f"a run of sub-{label}")
    return space, notices + [f"{brief_list(names, 2)}: {finding}." for finding, names in findings.items()]


def denoising_of(runs: Mapping[str, list[GivenRun]]) -> str:
    """What the fit records as its ``denoise``."""
    return CUSTOM if any(run.confounds is not None for own in runs.values() for run in own) else "none"


def _with_confounds(run: LoadedRun, confounds: Any, label: str) -> LoadedRun:
    """The run with its regressors, and their names in its record."""
    unusable = InputError(f"The confounds of sub-{label} need {len(run.series)} rows of finite numbers.")
    try:
        regressors = np.column_stack([np.asarray(confounds, float)])
    except (TypeError, ValueError):
        raise unusable from None
    if len(regressors) != len(run.series) or not np.isfinite(regressors).all():
        raise unusable
    numbered = [f"confound_{number:02}" for number in range(1, regressors.shape[1] + 1)]
    names = list(map(str, getattr(confounds, "columns", numbered)))
    return replace(run, record=replace(run.record, regressors=names), regressors=regressors)


def _in_order_of(first: pd.DataFrame, frame: pd.DataFrame, label: str) -> pd.DataFrame:
    """For DataFrames whose columns stand for voxels, which have no names to be matched with."""
    if frame.columns.equals(first.columns):
        return frame
    if not frame.columns.is_unique or set(frame.columns) != set(first.columns):
        raise InputError(
            f"A run of sub-{label} has other columns than the first DataFrame. Give all the same columns."
        )
    return frame[first.columns]


def loaded_runs(
    runs: Mapping[str, list[GivenRun]], space: Space | None, dtype: np.dtype
) -> Iterator[tuple[str, list[LoadedRun]]]:
    """Read one subject at a time. The caller's arrays are left as they are."""
    columns = np.argsort(space.public_order) if space else None
    width = space.size if space else np.shape(next(iter(runs.values()))[0].data)[-1]
    frames = [run.data for own in runs.values() for run in own if names_parcels(run.data)]

    def load(label: str, run: GivenRun) -> LoadedRun:
        if space and run.file_name:
            named = Companions().complete(Run(Path(run.file_name).absolute()), strict=False)
            loaded = load_run(named, space, Denoising(), image=None if run.is_path else run.data)
        elif space and _is_read_by(space, run):
            with _naming_subject(label, run):
                data = space.read_series(run.data)
            loaded = LoadedRun(data.series, RunRecord(len(data.series)), baseline=data.baseline)
        else:
            is_frame = frames and isinstance(run.data, pd.DataFrame)
            series = np.asarray(_in_order_of(frames[0], run.data, label) if is_frame else run.data)
            if series.ndim != 2 or series.shape[1] != width:
                raise InputError(
                    f"A run of sub-{label} has shape {series.shape}. Give (volumes, {width} voxels)."
                )
            if columns is not None:
                series = series.take(columns, axis=1)
            first = np.nan_to_num(series[0], posinf=0, neginf=0)
            with np.errstate(invalid="ignore"):
                changes = np.subtract(series, first, dtype=np.result_type(series, dtype), order="C")
            loaded = LoadedRun(changes, RunRecord(len(series)), baseline=first)
        loaded = replace(loaded, series=loaded.series.astype(dtype, copy=False))
        return loaded if run.confounds is None else _with_confounds(loaded, run.confounds, label)

    return ((label, [load(label, run) for run in own]) for label, own in runs.items())
