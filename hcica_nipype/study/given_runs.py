"""Read the runs that the estimator is given: paths, images, arrays or DataFrames."""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hcica_nipype.design.units import Unit
from hcica_nipype.errors import InputError
from hcica_nipype.files import absolute
from hcica_nipype.preprocess.confounds import Denoising
from hcica_nipype.preprocess.denoising import CUSTOM
from hcica_nipype.runs import Run
from hcica_nipype.spaces.kinds import (
    check_is_series,
    find_space,
    is_image,
    is_of_parcels,
    join_hemispheres,
    names_parcels,
    stored_repetition_time,
)
from hcica_nipype.spaces.space import Anatomy, RunData, Space
from hcica_nipype.spaces.survey import notices_from_notes
from hcica_nipype.study.companions import Companions
from hcica_nipype.study.entities import entities_of
from hcica_nipype.study.loading import LoadedRun, with_confounds


@dataclass(frozen=True)
class GivenRun(Run):
    """This class describes a run that was passed to the estimator as a path, an image, an array or a DataFrame.

    If the run has no file, `bold` is only a name for messages.
    """

    data: Any = field(default=None, compare=False)
    regressors: Any = field(default=None, compare=False)

    @property
    def identity(self) -> Path | int:
        """Return a key that is equal for two runs only if they are the same file or the same Python object."""
        return self.bold if self.is_path else id(self.data)

    @property
    def is_path(self) -> bool:
        """Return whether the run was given as the path of a file."""
        return isinstance(self.data, str | os.PathLike)

    @property
    def is_image(self) -> bool:
        """Return whether the run was given as a path or an image object, and not as an array or a DataFrame."""
        return self.is_path or is_image(self.data)

    @property
    def file_name(self) -> str | None:
        """Return the path of the run's file, or None if the run exists only in memory."""
        if self.is_path:
            return os.fspath(self.data)
        image = self.data[0] if isinstance(self.data, tuple) else self.data
        return image.get_filename() if self.is_image else None


def _as_list(runs: Any) -> list[Any]:
    """Return a subject's run or runs as a list, in which the two hemispheres of a surface run are one item."""
    return join_hemispheres(runs) if isinstance(runs, list | tuple) else [runs]


def given_runs(owner: str, runs: Any, confounds: Any, place: int, companions: Companions) -> tuple[Run, ...]:
    """Make the run records for one subject or visit in the estimator's input, each with its confounds.

    A run that has a file also gets its companion files, such as sidecars. `owner` is the name of the subject or visit
    in messages, and `place` is its position in the input.
    """
    data = _as_list(runs)
    regressors = [None] * len(data) if confounds is None else _as_list(confounds)
    if not data:
        raise InputError(f"{owner} has no runs. Give it one, or leave it out.")
    if len(regressors) != len(data):
        raise InputError(f"The confounds of {owner} do not match its runs. Give one array per run.")
    found: list[Run] = []
    for number, (run_data, run_regressors) in enumerate(zip(data, regressors, strict=True), 1):
        run = GivenRun(Path(f"run {number} of {owner}"), line=place, data=run_data, regressors=run_regressors)
        found.append(_with_companions(run, companions) if run.file_name else run)
    return tuple(found)


def _with_companions(given: GivenRun, companions: Companions) -> Run:
    """Return a run that has a file with its sidecars and other companion files, and its repetition time."""
    run = companions.complete(replace(given, bold=absolute(given.file_name or "")), strict=False)
    if given.is_path and not run.repetition_time:
        with suppress(InputError):  # the fault is reported when the run is read
            return replace(run, repetition_time=stored_repetition_time(run.bold))
    return run


def runs_of(units: Iterable[Unit]) -> list[GivenRun]:
    """Return the runs of all these subjects or visits that were passed to the estimator, as one flat list."""
    return [run for unit in units for run in unit.runs if isinstance(run, GivenRun)]


def file_names(units: Sequence[Unit]) -> list[list[str | None]]:
    """Return the paths of the runs of each subject or visit, with None for a run that has no file."""
    return [[run.file_name for run in runs_of([unit])] for unit in units]


def _is_read_by(space: Space | None, run: GivenRun, are_matched: bool) -> bool:
    """Return whether a run says which voxels or parcels it has, so that they can be matched with the mask's.

    Otherwise the run is a plain array, whose columns are taken to be in the mask's order. `are_matched` says that
    some DataFrame of the study names its parcels.
    """
    return run.is_image or (are_matched and is_of_parcels(space))


@contextmanager
def _naming(run: GivenRun) -> Iterator[None]:
    """Put the run's name before any `InputError` from the block, if the run has no file that the error could name."""
    try:
        yield
    except InputError as error:
        if run.file_name:
            raise
        raise InputError(f"{run.bold}: {error}") from None


def space_of_runs(
    units: Sequence[Unit], given: Any, anatomy: Anatomy = Anatomy()
) -> tuple[Space | None, dict[Path, list[str]], list[str]]:
    """Work out the analysis space (the voxels, grayordinates or parcels) of the runs passed to the estimator.

    `given` is the user's mask, or None. Return the space, notes for each run on what will be changed or assumed when
    it is read, and notices. The space is None for plain arrays that come without a mask or an atlas.
    """
    runs = runs_of(units)
    # If any DataFrame names its parcels, all arrays and DataFrames are matched with those, as files are.
    are_matched = any(names_parcels(run.data) for run in runs)
    are_described = [run.is_image or are_matched for run in runs]
    if given is None and not any(are_described) and not anatomy.atlas:
        if anatomy.surfaces:
            raise InputError(
                "Arrays do not say which vertices they have. Give their mask as well as the surfaces."
            )
        return None, {}, []
    subjects = [
        Unit(unit.label, tuple(Run(Path(run.data) if run.is_path else run.data) for run in runs_of([unit])))
        for unit in units
    ]
    anatomy = replace(anatomy, name=entities_of(runs[0].bold).get("space"))
    mixed_error = InputError(
        "Some runs are images and some are arrays. Give the mask that the arrays were read with."
    )
    if given is None and any(are_described) and not all(are_described):
        raise mixed_error
    # The columns of an array are the mask's voxels, so the mask must then stay on its grid.
    follows_runs = given is None or all(run.is_image for run in runs)
    space, notices = find_space(subjects if follows_runs else [], given, anatomy)
    are_all_read = all(_is_read_by(space, run, are_matched) for run in runs)
    if not follows_runs and are_all_read:
        space, notices = find_space(subjects, given, anatomy)
    if given is None and any(are_described) and not are_all_read:
        raise mixed_error
    reading_notes = {}
    for run in (run for run in runs if _is_read_by(space, run, are_matched)):
        with _naming(run):
            reading_notes[run.bold] = space.reading_notes(run.data)
    return space, reading_notes, notices + notices_from_notes(reading_notes)


def denoising_of(units: Sequence[Unit]) -> str:
    """Return the denoising strategy that the fit records: "custom" if any run came with confounds, else "none"."""
    return CUSTOM if any(run.regressors is not None for run in runs_of(units)) else "none"


def _with_regressors(run: LoadedRun, confounds: Any, label: str) -> LoadedRun:
    """Check the confounds that the user passed for a run, and return the run with them as its regressors."""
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
    """Reorder a DataFrame's columns to match those of the study's first DataFrame, and refuse other columns.

    This is for DataFrames whose columns are voxels, since the mask has no column names to match them with.
    """
    if frame.columns.equals(first.columns):
        return frame
    if not frame.columns.is_unique or set(frame.columns) != set(first.columns):
        raise InputError(
            f"A run of sub-{label} has other columns than the first DataFrame. Give all the same columns."
        )
    return frame[first.columns]


def _read_array(run: GivenRun, values: Any, space: Space | None, width: int, dtype: np.dtype) -> RunData:
    """Copy a (volumes, voxels) array into the analysis's voxel order, and subtract its first volume.

    The first volume is kept as the baseline. Subtracting it prevents a large mean from using up the precision of
    float32.
    """
    series = np.asarray(values)
    if series.ndim != 2 or series.shape[1] != width:
        raise InputError(f"{run.bold}: has shape {series.shape}. Give (volumes, {width} voxels).")
    check_is_series(str(run.bold), series)
    if space:
        series = series.take(np.argsort(space.public_order), axis=1)
    first = np.nan_to_num(series[0], posinf=0, neginf=0)
    with np.errstate(invalid="ignore"):
        return RunData(np.subtract(series, first, dtype=np.result_type(series, dtype), order="C"), first)


def loaded_runs(
    units: Sequence[Unit], space: Space | None, dtype: np.dtype
) -> Iterator[tuple[str, list[LoadedRun]]]:
    """Yield the label and the loaded runs of one subject or visit at a time. The caller's arrays are not changed."""
    runs = runs_of(units)
    if space is None and any(run.is_image for run in runs):
        raise InputError("This model was fitted to arrays without a mask. Give arrays with the same columns.")
    width = space.size if space else np.shape(runs[0].data)[-1]
    frames = [run.data for run in runs if names_parcels(run.data)]

    def load(label: str, run: GivenRun) -> LoadedRun:
        """Read one run's data, and attach its confounds and its record."""
        if space and _is_read_by(space, run, bool(frames)):
            with _naming(run):
                data = space.read_run(run.bold) if run.is_path else space.read_series(run.data)
        else:
            is_frame = frames and isinstance(run.data, pd.DataFrame)
            values = _in_order_of(frames[0], run.data, label) if is_frame else run.data
            data = _read_array(run, values, space, width, dtype)
        loaded = with_confounds(replace(run, entities={}), data, Denoising(), is_read=run.is_path)
        loaded = replace(loaded, series=loaded.series.astype(dtype, copy=False))
        return loaded if run.regressors is None else _with_regressors(loaded, run.regressors, label)

    return ((unit.label, [load(unit.label, run) for run in runs_of([unit])]) for unit in units)
