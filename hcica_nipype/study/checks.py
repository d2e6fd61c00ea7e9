"""Check the headers, masks and confounds of all runs before any slow computation starts."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import numpy as np

from hcica_nipype.design.units import Unit, all_runs
from hcica_nipype.errors import Problems
from hcica_nipype.files import brief_list, counted, open_input, plural, without_extension
from hcica_nipype.preprocess.cleaning import free_dimensions
from hcica_nipype.preprocess.confounds import Denoising, Nuisance, is_pattern, regressor_notices
from hcica_nipype.runs import TOO_SHORT, Run
from hcica_nipype.spaces.kinds import survey_runs
from hcica_nipype.spaces.space import Anatomy, RunHeader, Space
from hcica_nipype.spaces.survey import SpaceEstimate, Survey
from hcica_nipype.study.data_notices import interpolation_notices
from hcica_nipype.study.loading import nuisance_of
from hcica_nipype.study.selection import how_to_exclude, how_to_exclude_unit

_FEWEST_NETWORKS = 2
# Smoothing gets a notice if its FWHM exceeds this many voxels, or the smaller number if it also exceeds this
# fraction of the brain's length (12 mm in a human adult).
_MAX_FWHM_VOXELS = 10
_MAX_FWHM_VOXELS_IN_SMALL_BRAIN = 5
_MAX_FWHM_FRACTION = 0.07


@dataclass(frozen=True)
class CheckedRuns:
    """This class holds what was learnt about a study's runs while they were checked."""

    subjects: tuple[Unit, ...]
    """The subjects or visits. A run whose sidecar gives no repetition time now has the one from its header."""
    volumes: dict[Path, int]
    """The number of volumes in each BOLD file, before any are dropped."""
    reading_notes: dict[Path, list[str]]
    """The notes on what will be changed or assumed when each BOLD file is read."""
    space_estimate: SpaceEstimate | None
    """An estimate of the analysis mask, made before the data are read. Arrays without a mask have none."""
    notices: list[str]


class UnusableRuns(Exception):
    """This exception asks the caller to leave out some runs that are too short, and to build the study again.

    `runs` maps each such BOLD file to a notice for the user and to the reason that is recorded for its exclusion.
    """

    def __init__(self, runs: dict[Path, tuple[str, str]]) -> None:
        self.runs = runs


def check_runs(
    subjects: Sequence[Unit],
    *,
    denoising: Denoising,
    mask: Any = None,
    n_components: int | None = None,
    dummy_scans: int | None = None,
    anatomy: Anatomy = Anatomy(),
    survey_given: Callable[[Sequence[Unit], Problems, Anatomy], Survey] | None = None,
) -> CheckedRuns:
    """Check the headers, masks and confounds of all runs, and raise one `InputError` with every problem found.

    Only the first volumes of a BOLD file are read, unless it seems to be truncated or a copy of another file.
    `UnusableRuns` is raised if some runs are too short to use but their subjects have other runs.
    `survey_given` reads the headers of runs that were passed to the estimator.
    """
    problems = Problems()
    notices: list[str] = []
    needed = n_components or _FEWEST_NETWORKS
    survey = (survey_given or survey_runs)(subjects, problems, anatomy)
    headers = survey.headers
    subjects = _with_header_times(subjects, headers, denoising, notices)
    nuisances = {}  # of each run whose image and confounds are valid
    for run in all_runs(subjects):
        with problems.collect():
            if run.bold not in headers:
                # The image is faulty. Report now if its confounds are missing too, so that both can be fixed at
                # once.
                if denoising.active and run.confounds is not None:
                    open_input(run.confounds).close()
            elif headers[run.bold].n_volumes > 1:
                nuisances[run.bold] = nuisance_of(run, denoising, headers[run.bold].n_volumes, dummy_scans)
    notices += [notice for nuisance in nuisances.values() for notice in nuisance.notices]
    notices += _pattern_notices(nuisances, denoising, problems)
    notices += regressor_notices({path: nuisance.names for path, nuisance in nuisances.items()})
    notices += interpolation_notices(nuisance.n_interpolated for nuisance in nuisances.values())
    unusable = _check_volumes(subjects, headers, nuisances, denoising, needed, problems, notices)
    # The estimator's time courses keep a place for every run, so it leaves these out only when it has read them.
    if unusable and not survey_given:
        raise UnusableRuns(unusable)

    space_estimate = survey.estimate_space(mask, notices)
    if space_estimate and space_estimate.space.size <= needed:
        size = counted(space_estimate.space.size, space_estimate.space.noun)
        source = mask if isinstance(mask, str | Path) else "The runs"
        problems.add(
            f"{source}: the mask has {size}, too few for {needed} networks. Give a --mask of the whole brain."
        )
    problems.raise_any()
    notices += survey.header_notices(subjects)
    volumes = {path: header.n_volumes for path, header in headers.items()}
    notes = {path: survey.reading_notes(path) for path in headers}
    return CheckedRuns(subjects, volumes, notes, space_estimate, notices)


def smoothing_notice(space: Space, fwhm: float) -> str | None:
    """Return a notice if the smoothing kernel is far too wide for the brain, and None otherwise.

    This happens, for example, when a FWHM that suits humans is applied to rodent data.
    """
    if not fwhm or space.missing_geometry_reason or not (spacing := space.spacing):
        return None
    length = float(np.ptp(space.positions, axis=0).max())
    is_small_brain = fwhm > _MAX_FWHM_FRACTION * length
    max_voxels = _MAX_FWHM_VOXELS_IN_SMALL_BRAIN if is_small_brain else _MAX_FWHM_VOXELS
    if fwhm <= max_voxels * spacing:
        return None
    return (
        f"Smoothing by {fwhm:g} mm spans {fwhm / spacing:.0f} {plural(space.noun)} of {spacing:.2g} mm, in a brain "
        f"{length:.0f} mm long, and would blur its networks together. Give --fwhm, such as {1.5 * spacing:.2g}."
    )


def _with_header_times(
    subjects: Sequence[Unit], headers: Mapping[Path, RunHeader], denoising: Denoising, notices: list[str]
) -> tuple[Unit, ...]:
    """Give each run that has no repetition time the one from its image header.

    A notice is added if the analysis then relies on exactly 1 s, which many tools write into the header when they do
    not know the real repetition time.
    """
    doubtful = []

    def timed(run: Run) -> Run:
        if run.repetition_time is not None or run.bold not in headers:
            return run
        if headers[run.bold].repetition_time == 1 and (denoising.active or run.events):
            doubtful.append(run.bold)
        return replace(run, repetition_time=headers[run.bold].repetition_time)

    subjects = tuple(subject.with_runs(map(timed, subject.runs)) for subject in subjects)
    if doubtful:
        notices.append(
            f"{brief_list(doubtful, 2)}: the header's repetition time, 1 s, is used, but may be a default. "
            "If it is wrong, give RepetitionTime in a JSON sidecar."
        )
    return subjects


def _pattern_notices(
    nuisances: Mapping[Path, Nuisance], denoising: Denoising, problems: Problems
) -> list[str]:
    """Return a notice for each wildcard pattern in ``--denoise`` that matches no confound in some of the runs.

    A pattern that matches nothing in any run is added to `problems` instead.
    """
    notices = []
    for pattern in filter(is_pattern, denoising.columns):
        without = [
            path
            for path, nuisance in nuisances.items()
            if not any(fnmatchcase(name.strip().lower(), pattern.lower()) for name in nuisance.names)
        ]
        if without and len(without) == len(nuisances):
            problems.add(
                f"--denoise {denoising}: {pattern} matches no column of any run's confounds. Check it."
            )
        elif without:
            notices.append(f"{brief_list(without, 2)}: no column of the confounds matches {pattern}.")
    return notices


def _check_volumes(
    subjects: Sequence[Unit],
    headers: Mapping[Path, RunHeader],
    nuisances: Mapping[Path, Nuisance],
    denoising: Denoising,
    n_networks: int,
    problems: Problems,
    notices: list[str],
) -> dict[Path, tuple[str, str]]:
    """Check that enough volumes remain after denoising to estimate `n_networks` networks.

    Each run needs two degrees of freedom, and each subject or visit needs more in total than there are networks. Return
    the runs that are too short but whose subjects have other runs, as `UnusableRuns` takes them.
    """
    freedoms = {}  # each run's degrees of freedom, with the message to show if they are too few
    for path, header in headers.items():
        if header.n_volumes == 1:
            freedoms[path] = 0, f"{path}: is a single 3D volume or map, not a time series"
        elif nuisance := nuisances.get(path):
            free = free_dimensions(nuisance.regressors[nuisance.keep])
            description = (
                f"{path}: too few volumes: {nuisance.keep.sum()} of {header.n_volumes} are kept, which leaves {free} "
                f"degrees of freedom after the mean and {len(nuisance.names)} regressors"
            )
            freedoms[path] = free, description
    short = {path for path, (free, _) in freedoms.items() if free < 2}
    with_others = {unit.subject for unit in subjects for run in unit.runs if run.bold not in short}
    stems = Counter(without_extension(run.bold.name) for run in all_runs(subjects))
    unusable: dict[Path, tuple[str, str]] = {}
    for subject in subjects:
        person = subject.subject
        unit_freedoms = {run.bold: freedoms[run.bold] for run in subject.runs if run.bold in freedoms}
        total = sum(free for free, _ in unit_freedoms.values())
        remedy = f"Leave it out with {how_to_exclude_unit(subject, stems)}"
        if denoising.active:
            remedy += ", or choose a lighter --denoise"
        for path, (free, description) in unit_freedoms.items():
            if path in short and person in with_others:
                unusable[path] = f"{description}. It is left out, as sub-{person} has other runs.", TOO_SHORT
            elif path in short and path in nuisances:
                problems.add(f"{description}. {remedy}.")
            elif path in short:
                problems.add(f"{description}. Give the run as one 4D image.")
            elif total <= n_networks and len(unit_freedoms) == len(subject.runs):
                problems.add(
                    f"{description}; sub-{subject.label} has {total} in all, and {n_networks} networks need "
                    f"{n_networks + 1}. {remedy}, or ask for fewer networks."
                )
            elif free <= n_networks:
                notices.append(
                    f"{description}. It is used, pooled with the other runs of sub-{subject.label}; to leave it out, "
                    f"give {how_to_exclude([path], stems)}."
                )
    return unusable
