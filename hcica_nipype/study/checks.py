"""Everything that can be checked of the runs before any heavy work."""

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np

from hcica_nipype.design.units import Unit
from hcica_nipype.errors import Problems
from hcica_nipype.files import brief_list, counted, open_input, plural, without_extension
from hcica_nipype.preprocess.cleaning import free_dimensions
from hcica_nipype.preprocess.confounds import Denoising, Nuisance, is_pattern, load_confounds
from hcica_nipype.runs import TOO_SHORT, Run
from hcica_nipype.spaces.kinds import survey_runs
from hcica_nipype.spaces.space import Anatomy, RunHeader, Space
from hcica_nipype.spaces.survey import SpaceEstimate
from hcica_nipype.study.data_notices import interpolation_notices
from hcica_nipype.study.selection import how_to_exclude, how_to_exclude_unit

_FEWEST_NETWORKS = 2
_MANY_COLUMNS = 5  # widths of a voxel
_FAR_TOO_MANY = 10
_LARGE_SHARE = 0.07  # of the brain's length: 12 mm in an adult


@dataclass(frozen=True)
class Checked:
    subjects: tuple[Unit, ...]
    """With each run's repetition time from its header, where the sidecar gave none."""
    volumes: dict[Path, int]
    """By BOLD file, before any are dropped."""
    findings: dict[Path, list[str]]
    """What reading each file does to it."""
    outlook: SpaceEstimate
    notices: list[str]


class UnusableRuns(Exception):
    """The study must be built again without these runs. Each has a notice and a reason."""

    def __init__(self, runs: dict[Path, tuple[str, str]]) -> None:
        self.runs = runs


def check_runs(
    subjects: Sequence[Unit],
    *,
    denoising: Denoising,
    mask: str | os.PathLike[str] | None = None,
    n_components: int | None = None,
    dummy_scans: int | None = None,
    anatomy: Anatomy = Anatomy(),
) -> Checked:
    """Check headers, masks and confounds, and raise one `InputError` with all the problems found.

    Of a BOLD file only the first volumes are read, unless it looks cut or like a copy of another.
    Raises `UnusableRuns` if some runs cannot serve but their subjects have others.
    """
    problems = Problems()
    notices: list[str] = []
    needed = n_components or _FEWEST_NETWORKS
    survey = survey_runs(subjects, problems, anatomy)
    headers = survey.headers
    notices += _default_time_notices(subjects, headers, denoising)
    subjects = tuple(
        replace(subject, runs=tuple(_timed(run, headers.get(run.bold)) for run in subject.runs))
        for subject in subjects
    )
    nuisances = _nuisances(subjects, headers, denoising, dummy_scans, problems)
    notices += [notice for nuisance in nuisances.values() for notice in nuisance.notices]
    notices += _pattern_notices(nuisances, denoising, problems)
    notices += interpolation_notices(own.n_interpolated for own in nuisances.values())
    _check_volumes(subjects, headers, nuisances, denoising, needed, problems, notices)

    outlook = survey.estimate_space(mask, notices)
    if outlook and outlook.space.size <= needed:
        size = counted(outlook.space.size, outlook.space.noun)
        problems.add(
            f"{mask or 'The runs'}: the mask has {size}, too few for {needed} networks. Give a --mask of the "
            "whole brain."
        )
    problems.raise_any()
    assert outlook
    notices += survey.header_notices(subjects)
    volumes = {path: header.n_volumes for path, header in headers.items()}
    return Checked(
        subjects, volumes, {path: survey.reading_notes(path) for path in headers}, outlook, notices
    )


def smoothing_doubt(space: Space, fwhm: float) -> str | None:
    """If a kernel is many voxels wide and large beside the brain, as a human's is in a rodent."""
    if not fwhm or space.no_geometry or not (spacing := space.spacing):
        return None
    length = float(np.ptp(space.positions, axis=0).max())
    is_large = fwhm > _LARGE_SHARE * length
    if fwhm <= (_MANY_COLUMNS if is_large else _FAR_TOO_MANY) * spacing:
        return None
    return (
        f"Smoothing by {fwhm:g} mm spans {fwhm / spacing:.0f} {plural(space.noun)} of {spacing:.2g} mm, in a brain "
        f"{length:.0f} mm long, and would blur its networks together. Give --fwhm, such as {1.5 * spacing:.2g}."
    )


def _default_time_notices(
    subjects: Sequence[Unit], headers: Mapping[Path, RunHeader], denoising: Denoising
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


def _nuisances(
    subjects: Sequence[Unit],
    headers: Mapping[Path, RunHeader],
    denoising: Denoising,
    dummy_scans: int | None,
    problems: Problems,
) -> dict[Path, Nuisance]:
    """Of the runs whose images and confounds are sound."""
    nuisances = {}
    for run in (run for subject in subjects for run in subject.runs):
        with problems.collect():
            if run.bold not in headers:
                if denoising.active and run.confounds is not None:
                    open_input(run.confounds).close()
            elif headers[run.bold].n_volumes > 1:
                nuisances[run.bold] = load_confounds(run, denoising, headers[run.bold].n_volumes, dummy_scans)
    return nuisances


def _pattern_notices(
    nuisances: Mapping[Path, Nuisance], denoising: Denoising, problems: Problems
) -> list[str]:
    notices = []
    for pattern in filter(is_pattern, denoising.columns):
        without = [
            path
            for path, own in nuisances.items()
            if not any(fnmatchcase(name.strip().lower(), pattern.lower()) for name in own.names)
        ]
        if without and len(without) == len(nuisances):
            problems.add(
                f"--denoise {denoising}: {pattern} matches no column of any run's confounds. Check it."
            )
        elif without:
            notices.append(f"{brief_list(without, 2)}: no column of the confounds matches {pattern}.")
    return notices


def _freedom(run: Run, header: RunHeader, nuisance: Nuisance | None) -> tuple[int, str] | None:
    """The dimensions that cleaning leaves, and that in words. None if the confounds are unsound."""
    if header.n_volumes == 1:
        return 0, f"{run.bold}: is a single 3D volume or map, not a time series"
    if nuisance is None:
        return None
    free = free_dimensions(nuisance.regressors[nuisance.keep])
    return free, (
        f"{run.bold}: too few volumes: {nuisance.keep.sum()} of {header.n_volumes} are kept, which leaves {free} "
        f"degrees of freedom after the mean and {len(nuisance.names)} regressors"
    )


def _check_volumes(
    subjects: Sequence[Unit],
    headers: Mapping[Path, RunHeader],
    nuisances: Mapping[Path, Nuisance],
    denoising: Denoising,
    n_networks: int,
    problems: Problems,
    notices: list[str],
) -> None:
    """Check that cleaning leaves each run some dimensions, and the pooled runs more than there are networks."""
    freedoms = {
        run.bold: found
        for subject in subjects
        for run in subject.runs
        if run.bold in headers and (found := _freedom(run, headers[run.bold], nuisances.get(run.bold)))
    }
    short = {path for path, (free, _) in freedoms.items() if free < 2}
    with_others = {one.subject for one in subjects if any(run.bold not in short for run in one.runs)}
    stems = Counter(without_extension(run.bold.name) for subject in subjects for run in subject.runs)
    unusable: dict[Path, tuple[str, str]] = {}
    for subject in subjects:
        person = subject.subject
        left = {run.bold: freedoms[run.bold] for run in subject.runs if run.bold in freedoms}
        total = sum(free for free, _ in left.values())
        lighter = ", or choose a lighter --denoise" * denoising.active
        remedy = f"Leave it out with {how_to_exclude_unit(subject, stems)}{lighter}"
        for path, (free, finding) in left.items():
            if path in short and person in with_others:
                unusable[path] = f"{finding}. It is left out, as sub-{person} has other runs.", TOO_SHORT
            elif path in short:
                problems.add(f"{finding}. {remedy if path in nuisances else 'Give the run as one 4D image'}.")
            elif total <= n_networks and len(left) == len(subject.runs):
                problems.add(
                    f"{finding}; sub-{subject.label} has {total} in all, and {n_networks} networks need "
                    f"{n_networks + 1}. {remedy}, or ask for fewer networks."
                )
            elif free <= n_networks:
                notices.append(
                    f"{finding}. It is used, pooled with the other runs of sub-{subject.label}; to leave it out, give "
                    f"{how_to_exclude([path], stems)}."
                )
    if unusable:
        raise UnusableRuns(unusable)
