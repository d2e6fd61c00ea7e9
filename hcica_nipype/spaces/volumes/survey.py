"""Checks of a study's images and masks that need no heavy work."""

import hashlib
import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import islice
from pathlib import Path

import numpy as np

from hcica_nipype.design.units import Unit
from hcica_nipype.errors import Problems
from hcica_nipype.spaces import limits
from hcica_nipype.spaces.survey import SpaceEstimate, Survey
from hcica_nipype.spaces.volumes.grid import Grid, commonest_grid, move_voxels
from hcica_nipype.spaces.volumes.group_mask import (
    brain_from_data,
    check_fields_of_view,
    shared_mask,
    user_mask,
)
from hcica_nipype.spaces.volumes.images import reading_notes
from hcica_nipype.spaces.volumes.mask import Mask
from hcica_nipype.spaces.volumes.nifti import Header, open_nifti
from hcica_nipype.spaces.volumes.space import VolumeSpace


class VolumeSurvey(Survey):
    def __init__(self, subjects: Sequence[Unit], problems: Problems) -> None:
        super().__init__(subjects, problems)
        self.headers: dict[Path, Header] = {}
        starts = {}
        for run in (run for subject in subjects for run in subject.runs):
            with problems.collect(), open_nifti(run.bold) as stream:
                start = _digest(islice(stream.volumes(), 2))
                stream.check_length()
                self.headers[run.bold] = stream.header
                starts[run.bold] = stream.header.n_volumes, start
        self._check_copies(starts)

    @cached_property
    def grid(self) -> Grid:
        return commonest_grid(header.grid for header in self.headers.values())

    def estimate_space(self, mask: str | os.PathLike[str] | None, notices: list[str]) -> SpaceEstimate | None:
        problems = self._problems
        grids = {path: header.grid for path, header in self.headers.items() if header.n_volumes > 1}
        sound = [
            replace(subject, runs=runs)
            for subject in self._subjects
            if (runs := tuple(run for run in subject.runs if run.bold in grids))
        ]
        with problems.collect():
            if not sound:
                if mask is not None:
                    Mask.load(mask)
                return None
            expected = _expected_mask(sound, grids, self.grid, mask, problems, notices)
            for path, header in self.headers.items():
                with problems.collect():
                    limits.check_series(path, header.n_volumes, expected.n_voxels)
            return SpaceEstimate(VolumeSpace(expected), self.grid.size)
        return None

    def reading_notes(self, path: Path) -> list[str]:
        return reading_notes(self.headers[path], self.grid, "the commonest")

    def _digest(self, path: Path) -> bytes:
        with open_nifti(path) as stream:
            return _digest(stream.volumes())


def _digest(volumes: Iterable[np.ndarray]) -> bytes:
    digest = hashlib.sha256()
    for volume in volumes:
        digest.update(volume.data)
    return digest.digest()


def _expected_mask(
    subjects: Sequence[Unit],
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
