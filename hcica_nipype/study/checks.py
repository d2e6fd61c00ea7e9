"""Everything that can be checked of the runs before any heavy work."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from hcica_nipype.errors import InputError, Problems
from hcica_nipype.files import brief_list, open_input
from hcica_nipype.preprocess.confounds import Denoising, load_confounds
from hcica_nipype.runs import Run, Subject
from hcica_nipype.settings import Fitting
from hcica_nipype.spaces.kinds import survey_runs
from hcica_nipype.spaces.space import RunHeader

_FEWEST_NETWORKS = 2


@dataclass(frozen=True)
class Checked:
    subjects: tuple[Subject, ...]
    """With each run's repetition time from its header, where the sidecar gave none."""
    volumes: dict[Path, int]
    """By BOLD file, before any are dropped."""
    n_voxels: int
    """The mask's size; an estimate if the data will decide it."""
    grid_voxels: int
    notices: list[str]


def check_runs(
    subjects: Sequence[Subject],
    *,
    denoising: Denoising,
    mask: str | os.PathLike[str] | None = None,
    n_components: int | None = None,
) -> Checked:
    """Check headers, masks and confounds, and raise one `InputError` with all the problems found.

    Of a BOLD file only the first volumes are read, unless it looks cut or like a copy of another.
    """
    problems = Problems()
    notices: list[str] = []
    needed = _FEWEST_NETWORKS
    if n_components is not None:
        with problems.collect():
            Fitting(n_components=n_components)
            needed = n_components
    if not subjects:
        problems.add("There are no subjects to analyse. Check the input and the selection.")
    survey = survey_runs(subjects, problems)
    headers = survey.headers
    notices += _default_time_notices(subjects, headers, denoising)
    subjects = tuple(
        replace(subject, runs=tuple(_timed(run, headers.get(run.bold)) for run in subject.runs))
        for subject in subjects
    )
    for subject in subjects:
        _check_volumes(subject, headers, denoising, needed, problems, notices)

    n_voxels = survey.check_mask(mask, needed, notices)
    problems.raise_any()
    notices += survey.header_notices(subjects)
    volumes = {path: header.n_volumes for path, header in headers.items()}
    return Checked(subjects, volumes, n_voxels, survey.grid.size, notices)


def _default_time_notices(
    subjects: Sequence[Subject], headers: Mapping[Path, RunHeader], denoising: Denoising
) -> list[str]:
    """Many tools write 1 s into a header when they know no better."""
    runs = [run for subject in subjects for run in subject.runs if run.bold in headers]
    doubtful = [
        run.bold
        for run in runs
        if (run.repetition_time, headers[run.bold].repetition_time) == (None, 1)
        and (denoising.active or run.events)
    ]
    notice = (
        f"{brief_list(doubtful, 2)}: the header's repetition time, 1 s, is used, but may be a default. "
        "If it is wrong, give RepetitionTime in a JSON sidecar."
    )
    return [notice] if doubtful else []


def _timed(run: Run, header: RunHeader | None) -> Run:
    if header is None or run.repetition_time is not None:
        return run
    return replace(run, repetition_time=header.repetition_time)


def _check_volumes(
    subject: Subject,
    headers: Mapping[Path, RunHeader],
    denoising: Denoising,
    n_networks: int,
    problems: Problems,
    notices: list[str],
) -> None:
    """Check the confounds, and that cleaning leaves the pooled runs more dimensions than networks."""
    remedy = "Leave it out, or choose a lighter --denoise" if denoising.active else "Leave it out"
    left = []
    for run in subject.runs:
        with problems.collect():
            if run.bold not in headers:
                if denoising.active and run.confounds is not None:
                    open_input(run.confounds).close()
                continue
            n_volumes = headers[run.bold].n_volumes
            nuisance = load_confounds(run, denoising, n_volumes)
            notices += nuisance.notices
            kept = int(nuisance.keep.sum())
            free = max(0, kept - 1 - _rank(nuisance.regressors[nuisance.keep]))
            finding = (
                f"{run.bold}: too few volumes: {kept} of {n_volumes} are kept, which leaves {free} degrees "
                f"of freedom after the mean and {len(nuisance.names)} regressors"
            )
            if free < 2:
                raise InputError(f"{finding}. {remedy}.")
            left.append((free, finding))
    if len(left) < len(subject.runs):
        return
    total = sum(free for free, _ in left)
    for free, finding in left:
        if total <= n_networks:
            problems.add(
                f"{finding}; sub-{subject.label} has {total} in all, and {n_networks} networks need "
                f"{n_networks + 1}. {remedy}, or ask for fewer networks."
            )
        elif free <= n_networks:
            notices.append(f"{finding}. It is used, pooled with the other runs of sub-{subject.label}.")


def _rank(regressors: np.ndarray) -> int:
    """Beside an intercept, and whatever the columns' units."""
    if not regressors.size:
        return 0
    varying = regressors[:, np.ptp(regressors, axis=0) > 0]
    centred = varying - varying.mean(axis=0)
    return int(np.linalg.matrix_rank(centred / np.linalg.norm(centred, axis=0))) if varying.size else 0
