"""Make the analysis mask for NIfTI runs: from the user's mask, from the runs' brain masks, or from their data."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np

from hcica_nipype.design.units import Unit
from hcica_nipype.errors import InputError, Problems
from hcica_nipype.runs import Run
from hcica_nipype.spaces import limits
from hcica_nipype.spaces.coverage import MODEST_LOSS, common_voxels, estimated_mask_notice, shared_columns
from hcica_nipype.spaces.space import OwnColumns
from hcica_nipype.spaces.volumes.grid import Grid, commonest_grid, move_voxels
from hcica_nipype.spaces.volumes.images import check_is_series
from hcica_nipype.spaces.volumes.mask import Mask
from hcica_nipype.spaces.volumes.nifti import ImageSource, name_of, open_volumes, read_header

FIRST_VOLUMES = 10  # a run without a brain mask gets one from this many volumes
# These thresholds are fractions of a run's bright level, which is the 98th percentile of its mean image.
BRAIN_LEVEL = 0.3
BACKGROUND_LEVEL = 0.1


def group_mask(subjects: Sequence[Unit], mask_file: ImageSource | None = None) -> tuple[Mask, list[str]]:
    """Return the mask of the voxels to analyse, and notices for the user. Runs and masks may be files or images.

    If `mask_file` is given, it is used, after resampling to the runs' most common grid if it is on another.
    Otherwise the mask is the intersection of the runs' brain masks. For a run without one, `brain_from_data`
    estimates it.
    """
    grids = {run.bold: read_header(run.bold).grid for subject in subjects for run in subject.runs}
    grid = commonest_grid(grids.values())
    if mask_file is None:
        return shared_mask(subjects, grid)
    mask, notices = user_mask(mask_file, grid)
    check_fields_of_view(subjects, grids, mask)
    return mask, notices


def user_mask(source: ImageSource, grid: Grid) -> tuple[Mask, list[str]]:
    """Load the user's mask, resample it to the runs' `grid` if needed, and return it with notices for the user."""
    mask = given = Mask.load(source)
    path = name_of(source)
    notices = []
    with open_volumes(source) as (header, volumes):
        values = header.scaled(next(volumes))
    n_faint = np.count_nonzero((values > 0.01) & (values < 0.5))
    if n_faint:
        notices.append(f"{path}: the mask is not binary; its {n_faint:,} voxels below 0.5 are left out.")
    if not given.grid.matches(grid):
        mask = Mask(move_voxels(given.voxels, given.grid, grid), grid.affine)
        if not mask.n_voxels:
            raise InputError(f"{path}: the mask does not overlap the runs. Give one in the runs' space.")
        notices.append(f"{path}: the mask was resampled from {given.grid} to the runs' {grid}.")
        in_view = move_voxels(np.ones(grid.shape, bool), grid, given.grid)[given.voxels].mean()
        if in_view < 1 - MODEST_LOSS:
            notices.append(
                f"{path}: {1 - in_view:.0%} of the mask is outside the runs' field of view. "
                "Check that both are in one space."
            )
    limits.check_mask(path, mask.n_voxels)
    return replace(mask, code=grid.code), notices


def check_fields_of_view(subjects: Sequence[Unit], grids: Mapping[Path, Grid], mask: Mask) -> None:
    """Raise an `InputError` if a run does not overlap the mask, or if a subject's field of view misses too much of it.

    `grids` holds the voxel grid of each run, by its path.
    """
    distinct_grids = {grid.key: grid for grid in grids.values()}
    in_view = {
        key: move_voxels(np.ones(grid.shape, bool), grid, mask.grid)[mask.voxels]
        for key, grid in distinct_grids.items()
    }
    errors = [_no_overlap_message(path) for path, grid in grids.items() if not in_view[grid.key].any()]
    if errors:
        raise InputError(*errors)
    common_voxels(
        (subject.label, np.logical_and.reduce([in_view[grids[run.bold].key] for run in subject.runs]))
        for subject in subjects
    )


def _no_overlap_message(source: ImageSource) -> str:
    return f"{name_of(source)}: does not overlap the other images. Bring all runs and masks into one standard space."


def shared_mask(subjects: Sequence[Unit], grid: Grid) -> tuple[Mask, list[str]]:
    """Return the mask of voxels that are brain in at least half of the subjects and have data in all, with notices."""
    problems = Problems()

    def each() -> Iterator[tuple[str, OwnColumns]]:
        for subject in subjects:
            with problems.collect():
                yield subject.label, own_voxels(subject.runs, grid)
        problems.raise_any()

    voxels, notices = shared_columns(each())
    mask = Mask(voxels.reshape(grid.shape, order="F"), grid.affine, grid.code)
    limits.check_mask("The runs", mask.n_voxels)
    runs = [run for subject in subjects for run in subject.runs]
    if n_unmasked := sum(run.mask is None for run in runs):
        notices.append(estimated_mask_notice(n_unmasked, len(runs), mask.n_voxels, grid.size))
    return mask, notices


def own_voxels(runs: Sequence[Run], grid: Grid) -> OwnColumns:
    """Mark the voxels of a `grid`, flattened with x varying fastest, that all of one subject's `runs` have."""
    problems = Problems()
    brain, covered = np.ones((2, grid.size), bool)
    for run in runs:
        with problems.collect():
            run_brain, run_covered = _run_voxels(run, grid)
            brain &= run_brain
            covered &= run_covered
    problems.raise_any()
    return OwnColumns(covered, brain)


def _run_voxels(run: Run, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Return two flat boolean volumes on the group's `grid`: a run's brain, and the voxels where it has data.

    If the run has a brain mask, both are that mask. The volumes are flattened with x varying fastest.
    """
    masks = brain_from_data(run.bold) if run.mask is None else (Mask.load(run.mask),)
    moved = [move_voxels(mask.voxels, mask.grid, grid).ravel("F") for mask in masks]
    if not moved[-1].any():
        raise InputError(_no_overlap_message(run.mask or run.bold))
    return moved[0], moved[-1]


def brain_from_data(path: ImageSource) -> tuple[Mask, Mask]:
    """Estimate two masks from a run's first volumes: the brain, and the wider set of voxels that have usable data.

    Voxels that are NaN, zero or a constant fill value are in neither. If the other voxels show a bright head on a
    dark background, the brain is what exceeds `BRAIN_LEVEL` and the usable data are what exceeds
    `BACKGROUND_LEVEL`. Otherwise, as in skull-stripped or demeaned data, both masks hold all the other voxels.
    """
    with open_volumes(path) as (header, volumes):
        check_is_series(name_of(path), header)
        non_empty = (volume for volume in map(header.scaled, volumes) if np.nan_to_num(volume).any())
        data = np.array(list(islice(non_empty, FIRST_VOLUMES)) or [np.zeros(header.grid.size)])
    data = data.astype(np.result_type(data, np.float32), copy=False)
    brain = covered = _has_data(data)
    if not covered.any():
        raise InputError(
            f"{name_of(path)}: its first volumes are empty or constant. Check the image, or give --mask."
        )
    level = _relative_intensity(data.compress(covered, axis=1))
    if level is not None:
        full = np.zeros(covered.size, np.float32)
        full[covered] = level
        brain = full > BRAIN_LEVEL
        covered = full > BACKGROUND_LEVEL
    shape = header.grid.shape
    affine = header.grid.affine
    return Mask(brain.reshape(shape, order="F"), affine), Mask(covered.reshape(shape, order="F"), affine)


def _has_data(data: np.ndarray) -> np.ndarray:
    """Mark the voxels of `data` (volumes, voxels) that are finite and are not just zero or a constant fill value."""
    finite = np.isfinite(data).all(axis=0)
    constant = finite & (data == data[0]).all(axis=0)
    # In integer data a few voxels are constant by chance. A fill value is one that many constant voxels share.
    values, counts = np.unique(data[0, constant], return_counts=True)
    fill_values = values[(values == 0) | (counts > 0.01 * constant.size)]
    return finite & ~(constant & np.isin(data[0], fill_values))


def _relative_intensity(data: np.ndarray) -> np.ndarray | None:
    """Return each voxel's mean intensity as a fraction of the 98th percentile of these means.

    `data` is (volumes, voxels). Return None unless the image shows a bright head on a dark background.
    """
    mean = data.mean(axis=0)
    darkest, bright = np.percentile(mean, [1, 98])
    if bright <= 0 or darkest < -BRAIN_LEVEL * bright:
        return None
    level = mean / bright
    if np.mean(level < BACKGROUND_LEVEL) < 0.05:
        return None
    # Raw images are positive, so many negative values suggest demeaned data. Such data can look bright over a few
    # volumes by chance, but their means are then not much larger than their standard deviations.
    if np.mean(data < 0) > 0.05:
        head = data.compress(level > BRAIN_LEVEL, axis=1) / bright
        if np.median(head.std(axis=0) / head.mean(axis=0)) > 0.1:
            return None
    return level
