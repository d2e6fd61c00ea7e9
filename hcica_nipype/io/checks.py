"""Everything that can be checked of the runs before any heavy work."""

import hashlib
import os
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

import numpy as np

from hcica_nipype.errors import InputError, Problems
from hcica_nipype.io import limits
from hcica_nipype.io.confounds import Denoising, load_confounds
from hcica_nipype.io.files import brief_list, open_input
from hcica_nipype.io.grid import Grid, commonest_grid, move_voxels
from hcica_nipype.io.group_mask import brain_from_data, check_fields_of_view, shared_mask, user_mask
from hcica_nipype.io.images import check_is_series
from hcica_nipype.io.mask import Mask
from hcica_nipype.io.nifti import Header, open_nifti
from hcica_nipype.io.runs import Run, Subject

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
            limits.check_networks(n_components)
            needed = n_components
    if not subjects:
        problems.add("There are no subjects to analyse. Check the input and the selection.")
    headers = _read_headers(subjects, problems)
    notices += _default_time_notices(subjects, headers, denoising)
    subjects = tuple(
        replace(subject, runs=tuple(_timed(run, headers.get(run.bold)) for run in subject.runs))
        for subject in subjects
    )
    for subject in subjects:
        _check_volumes(subject, headers, denoising, needed, problems, notices)

    grids = {path: header.grid for path, header in headers.items()}
    sound = [
        replace(subject, runs=runs)
        for subject in subjects
        if (runs := tuple(run for run in subject.runs if run.bold in grids))
    ]
    if not sound:
        if mask is not None:
            with problems.collect():
                Mask.load(mask)
        problems.raise_any()
    grid = commonest_grid(grids.values())
    with problems.collect():
        voxels = _expected_mask(sound, grids, grid, mask, problems, notices)
        for path, header in headers.items():
            with problems.collect():
                limits.check_series(path, header.n_volumes, voxels.n_voxels)
        if voxels.n_voxels <= needed:
            problems.add(
                f"{mask or 'The runs'}: the mask has {voxels.n_voxels} voxels, too few for {needed} "
                "networks. Give a --mask of the whole brain."
            )
    problems.raise_any()
    notices += _header_notices(subjects, headers, grid)
    volumes = {path: header.n_volumes for path, header in headers.items()}
    return Checked(subjects, volumes, voxels.n_voxels, grid.size, notices)


def _digest(volumes: Iterable[np.ndarray]) -> bytes:
    digest = hashlib.sha256()
    for volume in volumes:
        digest.update(volume.data)
    return digest.digest()


def _read_headers(subjects: Sequence[Subject], problems: Problems) -> dict[Path, Header]:
    """The headers of the sound BOLD files. Notes the others, and each image that is there twice."""
    headers = {}
    alike = defaultdict(list)
    for subject in subjects:
        for run in subject.runs:
            with problems.collect(), open_nifti(run.bold) as stream:
                check_is_series(run.bold, stream.header)
                start = _digest(islice(stream.volumes(), 2))
                stream.check_length()
                headers[run.bold] = stream.header
                alike[stream.header.n_volumes, start].append((subject.label, run.bold))
    for group in alike.values():
        if len(group) > 1:
            _check_copies(group, problems)
    return headers


def _check_copies(group: list[tuple[str, Path]], problems: Problems) -> None:
    """Compare all the data of runs that start alike, whatever their compression."""
    digests: dict[Path, bytes] = {}
    seen: dict[bytes, tuple[str, Path]] = {}
    for label, path in group:
        with problems.collect():
            target = path.resolve()
            if target not in digests:
                with open_nifti(path) as stream:
                    digests[target] = _digest(stream.volumes())
            if digests[target] in seen:
                other_label, other = seen[digests[target]]
                what = "is listed twice" if other == path else f"is the same image as {other}"
                raise InputError(
                    f"{path}: {what} (sub-{other_label} and sub-{label}). Give each run its own image, once."
                )
            seen[digests[target]] = label, path


def _default_time_notices(
    subjects: Sequence[Subject], headers: dict[Path, Header], denoising: Denoising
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


def _timed(run: Run, header: Header | None) -> Run:
    if header is None or run.repetition_time is not None:
        return run
    return replace(run, repetition_time=header.repetition_time)


def _check_volumes(
    subject: Subject,
    headers: dict[Path, Header],
    denoising: Denoising,
    n_networks: int,
    problems: Problems,
    notices: list[str],
) -> None:
    """Check the confounds, and that cleaning leaves the pooled runs more dimensions than networks."""
    mend = "Leave it out, or choose a lighter --denoise" if denoising.active else "Leave it out"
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
                raise InputError(f"{finding}. {mend}.")
            left.append((free, finding))
    if len(left) < len(subject.runs):
        return
    total = sum(free for free, _ in left)
    for free, finding in left:
        if total <= n_networks:
            problems.add(
                f"{finding}; sub-{subject.label} has {total} in all, and {n_networks} networks need "
                f"{n_networks + 1}. {mend}, or ask for fewer networks."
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


def _expected_mask(
    subjects: Sequence[Subject],
    grids: dict[Path, Grid],
    grid: Grid,
    mask_file: str | os.PathLike[str] | None,
    problems: Problems,
    notices: list[str],
) -> Mask:
    """The group mask where mask files decide it, and otherwise one run's guess at it."""
    masked = [
        replace(subject, runs=runs)
        for subject in subjects
        if (runs := tuple(run for run in subject.runs if run.mask is not None))
    ]
    found: list[str] = []
    if mask_file is not None:
        mask, found = user_mask(mask_file, grid)
    elif masked:
        mask, found = shared_mask(masked, grid)
    else:
        brain, _ = brain_from_data(min(path for path, own in grids.items() if own.matches(grid)))
        mask = Mask(move_voxels(brain.voxels, brain.grid, grid), grid.affine)
        limits.check_mask("The runs", mask.n_voxels)
    notices += found
    with problems.collect():
        check_fields_of_view(subjects, grids, mask)
    return mask


def _header_notices(subjects: Sequence[Subject], headers: dict[Path, Header], grid: Grid) -> list[str]:
    """One notice a finding, however many runs share it."""
    findings = defaultdict(list)
    for run in (run for subject in subjects for run in subject.runs):
        header = headers[run.bold]
        own = []
        if not header.grid.matches(grid):
            own.append(f"will be resampled from another grid to the commonest, {grid}")
        used, stored = run.repetition_time, header.repetition_time
        if used and stored and abs(used - stored) > 1e-3 * used:
            own.append(f"the sidecar's repetition time, {used:g} s, is used, not the header's {stored:g} s")
        if header.doubt:
            own.append(f"{header.doubt}; check left and right")
        for finding in own:
            findings[finding].append(run.bold)
    return [f"{brief_list(paths, 2)}: {finding}." for finding, paths in findings.items()]
