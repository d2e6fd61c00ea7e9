"""Checks of a study's images and masks that need no heavy work."""

import hashlib
import os
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import islice
from pathlib import Path

import numpy as np

from hcica_nipype.errors import InputError, Problems
from hcica_nipype.files import brief_list
from hcica_nipype.runs import Subject
from hcica_nipype.spaces.volumes import limits
from hcica_nipype.spaces.volumes.grid import Grid, commonest_grid, move_voxels
from hcica_nipype.spaces.volumes.group_mask import (
    brain_from_data,
    check_fields_of_view,
    shared_mask,
    user_mask,
)
from hcica_nipype.spaces.volumes.images import check_is_series
from hcica_nipype.spaces.volumes.mask import Mask
from hcica_nipype.spaces.volumes.nifti import Header, open_nifti


class VolumeSurvey:
    """The headers of a study's sound runs. Whatever is wrong is noted in `problems`."""

    def __init__(self, subjects: Sequence[Subject], problems: Problems) -> None:
        self._subjects = subjects
        self._problems = problems
        self.headers = _read_headers(subjects, problems)

    @cached_property
    def grid(self) -> Grid:
        return commonest_grid(header.grid for header in self.headers.values())

    def check_mask(self, mask: str | os.PathLike[str] | None, n_networks: int, notices: list[str]) -> int:
        """Check the mask against the runs, and give its size: an estimate if the data will decide it."""
        problems = self._problems
        grids = {path: header.grid for path, header in self.headers.items()}
        sound = [
            replace(subject, runs=runs)
            for subject in self._subjects
            if (runs := tuple(run for run in subject.runs if run.bold in grids))
        ]
        n_voxels = 0
        with problems.collect():
            if not sound:
                return 0 if mask is None else Mask.load(mask).n_voxels
            n_voxels = _expected_mask(sound, grids, self.grid, mask, problems, notices).n_voxels
            for path, header in self.headers.items():
                with problems.collect():
                    limits.check_series(path, header.n_volumes, n_voxels)
            if n_voxels <= n_networks:
                problems.add(
                    f"{mask or 'The runs'}: the mask has {n_voxels} voxels, too few for {n_networks} "
                    "networks. Give a --mask of the whole brain."
                )
        return n_voxels

    def header_notices(self, subjects: Sequence[Subject]) -> list[str]:
        """One notice a finding, however many runs share it."""
        findings = defaultdict(list)
        for run in (run for subject in subjects for run in subject.runs):
            header = self.headers[run.bold]
            own = reading_findings(header, self.grid, "the commonest")
            used = run.repetition_time
            stored = header.repetition_time
            if used and stored and abs(used - stored) > 1e-3 * used:
                own.append(
                    f"the sidecar's repetition time, {used:g} s, is used, not the header's {stored:g} s"
                )
            for finding in own:
                findings[finding].append(run.bold)
        return [f"{brief_list(paths, 2)}: {finding}." for finding, paths in findings.items()]


def reading_findings(header: Header, grid: Grid, grid_name: str) -> list[str]:
    """What reading a run on `grid` does to it, or assumes."""
    findings = []
    if not header.grid.matches(grid):
        findings.append(f"will be resampled from another grid to {grid_name}, {grid}")
    if header.doubt:
        findings.append(f"{header.doubt}; check left and right")
    return findings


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
