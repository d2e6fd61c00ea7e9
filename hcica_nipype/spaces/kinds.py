"""From files to their `Space`. This is the one place that chooses among volumes, grayordinates and parcels."""

import os
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.affines import apply_affine
from nibabel.gifti import GiftiImage
from numpy.typing import NDArray

from hcica_nipype.design.units import Unit
from hcica_nipype.errors import InputError, Problems
from hcica_nipype.files import hemisphere_files
from hcica_nipype.spaces.formats.gifti import Hemispheres, check_sides, side_of
from hcica_nipype.spaces.formats.opening import IMAGES, is_volume, open_maps, open_reader
from hcica_nipype.spaces.formats.parcel_tables import is_named_frame
from hcica_nipype.spaces.grayordinates.axis import RIGHT
from hcica_nipype.spaces.grayordinates.space import GraySpace
from hcica_nipype.spaces.listed.reader import check_is_no_matrix, is_symmetric
from hcica_nipype.spaces.listed.space import ListedSpace
from hcica_nipype.spaces.listed.survey import ListedSurvey, masks_of, space_of_readers, within
from hcica_nipype.spaces.name_tables import NO_REGION, names_files, table_names
from hcica_nipype.spaces.parcels.atlas import Atlas
from hcica_nipype.spaces.parcels.axis import ParcelAxis
from hcica_nipype.spaces.parcels.space import ATLAS_PREFIX, ParcelSpace
from hcica_nipype.spaces.space import Anatomy, FilePath, Space
from hcica_nipype.spaces.survey import Survey
from hcica_nipype.spaces.volumes.group_mask import group_mask, user_mask
from hcica_nipype.spaces.volumes.images import read_atlas
from hcica_nipype.spaces.volumes.mask import Mask
from hcica_nipype.spaces.volumes.nifti import open_volumes, read_header
from hcica_nipype.spaces.volumes.space import VolumeSpace
from hcica_nipype.spaces.volumes.survey import VolumeSurvey

_NO_NAME = re.compile(r"(network|map|#|v|x)?[ _-]?[0-9]*", re.IGNORECASE)


def _are_volumes(sources: Sequence[Any], anatomy: Anatomy) -> bool:
    """By the majority of those that can be opened."""
    votes = []
    for source in sources:
        with suppress(InputError):
            votes.append(is_volume(source))
    are_volumes = 2 * sum(votes) >= len(votes)
    if are_volumes and votes and (anatomy.surfaces or anatomy.atlas):
        option, kind = (
            ("--atlas", "parcel series") if anatomy.atlas else ("--surfaces", "CIFTI and GIFTI runs")
        )
        raise InputError(
            f"{option} is for {kind}, but the runs are volumes. Leave it out, or choose other runs with --space."
        )
    return are_volumes


def load_space(mask: Any, anatomy: Anatomy = Anatomy()) -> Space:
    """The space of a mask, given as a path or as an image. A run that lists its columns is a mask of them all."""
    if _are_volumes([mask], anatomy):
        return VolumeSpace(Mask.load(mask))
    reader = open_maps(mask)
    if reader.n_volumes > 1:
        return space_of_readers([open_reader(mask)], anatomy)[0]
    return within(space_of_readers([reader.without_transposed()], anatomy)[0], [mask])


def space_from_arrays(arrays: dict[str, NDArray]) -> Space | None:
    """The inverse of `Space.to_arrays`; None if `arrays` hold no space."""
    if "structures" in arrays:
        return GraySpace.from_arrays(arrays)
    if "parcels" in arrays:
        axis = ParcelAxis.from_arrays(arrays)
        inner = {
            name.removeprefix(ATLAS_PREFIX): one
            for name, one in arrays.items()
            if name.startswith(ATLAS_PREFIX)
        }
        base = space_from_arrays(inner)
        return ParcelSpace(
            axis, arrays["axis_mask"], Atlas(base, inner["owners"], axis.size) if base else None
        )
    return VolumeSpace.from_arrays(arrays) if "mask" in arrays else None


def find_space(
    subjects: Sequence[Unit], mask: Any = None, anatomy: Anatomy = Anatomy()
) -> tuple[Space, list[str]]:
    """The space of a study's runs, from the user's mask or from what the runs share; and notices.

    Runs and mask may be paths or images. Without any subjects, the mask stays on its own grid.
    """
    runs = [run.bold for subject in subjects for run in subject.runs]
    if _are_volumes(runs or [mask], anatomy):
        found, notices = group_mask(subjects, mask) if subjects else user_mask(mask, read_header(mask).grid)
        return VolumeSpace(found), notices
    if not runs:
        return load_space(mask, anatomy), []
    space, notices = space_of_readers(list(map(open_reader, runs)), anatomy)
    return within(space, masks_of(subjects, mask)), notices


def survey_runs(subjects: Sequence[Unit], problems: Problems, anatomy: Anatomy = Anatomy()) -> Survey:
    """Read the headers of all runs, and note those that are unsound."""
    with problems.collect():
        if not _are_volumes([run.bold for subject in subjects for run in subject.runs], anatomy):
            return ListedSurvey(subjects, anatomy, problems)
    return VolumeSurvey(subjects, problems)


def is_image(source: Any) -> bool:
    return isinstance(source, IMAGES)


def check_is_series(name: str, values: NDArray) -> None:
    """Refuse an array that is a matrix of correlations."""
    check_is_no_matrix(name, is_symmetric(values))


def names_parcels(source: Any) -> bool:
    """Whether it is a DataFrame with names, by which its parcels can be matched."""
    return is_named_frame(source)


def is_of_parcels(space: Space | None) -> bool:
    return isinstance(space, ParcelSpace)


def join_hemispheres(runs: Sequence[Any]) -> list[Any]:
    """The runs, with one entry where two are the hemispheres of one. Those may also be a pair of their own."""
    flat = []
    for run in runs:
        is_pair = isinstance(run, list | tuple) and len(run) == 2 and all(map(_is_gifti, run))
        flat += list(run) if is_pair else [run]
    paths = {Path(run) for run in flat if isinstance(run, str | os.PathLike)}
    joined: list[Any] = []
    for run in flat:
        if (
            isinstance(run, str | os.PathLike)
            and (files := hemisphere_files(run))
            and files[0] in paths - {Path(run)}
        ):
            continue
        before = joined[-1] if joined else None
        if isinstance(run, GiftiImage) and isinstance(before, GiftiImage):
            sides = side_of(before), side_of(run)
            if sides[0] != sides[1] or sides == (None, None):
                joined[-1] = Hemispheres(run, before) if sides[0] == RIGHT else Hemispheres(before, run)
                continue
        joined.append(run)
    check_sides(joined)
    return joined


def _is_gifti(source: Any) -> bool:
    return isinstance(source, GiftiImage) or (
        isinstance(source, str | os.PathLike) and bool(hemisphere_files(source))
    )


def stored_repetition_time(path: FilePath) -> float | None:
    """In seconds, if the file's header has one."""
    return (read_header(path) if is_volume(path) else open_reader(path)).repetition_time


def count_maps(path: FilePath) -> int:
    """From the file's header alone."""
    return (read_header(path) if is_volume(path) else open_maps(path)).n_volumes


def lists_columns(path: FilePath) -> bool:
    """Tell whether a file is CIFTI, GIFTI or a table of parcels, and not a volume."""
    return not is_volume(path)


def atlas_labels(path: FilePath) -> NDArray | None:
    """The labels other than 0, rising. None unless the file is an atlas."""
    labels = (read_atlas(path) or [None])[0] if is_volume(path) else open_maps(path).labels()
    return None if labels is None else np.setdiff1d(labels, [0]).astype(int)


def shares_inside(path: FilePath, space: Space) -> NDArray:
    """For each map of a file, or each of its `atlas_labels`, the share of its squared height that the space holds.

    Only heights above a third of a map's peak count, since the background of an unthresholded map is everywhere.
    """
    inside = np.ones(space.size, bool)
    if isinstance(space, ParcelSpace) and (atlas := space.atlas_for(path)):
        inside = space.mask[atlas.parcels]
        space = atlas.space
    if isinstance(space, VolumeSpace):
        with open_volumes(path) as (header, volumes):
            maps = (header.scaled(volume) for volume in volumes)
            centres = np.indices(header.grid.shape).reshape(3, -1, order="F").T
            nearest = np.rint(
                apply_affine(np.linalg.inv(space.mask.affine) @ header.grid.affine, centres)
            ).astype(int)
            shape = space.mask.voxels.shape
            flat = np.ravel_multi_index(tuple(nearest.T), shape, mode="clip", order="F")
            held = ((nearest >= 0) & (nearest < shape)).all(axis=1) & np.isin(
                flat, space.mask.flat_index[inside]
            )
            return _shares(maps, held, atlas_labels(path))
    assert isinstance(space, ListedSpace)
    reader, places = space.axis.match(open_reader(path), is_run=False)
    held = np.isin(np.arange(reader.axis.size), places[space.mask][inside])
    return _shares(reader.values(), held, atlas_labels(path))


def _shares(maps: Iterable[NDArray], held: NDArray, labels: NDArray | None) -> NDArray:
    if labels is not None:
        atlas = np.rint(next(iter(maps)))
        maps = (atlas == label for label in labels)
    shares = []
    for values in maps:
        heights = np.abs(np.nan_to_num(values.astype(np.float64), posinf=0, neginf=0))
        squares = np.where(heights > heights.max() / 3, heights, 0) ** 2
        shares.append(squares[held].sum() / (squares.sum() or 1))
    return np.array(shares)


def wall_labels(path: FilePath) -> list[int]:
    """Return the labels that a dlabel or GIFTI atlas itself calls the medial wall or the background."""
    names = {} if is_volume(path) else open_maps(path).label_names or {}
    return [label for label, name in names.items() if NO_REGION.fullmatch(name)]


def template_names(path: str | Path) -> dict[int, str]:
    """By label, or by map from 1: from a table beside the file, or else from the file. Empty unless all have one."""
    if is_volume(path) and not names_files(path):
        return {}
    labels = atlas_labels(path)
    parts = list(range(1, count_maps(path) + 1)) if labels is None else labels.tolist()
    names = table_names(path, parts)
    if not (names or is_volume(path)):
        reader = open_maps(path)
        names = dict(enumerate(reader.map_names, 1) if labels is None else (reader.label_names or {}).items())
        names = {part: name for part, name in names.items() if not _NO_NAME.fullmatch(name)}
    return {part: names[part] for part in parts} if names.keys() >= set(parts) else {}


def names_notices(*paths: str | Path | None) -> list[str]:
    """For each template whose table gives no names."""
    return [
        f"{table}: does not name each label or volume of {Path(path).name}, so it is not used. Save it as UTF-8, "
        "with a number and a name in a row for each."
        for path in paths
        if path
        for table in names_files(path)
        if not template_names(path)
    ]
