"""Check a study's NIfTI runs and masks quickly before the analysis starts, mostly from their headers."""

import hashlib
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
from hcica_nipype.spaces.space import FilePath
from hcica_nipype.spaces.survey import SpaceEstimate, Survey
from hcica_nipype.spaces.volumes import group_mask
from hcica_nipype.spaces.volumes.grid import ALIGNED, SCANNER, Grid, commonest_grid, move_voxels
from hcica_nipype.spaces.volumes.images import reading_notes
from hcica_nipype.spaces.volumes.mask import Mask
from hcica_nipype.spaces.volumes.nifti import Header, open_nifti, open_volumes, stored_volumes
from hcica_nipype.spaces.volumes.space import VolumeSpace


class VolumeSurvey(Survey):
    """Read the headers and first volumes of a study's NIfTI runs, and find damaged or duplicate files."""

    def __init__(self, subjects: Sequence[Unit], problems: Problems) -> None:
        super().__init__(subjects, problems)
        self.headers: dict[Path, Header] = {}
        starts = {}
        for run in (run for subject in subjects for run in subject.runs):
            with problems.collect(), open_nifti(run.bold) as (header, stream):
                start = _digest(islice(stored_volumes(header, stream), 2))
                stream.check_length(header.n_bytes)
                self.headers[run.bold] = header
                starts[run.bold] = header.n_volumes, start
        self._check_copies(starts)

    @cached_property
    def grid(self) -> Grid:
        """Return the voxel grid that most of the runs have."""
        return commonest_grid(header.grid for header in self.headers.values())

    def estimate_space(self, mask: FilePath | None, notices: list[str]) -> SpaceEstimate | None:
        """Estimate the analysis mask from the runs that are time series, and check that each run can be read on it.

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
            expected, mask_notices = self._expected_mask(usable, mask)
            notices += mask_notices
            with problems.collect():
                group_mask.check_fields_of_view(usable, grids, expected)
            for path, header in self.headers.items():
                with problems.collect():
                    limits.check_series(path, header.n_volumes, expected.n_voxels)
            frame = Mask.of_all(self.grid) if mask is None else expected
            return SpaceEstimate(VolumeSpace(expected), self.grid.size, VolumeSpace(frame))
        return None

    def _expected_mask(self, subjects: Sequence[Unit], mask_file: FilePath | None) -> tuple[Mask, list[str]]:
        """Estimate the analysis mask cheaply, and return it with notices for the user.

        The estimate is the user's mask, or else the intersection of the runs' mask files. If there are no mask files,
        it is made from the first volumes of one run.
        """
        if mask_file is not None:
            return group_mask.user_mask(mask_file, self.grid)
        if masked := _keeping_runs(subjects, lambda run: run.mask is not None):
            return group_mask.shared_mask(masked, self.grid)
        paths = (run.bold for subject in subjects for run in subject.runs)
        first = min(path for path in paths if self.headers[path].grid.matches(self.grid))
        brain, _ = group_mask.brain_from_data(first)
        mask = Mask(move_voxels(brain.voxels, brain.grid, self.grid), self.grid.affine)
        limits.check_mask("The runs", mask.n_voxels)
        return mask, []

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
        with open_volumes(path) as (_, volumes):
            return _digest(volumes)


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
