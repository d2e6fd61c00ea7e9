"""Checks of a study's CIFTI files, GIFTI files or parcel tables that need no heavy work."""

import hashlib
import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hcica_nipype.design.units import Unit
from hcica_nipype.errors import InputError, Problems
from hcica_nipype.spaces import limits
from hcica_nipype.spaces.formats.gifti import check_sides
from hcica_nipype.spaces.formats.opening import open_reader
from hcica_nipype.spaces.grayordinates.axis import GrayAxis
from hcica_nipype.spaces.grayordinates.space import gray_space
from hcica_nipype.spaces.listed.reader import Axis, Reader, check_is_no_matrix
from hcica_nipype.spaces.listed.space import ListedSpace, check_is_series, matching_notes
from hcica_nipype.spaces.parcels.atlas import atlas_from_header, atlas_from_labels, read_label_file
from hcica_nipype.spaces.parcels.axis import ParcelAxis
from hcica_nipype.spaces.parcels.orientation import usual_readings
from hcica_nipype.spaces.parcels.space import ParcelSpace
from hcica_nipype.spaces.space import Anatomy
from hcica_nipype.spaces.survey import SpaceEstimate, Survey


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


class ListedSurvey(Survey):
    def __init__(self, subjects: Sequence[Unit], anatomy: Anatomy, problems: Problems) -> None:
        super().__init__(subjects, problems)
        self.headers: dict[Path, Reader] = {}
        self._space: ListedSpace | None = None
        readers = {}
        axes: dict[bytes, Axis] = {}  # one copy of each, however many runs have it
        for run in (run for subject in subjects for run in subject.runs):
            with problems.collect():
                reader = open_reader(run.bold)
                readers[run.bold] = replace(reader, axis=axes.setdefault(reader.axis.key, reader.axis))
        for subject in subjects:
            with problems.collect():
                check_sides([run.bold for run in subject.runs if run.bold in readers])
        with problems.collect():
            if readers:
                self._space, self._notices = space_of_readers(list(readers.values()), anatomy)
        for path, reader in readers.items() if self._space else ():
            with problems.collect():
                assert self._space
                reading = self._space.axis.match(reader, is_run=True)[0].without_transposed()
                if reading.label_names is not None:
                    check_is_series(reading)
                limits.check_count(path, reading.n_volumes, limits.MAX_VOLUMES, "volumes")
                self.headers[path] = reading
        self._check_copies({path: (one.n_volumes, one.start) for path, one in self.headers.items()})

    def estimate_space(self, mask: str | os.PathLike[str] | None, notices: list[str]) -> SpaceEstimate | None:
        with self._problems.collect():
            if self._space:
                notices += self._notices
                return SpaceEstimate(within(self._space, masks_of(self._subjects, mask)), self._space.size)
        return None

    def reading_notes(self, path: Path) -> list[str]:
        assert self._space
        return matching_notes(self._space.axis, self.headers[path])

    def _digest(self, path: Path) -> bytes:
        return hashlib.sha256(self.headers[path].values().data).digest()


def masks_of(subjects: Sequence[Unit], given: object) -> list[object]:
    """The user's mask, or else those that the runs have."""
    own = dict.fromkeys(run.mask for subject in subjects for run in subject.runs if run.mask)
    return [*own] if given is None else [given]
