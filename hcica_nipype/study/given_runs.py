"""Describe the runs that the estimator is given: paths, images, arrays or DataFrames."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from hcica_nipype.design.units import Unit, all_runs
from hcica_nipype.errors import InputError
from hcica_nipype.files import absolute
from hcica_nipype.runs import Run
from hcica_nipype.spaces.kinds import (
    is_image,
    join_hemispheres,
)
from hcica_nipype.study.companions import Companions
from hcica_nipype.study.objects import as_run, is_path


@dataclass(frozen=True)
class GivenStudy:
    """This class holds what was passed to the estimator in place of a folder or a study table."""

    subjects: Any
    covariates: Any
    confounds: Any
    mask: Any

    def __post_init__(self) -> None:
        # A dataset that nilearn has fetched is such a mapping.
        if isinstance(self.subjects, Mapping) and "func" in self.subjects:
            kind = type(self.subjects).__name__
            raise InputError(
                f"subjects is a {kind} that holds a whole dataset. Give its func, the list of its runs."
            )
        if is_path(self.confounds) or not isinstance(self.confounds, Iterable | None):
            kind = type(self.confounds).__name__
            raise InputError(f"confounds is a single {kind}. Give a list, like subjects.")

    def __str__(self) -> str:
        return "subjects"


@dataclass(frozen=True)
class GivenRun(Run):
    """This class describes a run that was passed to the estimator as a path, an image, an array or a DataFrame.

    If the run has no file, `bold` is only a name for messages.
    """

    data: Any = field(default=None, compare=False)
    given: int = field(default=0, compare=False)
    """The id of the object that was passed, which `data` may be a conversion of."""

    @property
    def identity(self) -> Path | int:
        """Return a key that is equal for two runs only if they are the same file or the same Python object."""
        return self.bold if self.is_path else self.given

    @property
    def source(self) -> Any:
        """Return what the run is read from: its file's absolute path, or the object in memory."""
        return self.bold if self.is_path else self.data

    @property
    def is_path(self) -> bool:
        """Return whether the run was given as the path of a file."""
        return is_path(self.data)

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
        name = Path(f"run {number} of {owner}")
        run = GivenRun(
            name, line=place, data=as_run(name, run_data), regressors=run_regressors, given=id(run_data)
        )
        if file := run.file_name:
            run = companions.complete(replace(run, bold=absolute(file)), strict=False)
        found.append(run)
    return tuple(found)


def runs_of(units: Iterable[Unit]) -> list[GivenRun]:
    """Return the runs of all these subjects or visits that were passed to the estimator, as one flat list."""
    return [run for run in all_runs(units) if isinstance(run, GivenRun)]


def file_names(units: Sequence[Unit]) -> list[list[str | None]]:
    """Return the paths of the runs of each subject or visit, with None for a run that has no file."""
    return [[run.file_name for run in runs_of([unit])] for unit in units]
