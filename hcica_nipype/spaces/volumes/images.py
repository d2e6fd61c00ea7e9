"""Convert between NIfTI images and arrays that have a column for each voxel of a mask."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from nibabel.spatialimages import SpatialImage
from numpy.typing import DTypeLike

from hcica_nipype.errors import InputError
from hcica_nipype.spaces import limits
from hcica_nipype.spaces.space import FilePath, Intent, RunData
from hcica_nipype.spaces.volumes import nifti
from hcica_nipype.spaces.volumes.grid import Grid, Sampler
from hcica_nipype.spaces.volumes.mask import Mask
from hcica_nipype.spaces.volumes.nifti import Header, ImageSource, name_of, open_volumes


def read_run(source: ImageSource, mask: Mask) -> RunData:
    """Read the time series of a mask's voxels from a NIfTI file or a nibabel image, one volume at a time.

    If converting to float32 could round away small fluctuations around a large mean (with float64, wide integers,
    or an intercept in the header), the first volume is subtracted from all volumes. NaN stays NaN, and constant
    voxels stay constant.

    A run on another grid is interpolated. A voxel is then NaN if it lies outside the run's field of view, or if it
    is interpolated from a voxel that is constant or NaN.
    """
    if isinstance(source, SpatialImage):
        with open_volumes(source) as (header, volumes):
            return _series(name_of(source), header, volumes, mask)
    with nifti.open_nifti(source) as (header, stream):
        run = _series(name_of(source), header, nifti.stored_volumes(header, stream), mask)
        return replace(run, sha256=stream.sha256())


def check_is_series(name: object, header: Header) -> None:
    """Raise an `InputError` if an image has only one volume, and so is not a time series."""
    if header.n_volumes == 1:
        raise InputError(f"{name}: is a single 3D volume, not a time series. Give the run as one 4D image.")


def reading_notes(header: Header, grid: Grid, grid_name: str) -> list[str]:
    """Return notes for the user if a run must be resampled to `grid`, or if its left-right orientation is in doubt.

    `grid_name` is how the note refers to that grid, such as "the mask's".
    """
    notes = []
    if not header.grid.matches(grid):
        notes.append(f"will be resampled from another grid to {grid_name}, {grid}")
    if header.orientation_warning:
        notes.append(f"{header.orientation_warning}; check left and right")
    return notes


def _sampler(name: str, header: Header, mask: Mask) -> Sampler:
    """Return the `Sampler` that takes a mask's voxels from an image, after checking the image's size and overlap."""
    limits.check_series(name, header.n_volumes, mask.n_voxels)
    sampler = Sampler(header.grid, mask.world)
    if sampler.outside.all():
        raise InputError(f"{name}: does not overlap the mask. Bring both into one standard space.")
    return sampler


def _series(name: str, header: Header, volumes: Iterator[np.ndarray], mask: Mask) -> RunData:
    """Collect the time series (volumes, V) of a mask's voxels from an image's flat `volumes`.

    The header's scaling is applied, and the volumes are interpolated if they are on another grid than the mask.
    """
    check_is_series(name, header)
    sampler = _sampler(name, header, mask)
    recentre = header.intercept != 0 or not np.can_cast(header.dtype, np.float32)
    series = np.empty((header.n_volumes, mask.n_voxels), np.float32)
    varies = np.zeros(len(sampler.sources), bool)
    needs_copy = header.dtype != np.float32 or header.slope != 1 or recentre or sampler.weights is not None
    with np.errstate(invalid="ignore", over="ignore"):
        for t, volume in enumerate(volumes):
            # All indices are valid. "clip" is used only because it is the fastest mode.
            stored = volume.take(sampler.sources, mode="clip", out=None if needs_copy else series[t])
            if t == 0:
                first = stored
                baseline = np.where(np.isfinite(first), first, 0).astype(np.float64)
            values = stored - baseline if recentre else stored
            if header.slope != 1:
                values = values * np.float64(header.slope)
            if sampler.weights is None:
                series[t] = values
            else:
                varies |= stored != first
                series[t] = sampler.weights @ values.astype(np.float32, copy=False)
    lost = sampler.outside
    if sampler.weights is not None:
        # A constant voxel is background. A value that is interpolated from it would be diluted, so it is dropped.
        lost = lost | (sampler.weights @ ~varies > 0)
    series[:, lost] = np.nan
    if not recentre:
        return RunData(series)
    removed = baseline * header.slope + header.intercept
    return RunData(series, removed if sampler.weights is None else sampler.weights @ removed)


def read_maps(source: ImageSource, mask: Mask, *, missing: float = 0) -> np.ndarray:
    """Read a 3D or 4D image as float32 maps (n, V) over a mask's voxels, interpolating if its grid differs.

    Values that are not finite, or are outside the image's field of view, are set to `missing`.
    """
    with open_volumes(source) as (header, volumes):
        sampler = _sampler(name_of(source), header, mask)
        maps = np.empty((header.n_volumes, mask.n_voxels), np.float32)
        for k, volume in enumerate(volumes):
            values = header.scaled(volume[sampler.sources]).astype(np.float32)
            values[~np.isfinite(values)] = missing
            maps[k] = values if sampler.weights is None else sampler.weights @ values
    maps[:, sampler.outside] = missing
    return maps


def read_atlas(path: FilePath) -> tuple[np.ndarray, Grid] | None:
    """Read a NIfTI atlas, and return the labels of all its voxels (flat, with x varying fastest) and its grid.

    Return None unless the image is a single volume of non-negative integers, of which some are not zero.
    """
    with open_volumes(path) as (header, volumes):
        if header.n_volumes != 1:
            return None
        (volume,) = volumes
    values = np.nan_to_num(header.scaled(volume).astype(np.float64), posinf=0, neginf=0)
    labels = np.rint(values)
    # The header's scaling can make labels slightly inexact. A map of tiny values rounds to zeros, and is no atlas.
    if labels.min() < 0 or not labels.any() or np.abs(values - labels).max() > 0.01:
        return None
    return labels, header.grid


def write_maps(
    path: FilePath,
    mask: Mask,
    values: np.ndarray,
    *,
    fill: float = 0.0,
    dtype: DTypeLike = np.float32,
    repetition_time: float | None = None,
    intent: Intent | None = None,
) -> None:
    """Write (n, V) maps as a 4D image on the mask's grid, with `fill` outside the mask."""
    maps = np.atleast_2d(values)
    mask.check_maps(maps)
    volume = np.full(mask.voxels.size, fill, dtype)
    header = nifti.new_header((*mask.voxels.shape, len(maps)), volume.dtype, mask.affine, mask.code)
    if intent:
        header.set_intent(intent.name, intent.parameters)
    if repetition_time:
        header.set_zooms((*header.get_zooms()[:3], repetition_time))

    def volumes() -> Iterator[np.ndarray]:
        for row in maps:
            volume[mask.flat_index] = row
            yield volume

    nifti.write_nifti(path, header, volumes())
