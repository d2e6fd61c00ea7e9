"""Check the headers of a study's CIFTI, GIFTI or parcel runs, and choose the columns that the study analyses."""

import hashlib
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
from hcica_nipype.spaces.space import Anatomy, FilePath
from hcica_nipype.spaces.survey import SpaceEstimate, Survey


def _commonest(readers: Sequence[Reader]) -> Axis:
    """Return the list of vertices or parcels (the axis) that most of the files have.

    In a tie the longest wins, so the result does not depend on the order of the files.
    """
    counts = Counter(reader.axis.key for reader in readers)
    return max((reader.axis for reader in readers), key=lambda axis: (counts[axis.key], axis.size, axis.key))


def space_of_readers(readers: Sequence[Reader], anatomy: Anatomy) -> tuple[ListedSpace, list[str]]:
    """Return all vertices or parcels that a typical run has, as a `Space`, with notices for the user.

    No mask is applied yet. The meshes or the atlas come from `anatomy`.
    """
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
        gray, notices = gray_space(axis, np.ones(axis.size, bool), anatomy)
        if len(axis.surfaces) == 1:
            notices.append(
                f"{usual[0].name}: the runs have one hemisphere only, because no file for the other "
                "hemisphere was found beside them. To analyse both, put each run's two files in one folder."
            )
        return gray, notices
    try:
        return _parcel_space(usual, anatomy)
    except InputError as error:
        if not anatomy.is_atlas_optional:
            raise
        space, notices = _parcel_space(usual, replace(anatomy, atlas=None))
        return space, [f"The atlas that was found in the input folder is not used. {error}", *notices]


def _parcel_space(readers: Sequence[Reader], anatomy: Anatomy) -> tuple[ListedSpace, list[str]]:
    """Return the parcels that most runs have, as a `Space` with their atlas if there is one, and notices."""
    label_file = read_label_file(anatomy) if anatomy.atlas else None
    atlas_sizes = [len(labels) for labels in label_file.numberings] if label_file else []
    axis = _commonest(usual_readings(readers, atlas_sizes))
    assert isinstance(axis, ParcelAxis)
    atlas = None
    notices: list[str] = []
    if label_file:
        atlas, notices = atlas_from_labels(axis, label_file)
    elif axis.cifti:
        atlas, notices = atlas_from_header(axis, anatomy)
    elif anatomy.surfaces:
        raise InputError(
            "--surfaces: parcels can be drawn on the meshes only if their --atlas is given too. "
            "Give both options, or neither."
        )
    if atlas and (reason := atlas.space.missing_geometry_reason):
        notices.append(f"The parcels are shown in a chart, not on the brain. {reason}")
    return ParcelSpace(axis, np.ones(axis.size, bool), atlas), notices


def within(space: ListedSpace, masks: Sequence[Any]) -> ListedSpace:
    """Keep only the vertices or parcels at which every one of the `masks` is at least 0.5."""
    keep = np.ones(space.size, bool)
    for mask in masks:
        values = space.read_maps(mask)
        name = mask if isinstance(mask, str) or hasattr(mask, "__fspath__") else "The mask"
        if len(values) != 1:
            raise InputError(f"{name}: has {len(values)} maps, but a mask has one. Give a single map.")
        keep &= values[0] >= 0.5
        if not keep.any():
            raise InputError(
                f"{name}: leaves the mask empty. Give a mask that is 1 wherever data are to be analysed."
            )
    return space.subset(keep)


class ListedSurvey(Survey):
    """Read and check the headers of a study's CIFTI, GIFTI or parcel runs, and match their columns to each other."""

    def __init__(self, subjects: Sequence[Unit], anatomy: Anatomy, problems: Problems) -> None:
        super().__init__(subjects, problems)
        self.headers: dict[Path, Reader] = {}
        self._space: ListedSpace | None = None
        readers = {}
        axes: dict[bytes, Axis] = {}  # runs with equal axes share one object, to save memory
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
        if self._space is None:
            return
        for path, reader in readers.items():
            with problems.collect():
                matched = self._space.axis.match(reader, is_run=True)[0].without_transposed()
                if matched.label_names is not None:
                    check_is_series(matched)
                limits.check_count(path, matched.n_volumes, limits.MAX_VOLUMES, "volumes")
                self.headers[path] = matched
        self._check_copies({path: (header.n_volumes, header.start) for path, header in self.headers.items()})

    def estimate_space(self, mask: FilePath | None, notices: list[str]) -> SpaceEstimate | None:
        with self._problems.collect():
            if self._space:
                notices += self._notices
                space = within(self._space, masks_of(self._subjects, mask))
                return SpaceEstimate(space, self._space.size, self._space if mask is None else space)
        return None

    def reading_notes(self, path: Path) -> list[str]:
        assert self._space
        return matching_notes(self._space.axis, self.headers[path])

    def _digest(self, path: Path) -> bytes:
        return hashlib.sha256(self.headers[path].values().data).digest()


def masks_of(subjects: Sequence[Unit], given: object) -> list[object]:
    """Return the masks to apply: the one that the user gave or, if there is none, those that come with the runs."""
    run_masks = dict.fromkeys(run.mask for subject in subjects for run in subject.runs if run.mask)
    return [*run_masks] if given is None else [given]
