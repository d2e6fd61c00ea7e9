"""Between images and arrays whose columns are the voxels of a mask."""

import os
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from nibabel.affines import apply_affine
from nibabel.spatialimages import SpatialImage
from numpy.typing import DTypeLike

from hcica_nipype.errors import InputError
from hcica_nipype.spaces import limits
from hcica_nipype.spaces.space import Intent, RunData
from hcica_nipype.spaces.volumes.grid import Grid, Sampler
from hcica_nipype.spaces.volumes.mask import Mask
from hcica_nipype.spaces.volumes.nifti import (
    Header,
    ImageSource,
    name_of,
    open_nifti,
    open_volumes,
    write_nifti,
)


def read_run(path: str | os.PathLike[str], mask: Mask) -> RunData:
    """Read a run through a mask in one pass, a volume at a time.

    Where float32 could lose the fluctuations beside the mean (float64, wide integers, or an intercept in the
    header), the first volume is subtracted from all. NaN and constant voxels stay so. A run on another grid
    is interpolated; a column is then NaN if it lies outside the field of view, or draws on a voxel that is
    constant or NaN.
    """
    with open_nifti(path) as stream:
        run = _series(str(path), stream.header, stream.volumes(), mask)
        return replace(run, sha256=stream.sha256())


def masked_series(image: SpatialImage, mask: Mask) -> RunData:
    """What `read_run` gives, from a nibabel image."""
    with open_volumes(image) as (header, volumes):
        return _series(name_of(image), header, volumes, mask)


def check_is_series(name: object, header: Header) -> None:
    if header.n_volumes == 1:
        raise InputError(f"{name}: is a single 3D volume, not a time series. Give the run as one 4D image.")


def reading_notes(header: Header, grid: Grid, grid_name: str) -> list[str]:
    """What reading a run on `grid` does to it, or assumes."""
    notes = []
    if not header.grid.matches(grid):
        notes.append(f"will be resampled from another grid to {grid_name}, {grid}")
    if header.doubt:
        notes.append(f"{header.doubt}; check left and right")
    return notes


def _sampler(name: str, header: Header, mask: Mask) -> Sampler:
    limits.check_series(name, header.n_volumes, mask.n_voxels)
    sampler = Sampler(header.grid, mask.world)
    if sampler.outside.all():
        raise InputError(f"{name}: does not overlap the mask. Bring both into one standard space.")
    return sampler


def _series(name: str, header: Header, volumes: Iterator[np.ndarray], mask: Mask) -> RunData:
    check_is_series(name, header)
    sampler = _sampler(name, header, mask)
    recentre = header.intercept != 0 or not np.can_cast(header.dtype, np.float32)
    series = np.empty((header.n_volumes, mask.n_voxels), np.float32)
    varies = np.zeros(len(sampler.sources), bool)
    needs_copy = header.dtype != np.float32 or header.slope != 1 or recentre or sampler.weights is not None
    with np.errstate(invalid="ignore", over="ignore"):
        for t, volume in enumerate(volumes):
            # Clipping is the fastest mode; all are in range.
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
        lost = lost | (sampler.weights @ ~varies > 0)
    series[:, lost] = np.nan
    if not recentre:
        return RunData(series)
    removed = baseline * header.slope + header.intercept
    return RunData(series, removed if sampler.weights is None else sampler.weights @ removed)


def read_maps(source: ImageSource, mask: Mask, *, missing: float = 0) -> np.ndarray:
    """(n, V) float32 from a 3D or 4D image on any grid; `missing` where it is NaN or out of view."""
    with open_volumes(source) as (header, volumes):
        sampler = _sampler(name_of(source), header, mask)
        maps = np.empty((header.n_volumes, mask.n_voxels), np.float32)
        for k, volume in enumerate(volumes):
            values = header.scaled(volume[sampler.sources]).astype(np.float32)
            values[~np.isfinite(values)] = missing
            maps[k] = values if sampler.weights is None else sampler.weights @ values
    maps[:, sampler.outside] = missing
    return maps


def read_atlas(path: str | os.PathLike[str]) -> tuple[np.ndarray, Grid] | None:
    """The labels of all of the image's voxels, and its grid. None unless it is one volume of labels."""
    with open_volumes(path) as (header, volumes):
        if header.n_volumes != 1:
            return None
        (volume,) = volumes
    values = np.nan_to_num(header.scaled(volume).astype(np.float64), posinf=0, neginf=0)
    labels = np.rint(values)
    # Scaled integers miss whole numbers by a little; a map of small values must not pass for an empty atlas.
    if labels.min() < 0 or not labels.any() or np.abs(values - labels).max() > 0.01:
        return None
    return labels, header.grid


def read_labels(path: str | os.PathLike[str], mask: Mask) -> np.ndarray | None:
    """(V,) the nearest voxel's label, and 0 out of view. None unless the image is one volume of labels."""
    if (atlas := read_atlas(path)) is None:
        return None
    labels, grid = atlas
    position = apply_affine(np.linalg.inv(grid.affine), mask.world)
    # A point halfway between two voxels goes the same way in space, however the atlas is stored.
    nearest = np.rint(position + 1e-3 * grid.orientation[:, 1]).astype(np.intp)
    in_view = ((nearest >= 0) & (nearest < grid.shape)).all(axis=1)
    flat = np.ravel_multi_index(tuple(nearest.T), grid.shape, mode="clip", order="F")
    return np.where(in_view, labels[flat], 0).astype(np.int64)


def write_maps(
    path: str | os.PathLike[str],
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

    def volumes() -> Iterator[np.ndarray]:
        for row in maps:
            volume[mask.flat_index] = row
            yield volume

    write_nifti(
        path,
        (*mask.voxels.shape, len(maps)),
        mask.affine,
        volume.dtype,
        volumes(),
        repetition_time,
        mask.code,
        intent,
    )
