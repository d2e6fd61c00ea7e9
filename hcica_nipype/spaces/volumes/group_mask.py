"""The mask of a study: the user's, or what the runs' masks or their data have in common."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np

from hcica_nipype.design.units import Unit
from hcica_nipype.errors import InputError, Problems
from hcica_nipype.runs import Run
from hcica_nipype.spaces import limits
from hcica_nipype.spaces.coverage import MODEST_LOSS, common_voxels
from hcica_nipype.spaces.volumes.grid import Grid, commonest_grid, move_voxels
from hcica_nipype.spaces.volumes.images import check_is_series
from hcica_nipype.spaces.volumes.mask import Mask
from hcica_nipype.spaces.volumes.nifti import ImageSource, name_of, open_volumes, read_header

FIRST_VOLUMES = 10
# Shares of a run's bright level, the 98th percentile of its voxels' means.
BRAIN_LEVEL = 0.3
BACKGROUND_LEVEL = 0.1


def group_mask(subjects: Sequence[Unit], mask_file: ImageSource | None = None) -> tuple[Mask, list[str]]:
    """The voxels to analyse, and notices for the user. Runs and masks may be files or nibabel images.

    `mask_file` is kept as it is if it has the voxels of the runs' commonest grid, and is resampled to that
    grid if not. Without it, the mask is the intersection of the runs' masks. A run that has none is judged
    by its first volumes: see `brain_from_data`.
    """
    grids = {run.bold: read_header(run.bold).grid for subject in subjects for run in subject.runs}
    grid = commonest_grid(grids.values())
    if mask_file is None:
        return shared_mask(subjects, grid)
    mask, notices = user_mask(mask_file, grid)
    check_fields_of_view(subjects, grids, mask)
    return mask, notices


def user_mask(source: ImageSource, grid: Grid) -> tuple[Mask, list[str]]:
    """The user's mask, brought to the runs' grid if it is on another."""
    mask = given = Mask.load(source)
    path = name_of(source)
    notices = []
    with open_volumes(source) as (header, volumes):
        values = header.scaled(next(volumes))
    if faint := np.count_nonzero((values > 0.01) & (values < 0.5)):
        notices.append(f"{path}: the mask is not binary; its {faint:,} voxels below 0.5 are left out.")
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
    """Refuse runs that miss the mask, and subjects whose boxes hold too little of it."""
    views = {
        key: move_voxels(np.ones(grid.shape, bool), grid, mask.grid)[mask.voxels]
        for key, grid in {grid.key: grid for grid in grids.values()}.items()
    }
    apart = [_apart(path) for path, grid in grids.items() if not views[grid.key].any()]
    if apart:
        raise InputError(*apart)
    common_voxels(
        (subject.label, np.logical_and.reduce([views[grids[run.bold].key] for run in subject.runs]))
        for subject in subjects
    )


def _apart(source: ImageSource) -> str:
    return f"{name_of(source)}: does not overlap the other images. Bring all runs and masks into one standard space."


def shared_mask(subjects: Sequence[Unit], grid: Grid) -> tuple[Mask, list[str]]:
    """The voxels that are brain in at least half of the subjects and have data in all."""
    problems = Problems()
    votes = np.zeros(grid.size, np.int32)
    packed = {}
    for subject in subjects:
        brain, covered = np.ones((2, grid.size), bool)
        for run in subject.runs:
            with problems.collect():
                run_brain, run_covered = _run_voxels(run, grid)
                brain &= run_brain
                covered &= run_covered
        votes += brain
        packed[subject.label] = np.packbits(covered)
    problems.raise_any()
    usual = np.flatnonzero(2 * votes >= len(subjects))
    keep, notices = common_voxels(
        (label, np.unpackbits(bits).view(bool)[usual]) for label, bits in packed.items()
    )
    voxels = np.zeros(grid.size, bool)
    voxels[usual[keep]] = True
    mask = Mask(voxels.reshape(grid.shape, order="F"), grid.affine, grid.code)
    limits.check_mask("The runs", mask.n_voxels)
    runs = [run for subject in subjects for run in subject.runs]
    if unmasked := sum(run.mask is None for run in runs):
        notices.append(
            f"{unmasked} of {len(runs)} runs have no brain mask, so their data decided: the mask has "
            f"{mask.n_voxels:,} of {grid.size:,} voxels. Look at it, or give --mask."
        )
    return mask, notices


def _run_voxels(run: Run, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """A run's brain, then the voxels where it has data, flat (x fastest) on the group's grid."""
    masks = brain_from_data(run.bold) if run.mask is None else (Mask.load(run.mask),)
    moved = [move_voxels(mask.voxels, mask.grid, grid).ravel("F") for mask in masks]
    if not moved[-1].any():
        raise InputError(_apart(run.mask or run.bold))
    return moved[0], moved[-1]


def brain_from_data(path: ImageSource) -> tuple[Mask, Mask]:
    """From a run's first volumes: the voxels that look like brain, and the wider set that has usable data.

    NaN, zero and a constant filling are never data. If the rest are raw intensities with a dark background,
    the brain is what passes `BRAIN_LEVEL` and the data are what passes `BACKGROUND_LEVEL`. Otherwise
    (skull-stripped, demeaned, or signal in the whole box) both are all of the rest.
    """
    with open_volumes(path) as (header, volumes):
        check_is_series(name_of(path), header)
        filled = (volume for volume in map(header.scaled, volumes) if np.nan_to_num(volume).any())
        data = np.array(list(islice(filled, FIRST_VOLUMES)) or [np.zeros(header.grid.size)])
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
    finite = np.isfinite(data).all(axis=0)
    still = finite & (data == data[0]).all(axis=0)
    # A few voxels of integer data stand still by chance; a filling is one value in many.
    values, counts = np.unique(data[0, still], return_counts=True)
    fillings = values[(values == 0) | (counts > 0.01 * still.size)]
    return finite & ~(still & np.isin(data[0], fillings))


def _relative_intensity(data: np.ndarray) -> np.ndarray | None:
    """Each voxel's mean over the bright level, or None unless there is a bright head on a dark background."""
    mean = data.mean(axis=0)
    darkest, bright = np.percentile(mean, [1, 98])
    if bright <= 0 or darkest < -BRAIN_LEVEL * bright:
        return None
    level = mean / bright
    if np.mean(level < BACKGROUND_LEVEL) < 0.05:
        return None
    # Magnitude images are positive. Data around zero can have bright voxels for a few volumes, too, but those
    # do not stand far above their own fluctuation.
    if np.mean(data < 0) > 0.05:
        head = data.compress(level > BRAIN_LEVEL, axis=1) / bright
        if np.median(head.std(axis=0) / head.mean(axis=0)) > 0.1:
            return None
    return level
