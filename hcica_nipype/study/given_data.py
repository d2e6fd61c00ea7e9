"""Check and read the data of the runs that the estimator is given: paths, images, arrays or DataFrames."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hcica_nipype.design.units import Unit
from hcica_nipype.errors import InputError, Problems
from hcica_nipype.results.recipe import Recipe
from hcica_nipype.runs import Run
from hcica_nipype.spaces.kinds import (
    check_is_series,
    count_maps,
    find_space,
    is_of_parcels,
    lists_columns,
    names_parcels,
    seem_transposed,
    stored_repetition_time,
    survey_runs,
)
from hcica_nipype.spaces.space import Anatomy, RunData, Space
from hcica_nipype.spaces.survey import SpaceEstimate, Survey
from hcica_nipype.study.given_confounds import strategy_of
from hcica_nipype.study.given_runs import GivenRun, runs_of
from hcica_nipype.study.loading import LoadedRun, with_confounds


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
) -> tuple[Space | None, list[str]]:
    """Work out the analysis space (the voxels, grayordinates or parcels) of the runs passed to the estimator.

    `given` is the user's mask, or None. Return the space and notices.
    The space is None for plain arrays that come without a mask or an atlas.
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
        return None, []
    subjects = [Unit(unit.label, tuple(Run(run.source) for run in runs_of([unit]))) for unit in units]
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
    return space, notices


def reading_notes(units: Sequence[Unit], space: Space | None) -> dict[Path, list[str]]:
    """Return the notes on what is changed or assumed when each run is read into the `space`, such as resampling."""
    runs = runs_of(units)
    are_matched = any(names_parcels(run.data) for run in runs)
    notes: dict[Path, list[str]] = {run.bold: [] for run in runs}
    for run in runs:
        if space and _is_read_by(space, run, are_matched):
            with _naming(run):
                notes[run.bold] = space.reading_notes(run.data)
    return notes


class _Header(NamedTuple):
    """This class holds what a header would say about a run that is in memory."""

    n_volumes: int
    repetition_time: None = None


class GivenSurvey(Survey):
    """This survey checks runs of which some or all are in memory. Its estimate of the mask is the final one."""

    def __init__(self, subjects: Sequence[Unit], problems: Problems, anatomy: Anatomy, mask: Any) -> None:
        super().__init__(subjects, problems)
        space, self._notices = space_of_runs(subjects, mask, anatomy)
        self._notes = reading_notes(subjects, space)
        self._space = space
        runs = runs_of(subjects)
        are_matched = any(names_parcels(run.data) for run in runs)
        self.headers: dict[Path, _Header] = {}
        for run in runs:
            with problems.collect(), _naming(run):
                if not (space and _is_read_by(space, run, are_matched)):
                    self.headers[run.bold] = _Header(len(_checked_array(run.data)))
                elif not lists_columns(run.data):
                    self.headers[run.bold] = _Header(count_maps(run.data))
                else:  # a table may have to be turned round
                    self.headers[run.bold] = _Header(len(space.read_run(run.source).series))
        if space is None and not problems.found and seem_transposed([run.data for run in runs]):
            self._notices.append(
                "The arrays seem to have a row for each voxel or region: the correlations between their rows are "
                "alike in all runs, and those between their columns are not. They are fitted as they are. If their "
                "columns are the volumes, the results mean nothing: give their transposes, as (volumes, voxels)."
            )

    def estimate_space(self, mask: Any, notices: list[str]) -> SpaceEstimate | None:
        notices += self._notices
        return SpaceEstimate(self._space, self._space.size) if self._space else None

    def reading_notes(self, path: Path) -> list[str]:
        return list(self._notes[path])

    def _digest(self, path: Path) -> bytes:
        return bytes(path)  # copies among runs in memory are found when the subjects are joined


def survey_given(subjects: Sequence[Unit], problems: Problems, anatomy: Anatomy, mask: Any) -> Survey:
    """Check the runs that were passed to the estimator. If all are files, they get the command's own survey."""
    runs = runs_of(subjects)
    if not all(run.is_path for run in runs):
        return GivenSurvey(subjects, problems, anatomy, mask)
    # scikit-learn resamples subjects with replacement, so a file may come twice. That gets a notice later.
    first = {run.bold: run for run in reversed(runs)}
    once = [unit.with_runs(run for run in unit.runs if first[run.bold] is run) for unit in subjects]
    return survey_runs(once, problems, anatomy)


def column_names(units: Sequence[Unit], space: Space | None) -> list[str] | None:
    """Return the column names of the first DataFrame among the runs, unless the `space` names the columns itself."""
    frames = [run.data for run in runs_of(units) if isinstance(run.data, pd.DataFrame)]
    return list(map(str, frames[0].columns)) if frames and not is_of_parcels(space) else None


def _in_order_of(columns: Sequence[str], frame: pd.DataFrame) -> pd.DataFrame:
    """Put a DataFrame's columns into the order of the fit's `columns`, and refuse other ones.

    If either are only numbered from 0, and the others are not those numbers, the columns are matched by position.
    """
    names = list(map(str, frame.columns))
    if len(set(names)) == len(names) and set(names) == set(columns):
        return frame.set_axis(names, axis=1)[list(columns)]
    if names != list(columns) and list(map(str, range(len(names)))) not in (names, list(columns)):
        raise InputError("has other columns than the first DataFrame of the fit. Give all the same columns.")
    return frame


def _checked_array(values: Any) -> NDArray:
    """Return a run that was given as an array or a DataFrame as an array of numbers (volumes, voxels)."""
    try:
        series = values.to_numpy(na_value=np.nan) if isinstance(values, pd.DataFrame) else values
        series = series if series.dtype.kind == "f" else series.astype(float)
    except (TypeError, ValueError):
        raise InputError("has values that are not numbers. Give only the time series.") from None
    if series.ndim != 2 or not series.size:
        raise InputError(f"has shape {series.shape}. Give (volumes, voxels), or an image.")
    return series


def _read_array(values: Any, space: Space | None, kept: NDArray, dtype: np.dtype) -> RunData:
    """Copy a (volumes, voxels) array into the analysis's voxel order, and subtract its first volume.

    `kept` marks those of its columns that are analysed. With a mask, the array may also have only those. The first
    volume is kept as the baseline. Subtracting it prevents a large mean from using up the precision of float32.
    """
    series = _checked_array(values)
    if series.shape[1] == len(kept):
        series = series if kept.all() else series.compress(kept, axis=1)
    elif not space or series.shape[1] != space.size:
        raise InputError(f"has shape {series.shape}. Give (volumes, {len(kept)} voxels).")
    check_is_series("the array", series)
    if space:
        series = series.take(np.argsort(space.public_order), axis=1)
    first = np.nan_to_num(series[0], posinf=0, neginf=0)
    with np.errstate(invalid="ignore"):
        return RunData(np.subtract(series, first, dtype=np.result_type(series, dtype), order="C"), first)


def loaded_runs(
    units: Sequence[Unit], space: Space | None, recipe: Recipe, dtype: np.dtype
) -> Iterator[tuple[str, list[LoadedRun]]]:
    """Yield the label and the runs of one subject or visit at a time, read and given their confounds by a `recipe`.

    The caller's arrays are not changed.
    """
    runs = runs_of(units)
    if space is None and any(run.is_image for run in runs):
        raise InputError("This model was fitted to arrays without a mask. Give arrays with the same columns.")
    are_matched = any(names_parcels(run.data) for run in runs)
    columns = recipe.columns or column_names(units, space)
    kept = recipe.kept_inputs
    if kept is None:
        kept = np.ones(space.size if space else np.shape(runs[0].data)[-1], bool)
    denoising = strategy_of(recipe.cleaning)

    def load(run: GivenRun) -> LoadedRun:
        """Read one run's data, and attach its confounds and its record."""
        with _naming(run):
            if space and _is_read_by(space, run, are_matched):
                data = space.read_run(run.source)
            elif columns and isinstance(run.data, pd.DataFrame):
                data = _read_array(_in_order_of(columns, run.data), space, kept, dtype)
            else:
                data = _read_array(run.data, space, kept, dtype)
        if run.is_path and not run.repetition_time:
            run = replace(run, repetition_time=stored_repetition_time(run.bold))
        dummy_scans = recipe.cleaning._dummy_count
        loaded = with_confounds(replace(run, entities={}), data, denoising, dummy_scans, is_read=run.is_path)
        return replace(loaded, series=loaded.series.astype(dtype, copy=False))

    return ((unit.label, list(map(load, runs_of([unit])))) for unit in units)
