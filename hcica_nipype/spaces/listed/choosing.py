"""The space of a study whose runs list their columns."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hcica_nipype.errors import InputError
from hcica_nipype.spaces.grayordinates.axis import GrayAxis
from hcica_nipype.spaces.grayordinates.space import gray_space
from hcica_nipype.spaces.listed.reader import Axis, Reader, check_is_no_matrix
from hcica_nipype.spaces.listed.space import ListedSpace
from hcica_nipype.spaces.parcels.atlas import atlas_from_header, atlas_from_labels, read_label_file
from hcica_nipype.spaces.parcels.axis import ParcelAxis
from hcica_nipype.spaces.parcels.orientation import usual_readings
from hcica_nipype.spaces.parcels.space import ParcelSpace
from hcica_nipype.spaces.space import Anatomy


def _commonest(readers: Sequence[Reader]) -> Axis:
    """A tie goes to the largest. The order of the runs plays no part."""
    counts = Counter(reader.axis.key for reader in readers)
    return max((reader.axis for reader in readers), key=lambda axis: (counts[axis.key], axis.size, axis.key))


def space_of_readers(readers: Sequence[Reader], anatomy: Anatomy) -> tuple[ListedSpace, list[str]]:
    """All columns of the commonest axis, and notices."""
    for reader in readers:
        check_is_no_matrix(reader.name, reader.is_matrix)
    kind = Counter(type(reader.axis) for reader in readers).most_common(1)[0][0]
    usual = [reader for reader in readers if isinstance(reader.axis, kind)]
    axis = _commonest(usual)
    if isinstance(axis, GrayAxis):
        if anatomy.atlas:
            raise InputError(
                f"--atlas {anatomy.atlas}: is for parcel series, but the runs have {axis}. Leave it out, or give it "
                "as --template or --networks."
            )
        space: ListedSpace
        space, notices = gray_space(axis, np.ones(axis.size, bool), anatomy)
        if len(axis.surfaces) == 1:
            notices.append(
                f"{usual[0].name}: the runs have one hemisphere only, as no file of the other is beside them."
            )
        return space, notices
    try:
        return _parcel_space(usual, anatomy)
    except InputError as error:
        if not anatomy.is_atlas_optional:
            raise
        space, notices = _parcel_space(usual, replace(anatomy, atlas=None))
        return space, [f"The folder's atlas is not used. {error}", *notices]


def _parcel_space(usual: Sequence[Reader], anatomy: Anatomy) -> tuple[ListedSpace, list[str]]:
    file = read_label_file(anatomy) if anatomy.atlas else None
    axis = _commonest(usual_readings(usual, [len(one) for one in file.numberings] if file else []))
    assert isinstance(axis, ParcelAxis)
    atlas = None
    notices: list[str] = []
    if file:
        atlas, notices = atlas_from_labels(axis, file)
    elif axis.cifti:
        atlas, notices = atlas_from_header(axis, anatomy)
    elif anatomy.surfaces:
        raise InputError(
            "--surfaces: parcels are drawn on meshes only by their --atlas. Give that too, or neither."
        )
    if atlas and (reason := atlas.space.no_geometry):
        notices.append(f"The parcels are shown in a chart, not on the brain. {reason}")
    return ParcelSpace(axis, np.ones(axis.size, bool), atlas), notices


def within(space: ListedSpace, masks: Sequence[Any]) -> ListedSpace:
    """The columns that reach 0.5 in all of the `masks`."""
    keep = np.ones(space.size, bool)
    for mask in masks:
        values = space.read_maps(mask)
        name = mask if isinstance(mask, str) or hasattr(mask, "__fspath__") else "The mask"
        if len(values) != 1:
            raise InputError(f"{name}: has {len(values)} maps, but a mask has one. Give a single map.")
        keep &= values[0] >= 0.5
        if not keep.any():
            raise InputError(f"{name}: leaves the mask empty. Give one with 1 for what is to be analysed.")
    return space.subset(keep)
