"""Build the right `Space` for a study's files, and answer questions about files of any supported format.

This is the only module that chooses between volumes, grayordinates (CIFTI or GIFTI) and parcels. It also
passes on `names_parcels` and `seem_transposed`, because code outside this package imports no particular kind.

To add a kind of data:

1. In a new folder of `spaces/`, subclass `Space`, which reads and writes the data and knows their geometry.
2. Select the subclass in this module. Code outside `spaces` and `simulate` must not import a particular kind of
   space.
3. Make `study/folder/tree.py` recognise the new runs.

A new file format for vertices or parcels needs only a function in `spaces/formats/` that returns a `Reader`.
"""

import os
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.affines import apply_affine
from nibabel.gifti import GiftiImage
from numpy.typing import NDArray

from hcica_nipype.design.units import Unit
from hcica_nipype.errors import InputError, Problems
from hcica_nipype.files import hemisphere_files
from hcica_nipype.runs import Run
from hcica_nipype.spaces import limits
from hcica_nipype.spaces.formats.gifti import Hemispheres, check_sides, side_of
from hcica_nipype.spaces.formats.opening import IMAGES, is_volume, open_maps, open_reader
from hcica_nipype.spaces.formats.parcel_tables import names_parcels as names_parcels
from hcica_nipype.spaces.grayordinates.axis import RIGHT
from hcica_nipype.spaces.grayordinates.space import GraySpace, gray_space
from hcica_nipype.spaces.listed.reader import check_is_no_matrix, is_symmetric
from hcica_nipype.spaces.listed.space import ListedSpace
from hcica_nipype.spaces.listed.survey import ListedSurvey, masks_of, space_of_readers, within
from hcica_nipype.spaces.name_tables import NO_REGION, names_files, table_namings
from hcica_nipype.spaces.parcels.atlas import Atlas, atlas_from_labels, read_label_file
from hcica_nipype.spaces.parcels.axis import ParcelAxis
from hcica_nipype.spaces.parcels.orientation import seem_transposed as seem_transposed
from hcica_nipype.spaces.parcels.space import ATLAS_PREFIX, ParcelSpace
from hcica_nipype.spaces.space import Anatomy, FilePath, OwnColumns, Space
from hcica_nipype.spaces.survey import Survey
from hcica_nipype.spaces.volumes.grid import commonest_grid
from hcica_nipype.spaces.volumes.group_mask import group_mask, own_voxels, user_mask
from hcica_nipype.spaces.volumes.images import read_atlas
from hcica_nipype.spaces.volumes.mask import Mask
from hcica_nipype.spaces.volumes.nifti import open_volumes, read_header
from hcica_nipype.spaces.volumes.space import VolumeSpace
from hcica_nipype.spaces.volumes.survey import VolumeSurvey

_NO_NAME = re.compile(r"(network|map|#|v|x)?[ _-]?[0-9]*", re.IGNORECASE)
"""This matches placeholder names of maps, such as "map_01" or "#3", which say nothing about a network."""


def _are_volumes(sources: Sequence[Any], anatomy: Anatomy) -> bool:
    """Tell whether at least half of the readable `sources` (paths or images) are NIfTI volumes.

    Raise an `InputError` if they are volumes but `anatomy` has meshes or an atlas, which volumes cannot use.
    """
    votes = []
    for source in sources:
        with suppress(InputError):
            votes.append(is_volume(source))
    are_volumes = 2 * sum(votes) >= len(votes)
    if are_volumes and votes and (anatomy.surfaces or anatomy.atlas):
        option = "--atlas" if anatomy.atlas else "--surfaces"
        kind = "parcel series" if anatomy.atlas else "CIFTI and GIFTI runs"
        raise InputError(
            f"{option} is for {kind}, but the runs are volumes. Leave it out, or choose other runs with --space."
        )
    return are_volumes


def load_space(mask: Any, anatomy: Anatomy = Anatomy()) -> Space:
    """Return the voxels, vertices or parcels inside a mask, as a `Space`. The mask is a path or an image.

    A CIFTI, GIFTI or parcel time series may be given in place of a mask. All of its columns are then used.
    """
    if _are_volumes([mask], anatomy):
        return VolumeSpace(Mask.load(mask))
    reader = open_maps(mask)
    if reader.n_volumes > 1:
        return space_of_readers([open_reader(mask)], anatomy)[0]
    return within(space_of_readers([reader.without_transposed()], anatomy)[0], [mask])


def space_from_arrays(arrays: dict[str, NDArray]) -> Space | None:
    """Rebuild the mask and geometry from the arrays that `Space.to_arrays` gave, or return None if they hold none."""
    if "structures" in arrays:
        return GraySpace.from_arrays(arrays)
    if "parcels" in arrays:
        axis = ParcelAxis.from_arrays(arrays)
        atlas_arrays = {
            name.removeprefix(ATLAS_PREFIX): array
            for name, array in arrays.items()
            if name.startswith(ATLAS_PREFIX)
        }
        atlas_space = space_from_arrays(atlas_arrays)
        atlas = Atlas(atlas_space, atlas_arrays["owners"], axis.size) if atlas_space else None
        return ParcelSpace(axis, arrays["axis_mask"], atlas)
    return VolumeSpace.from_arrays(arrays) if "mask" in arrays else None


def find_space(
    subjects: Sequence[Unit], mask: Any = None, anatomy: Anatomy = Anatomy()
) -> tuple[Space, list[str]]:
    """Decide which voxels, vertices or parcels a study analyses, and return them as a `Space`, with notices.

    The user's `mask` decides if there is one. Otherwise the space is what the runs have in common. Runs and mask
    may be paths or images. If there are no subjects, the mask is not resampled.
    """
    runs = [run.bold for subject in subjects for run in subject.runs]
    if _are_volumes(runs or [mask], anatomy):
        if subjects:
            voxel_mask, notices = group_mask(subjects, mask)
        else:
            voxel_mask, notices = user_mask(mask, read_header(mask).grid)
        return VolumeSpace(voxel_mask), notices
    if not runs:
        return load_space(mask, anatomy), []
    space, notices = space_of_readers(list(map(open_reader, runs)), anatomy)
    return within(space, masks_of(subjects, mask)), notices


def frame_of(runs: Sequence[Run], mask: Any, anatomy: Anatomy) -> Space:
    """Return the space in which a subject is reduced: the user's `mask`, or else its `runs`' whole grid or list."""
    if mask is None and _are_volumes([run.bold for run in runs], anatomy):
        return VolumeSpace(Mask.of_all(commonest_grid(read_header(run.bold).grid for run in runs)))
    return find_space([Unit("", tuple(replace(run, mask=None) for run in runs))], mask, anatomy)[0]


def own_space(frame: Space, runs: Sequence[Run]) -> tuple[Space, OwnColumns, list[bool]]:
    """Return the part of a `frame` that one subject's `runs` cover, or all of it if none is given.

    Also return which of the frame's columns that is, and whether each run's mask had to be estimated from its data.
    """
    if runs and isinstance(frame, VolumeSpace):
        own = own_voxels(runs, frame.mask.grid)
        own = OwnColumns(own.covered[frame.mask.flat_index], own.brain[frame.mask.flat_index])
        limits.check_mask(runs[0].bold, int(own.covered.sum()))
        return frame.subset(own.covered), own, [run.mask is None for run in runs]
    covered = np.ones(frame.size, bool)
    for mask in {run.mask for run in runs if run.mask}:
        covered &= frame.read_maps(mask)[0] >= 0.5
    return frame if covered.all() else frame.subset(covered), OwnColumns(covered, covered), []


def with_anatomy(space: Space, anatomy: Anatomy) -> tuple[Space, list[str]]:
    """Give a stored space the atlas or the meshes that the user has named since, if any. Return notices too."""
    if not (anatomy.atlas or anatomy.surfaces):
        return space, []
    if isinstance(space, GraySpace) and not anatomy.atlas:
        return gray_space(space.axis, space.mask, anatomy)
    if not (isinstance(space, ParcelSpace) and anatomy.atlas):
        raise InputError(
            "--atlas is for parcel series, and --surfaces for data on surfaces. Leave the option out."
        )
    atlas, notices = atlas_from_labels(space.axis, read_label_file(anatomy))
    return replace(space, atlas=atlas), notices


def survey_runs(subjects: Sequence[Unit], problems: Problems, anatomy: Anatomy = Anatomy()) -> Survey:
    """Read and check the headers of all runs, adding an error to `problems` for each run that cannot be used."""
    with problems.collect():
        if not _are_volumes([run.bold for subject in subjects for run in subject.runs], anatomy):
            return ListedSurvey(subjects, anatomy, problems)
    return VolumeSurvey(subjects, problems)


def is_image(source: Any) -> bool:
    """Tell whether `source` is a nibabel image, or a pair of GIFTI images, rather than a path or an array."""
    return isinstance(source, IMAGES)


def check_is_series(name: str, values: NDArray) -> None:
    """Raise an `InputError` if an array is symmetric, since it is then a correlation matrix and not a time series."""
    check_is_no_matrix(name, is_symmetric(values))


def is_of_parcels(space: Space | None) -> bool:
    """Tell whether the analysed data are parcels, rather than voxels or vertices."""
    return isinstance(space, ParcelSpace)


def join_hemispheres(runs: Sequence[Any]) -> list[Any]:
    """Return a subject's runs with each pair of left and right GIFTI hemispheres merged into one entry.

    The two hemispheres may be separate entries, or a nested pair. A pair of files becomes the left file's path,
    from which the right one is found later. A pair of images becomes a `Hemispheres`.
    """
    flat = []
    for run in runs:
        is_pair = isinstance(run, list | tuple) and len(run) == 2 and all(map(_is_gifti, run))
        flat += list(run) if is_pair else [run]
    paths = {Path(run) for run in flat if isinstance(run, str | os.PathLike)}
    joined: list[Any] = []
    for run in flat:
        if isinstance(run, str | os.PathLike):
            pair = hemisphere_files(run)
            if pair and pair[0] in paths - {Path(run)}:  # a right hemisphere whose left one is listed too
                continue
        previous = joined[-1] if joined else None
        if isinstance(run, GiftiImage) and isinstance(previous, GiftiImage):
            sides = side_of(previous), side_of(run)
            if sides[0] != sides[1] or sides == (None, None):
                joined[-1] = Hemispheres(run, previous) if sides[0] == RIGHT else Hemispheres(previous, run)
                continue
        joined.append(run)
    check_sides(joined)
    return joined


def _is_gifti(source: Any) -> bool:
    """Tell whether `source` is a GIFTI image, or the path of a GIFTI file whose name gives its hemisphere."""
    return isinstance(source, GiftiImage) or (
        isinstance(source, str | os.PathLike) and bool(hemisphere_files(source))
    )


def stored_repetition_time(path: FilePath) -> float | None:
    """Return the repetition time in a file's header, in seconds, or None if the header has none."""
    return (read_header(path) if is_volume(path) else open_reader(path)).repetition_time


def count_maps(path: FilePath) -> int:
    """Return the number of maps in a file of any supported format."""
    return (read_header(path) if is_volume(path) else open_maps(path)).n_volumes


def lists_columns(path: FilePath) -> bool:
    """Tell whether a file is CIFTI, GIFTI or a table of parcels, and not a volume."""
    return not is_volume(path)


def atlas_labels(path: FilePath) -> NDArray | None:
    """Return the distinct non-zero labels of an atlas in increasing order, or None if the file is not an atlas."""
    if is_volume(path):
        atlas = read_atlas(path)
        labels = atlas[0] if atlas else None
    else:
        labels = open_maps(path).labels()
    return None if labels is None else np.setdiff1d(labels, [0]).astype(int)


def shares_inside(path: FilePath, space: Space) -> NDArray:
    """Return the fraction of each template network in a file that lies inside the analysis mask of `space`.

    A network is one map of the file or, in an atlas, one label. The fraction is that of the map's sum of squares.
    Only values above a third of the map's peak count, because an unthresholded map has background noise everywhere.
    """
    inside = np.ones(space.size, bool)
    if isinstance(space, ParcelSpace) and (atlas := space.atlas_for(path)):
        inside = space.mask[atlas.parcels]
        space = atlas.space
    if isinstance(space, VolumeSpace):
        with open_volumes(path) as (header, volumes):
            maps = (header.scaled(volume) for volume in volumes)
            centres = np.indices(header.grid.shape).reshape(3, -1, order="F").T
            # Each of the file's voxels is inside if the nearest voxel of the mask's grid is in the mask.
            nearest = space.mask.grid.nearest(apply_affine(header.grid.affine, centres))
            in_mask = np.isin(nearest, space.mask.flat_index[inside])
            return _shares(maps, in_mask, atlas_labels(path))
    assert isinstance(space, ListedSpace)
    reader, places = space.axis.match(open_reader(path), is_run=False)
    in_mask = np.isin(np.arange(reader.axis.size), places[space.mask][inside])
    return _shares(reader.values(), in_mask, atlas_labels(path))


def _shares(maps: Iterable[NDArray], in_mask: NDArray, labels: NDArray | None) -> NDArray:
    """Return the fraction of each map's sum of squares that lies where `in_mask` is true.

    Values up to a third of a map's peak are ignored. If `labels` are given, the first map is an atlas, and each
    label's region is treated as a binary map.
    """
    if labels is not None:
        atlas = np.rint(next(iter(maps)))
        maps = (atlas == label for label in labels)
    shares = []
    for values in maps:
        heights = np.abs(np.nan_to_num(values.astype(np.float64), posinf=0, neginf=0))
        squares = np.where(heights > heights.max() / 3, heights, 0) ** 2
        shares.append(squares[in_mask].sum() / (squares.sum() or 1))
    return np.array(shares)


def wall_labels(path: FilePath) -> list[int]:
    """Return the labels of a CIFTI or GIFTI atlas whose names mark them as the medial wall or the background."""
    if is_volume(path):
        return []
    names = open_maps(path).label_names or {}
    return [label for label, name in names.items() if NO_REGION.fullmatch(name)]


def template_names(path: str | Path) -> dict[int, str]:
    """Return the names of a template's networks, keyed by atlas label or by map number (counted from 1).

    The names come from a table beside the file, or else from the file itself. The result is empty unless every
    network has a name.
    """
    if is_volume(path) and not names_files(path):
        return {}
    labels = atlas_labels(path)
    numbers = list(range(1, count_maps(path) + 1)) if labels is None else labels.tolist()
    names = next(iter(table_namings(path, numbers)), {})
    if not (names or is_volume(path)):
        reader = open_maps(path)
        label_names = dict(reader.label_names or {})
        names = dict(enumerate(reader.map_names, 1)) if labels is None else label_names
        names = {number: name for number, name in names.items() if not _NO_NAME.fullmatch(name)}
    return {number: names[number] for number in numbers} if names.keys() >= set(numbers) else {}


def names_notices(*paths: str | Path | None) -> list[str]:
    """Return a notice for each template that has a table of names beside it which cannot be used."""
    return [
        f"{table}: does not name each label or volume of {Path(path).name} beyond doubt, so it is not used. Save it "
        "as UTF-8, with a number and a name in a row for each."
        for path in paths
        if path
        for table in names_files(path)
        if not template_names(path)
    ]
