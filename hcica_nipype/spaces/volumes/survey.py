"""Check a study's NIfTI runs and masks quickly before the analysis starts, mostly from their headers."""

import hashlib
import os
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import islice
from pathlib import Path

import numpy as np

from hcica_nipype.design.units import Unit
from hcica_nipype.errors import Problems
from hcica_nipype.files import brief_list
from hcica_nipype.runs import Run
from hcica_nipype.spaces import limits
from hcica_nipype.spaces.survey import SpaceEstimate, Survey
from hcica_nipype.spaces.volumes.grid import ALIGNED, SCANNER, Grid, commonest_grid, move_voxels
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
    """Read the headers and first volumes of a study's NIfTI runs, and find damaged or duplicate files."""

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
        """Return the voxel grid that most of the runs have."""
        return commonest_grid(header.grid for header in self.headers.values())

    def estimate_space(self, mask: str | os.PathLike[str] | None, notices: list[str]) -> SpaceEstimate | None:
        """Estimate the analysis mask from the runs that are time series, and check that no run is too large for it.

        Notices for the user are appended to `notices`. Return None if an error prevents the estimate.
        """
        problems = self._problems
        grids = {path: header.grid for path, header in self.headers.items() if header.n_volumes > 1}
        usable = _keeping_runs(self._subjects, lambda run: run.bold in grids)
        with problems.collect():
            if not usable:
                if mask is not None:
                    Mask.load(mask)  # so that the mask's errors are reported together with the runs'
                return None
            notices += self._native_space_notices(usable)
            expected = _expected_mask(usable, grids, self.grid, mask, problems, notices)
            for path, header in self.headers.items():
                with problems.collect():
                    limits.check_series(path, header.n_volumes, expected.n_voxels)
            return SpaceEstimate(VolumeSpace(expected), self.grid.size)
        return None

    def _native_space_notices(self, subjects: Sequence[Unit]) -> list[str]:
        """Return a notice about runs that seem never to have been registered to a template.

        Registration puts everyone on the template's grid. A grid that only one person has is therefore suspect, if its
        header says scanner coordinates, or if most people have such a grid and its header names no template.
        """
        people = {run.bold: unit.subject for unit in subjects for run in unit.runs}
        grids = {path: self.headers[path].grid for path in people}
        owners = defaultdict(set)
        for path, grid in grids.items():
            owners[grid.key].add(people[path])
        own = {
            path for path, grid in grids.items() if len(owners[grid.key]) == 1 and not grid.matches(self.grid)
        }
        codes = (SCANNER, ALIGNED) if 2 * len(own) > len(grids) else (SCANNER,)
        native = [
            path
            for path in grids
            if self.headers[path].is_native or (path in own and grids[path].code in codes)
        ]
        notice = (
            f"{brief_list(native, 2)}: seem to be in native scanner space, by their headers. Nothing is registered "
            "here, so the results hold only if all subjects are aligned. Give runs in one standard space."
        )
        return [notice] if native else []

    def reading_notes(self, path: Path) -> list[str]:
        return reading_notes(self.headers[path], self.grid, "the commonest")

    def _digest(self, path: Path) -> bytes:
        with open_nifti(path) as stream:
            return _digest(stream.volumes())


def _keeping_runs(subjects: Sequence[Unit], is_kept: Callable[[Run], bool]) -> list[Unit]:
    """Return the subjects with only the runs for which `is_kept` is true, leaving out subjects who have none."""
    reduced = [replace(subject, runs=tuple(filter(is_kept, subject.runs))) for subject in subjects]
    return [subject for subject in reduced if subject.runs]


def _digest(volumes: Iterable[np.ndarray]) -> bytes:
    """Return the SHA-256 hash of the values in some volumes."""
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
    """Estimate the analysis mask cheaply, and check that the runs' fields of view cover it.

    The estimate is the user's mask, or else the intersection of the runs' mask files. If there are no mask files,
    it is made from the first volumes of one run. Notices are appended to `notices`, and errors of coverage to
    `problems`.
    """
    masked = _keeping_runs(subjects, lambda run: run.mask is not None)
    mask_notices: list[str] = []
    if mask_file is not None:
        mask, mask_notices = user_mask(mask_file, grid)
    elif masked:
        mask, mask_notices = shared_mask(masked, grid)
    else:
        brain, _ = brain_from_data(min(path for path, run_grid in grids.items() if run_grid.matches(grid)))
        mask = Mask(move_voxels(brain.voxels, brain.grid, grid), grid.affine)
        limits.check_mask("The runs", mask.n_voxels)
    notices += mask_notices
    with problems.collect():
        check_fields_of_view(subjects, grids, mask)
    return mask
