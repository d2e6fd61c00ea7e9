"""Where parcels lie: in a file of labels, or as a ptseries file's header says."""

import re
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.errors import InputError
from hcica_nipype.files import brief_list
from hcica_nipype.spaces.formats.cifti import parcels_of
from hcica_nipype.spaces.formats.opening import is_volume, open_reader
from hcica_nipype.spaces.grayordinates.axis import GrayAxis, Structure
from hcica_nipype.spaces.grayordinates.space import GraySpace, gray_space
from hcica_nipype.spaces.name_tables import table_namings
from hcica_nipype.spaces.parcels.axis import ParcelAxis
from hcica_nipype.spaces.scene import Panel, Scene
from hcica_nipype.spaces.space import Anatomy, Space
from hcica_nipype.spaces.volumes.images import read_atlas
from hcica_nipype.spaces.volumes.mask import Mask
from hcica_nipype.spaces.volumes.space import VolumeSpace


@dataclass(frozen=True, eq=False)
class Atlas:
    space: Space
    """Of the voxels or vertices that have a parcel."""
    parcels: NDArray
    """(space.size,) each one's column on the parcels' axis."""
    count: int
    """The size of that axis."""

    def means(self, maps: NDArray, missing: float) -> NDArray:
        """(n, count) of `maps` (n, space.size)."""
        sizes = np.bincount(self.parcels, minlength=self.count)
        sums = np.array([np.bincount(self.parcels, one, self.count) for one in maps])
        return np.where(sizes > 0, sums / np.maximum(sizes, 1), missing)

    def commonest(self, labels: NDArray) -> NDArray:
        """(count,) of `labels` (space.size,)."""
        pairs, counts = np.unique([self.parcels, labels], axis=1, return_counts=True)
        chosen = np.zeros(self.count, np.int64)
        for parcel, label in pairs.T[np.argsort(counts, kind="stable")]:
            chosen[parcel] = label
        return chosen

    @cached_property
    def centroids(self) -> NDArray:
        return self.means(self.space.positions.T, np.nan).T

    @cached_property
    def centres(self) -> NDArray:
        """(count,) the column of `space` that is nearest to each centroid; -1 for a parcel that is not there."""
        distances = np.linalg.norm(self.space.positions - self.centroids[self.parcels], axis=1)
        order = np.argsort(distances, kind="stable")
        present, firsts = np.unique(self.parcels[order], return_index=True)
        centres = np.full(self.count, -1)
        centres[present] = order[firsts]
        return centres


@dataclass(frozen=True, eq=False)
class AtlasScene:
    """The atlas's own scene, with a parcel's column in place of each voxel's."""

    base: Scene
    columns: NDArray
    """For each column of the atlas's space, that of the parcels' space, or -1."""
    centres: NDArray

    @property
    def note(self) -> str:
        return f"Parcels are drawn on their atlas, and their positions are their centroids. {self.base.note}"

    @property
    def anatomical(self) -> bool:
        return self.base.anatomical

    def _renumbered(self, columns: NDArray) -> NDArray:
        return np.where(columns < 0, -1, self.columns[columns])

    def panels(self, values: NDArray, through: int) -> list[list[Panel]]:
        centre = int(self.centres[through])
        rows = self.base.panels(np.where(self.columns < 0, 0, values[self.columns]), max(centre, 0))
        return [
            [
                replace(one, columns=self._renumbered(one.columns), mark=one.mark if centre >= 0 else None)
                for one in row
            ]
            for row in rows
        ]

    def viewer(self) -> dict[str, Any]:
        data = self.base.viewer()
        return data | {"columns": self._renumbered(data["columns"])}


@dataclass(frozen=True, eq=False)
class LabelFile:
    path: str
    space: Space
    labels: NDArray
    """(space.size,), all above 0."""
    namings: list[dict[int, str]]
    """From each column of a table beside it, and from the file. They may be of more labels than it has."""
    notices: list[str]

    @property
    def names(self) -> dict[int, str]:
        return self.namings[0] if self.namings else {}

    @property
    def numberings(self) -> list[list[int]]:
        """What columns in order may stand for: its labels; those that it names; or all up to its highest."""
        present = np.unique(self.labels).tolist()
        return [
            present,
            sorted(self.names.keys() - {0}),
            list(range(1, min(present[-1], 10 * len(present)) + 1)),
        ]


def read_label_file(anatomy: Anatomy) -> LabelFile:
    path = str(anatomy.atlas)
    no_atlas = InputError(
        f"{path}: is not an atlas. Give one map of whole labels, as NIfTI, dlabel or GIFTI."
    )
    if is_volume(path):
        if (found := read_atlas(path)) is None:
            raise no_atlas
        labels, grid = found
        mask = Mask(labels.reshape(grid.shape, order="F") > 0, grid.affine)
        labels = labels[mask.flat_index].astype(np.int64)
        return LabelFile(path, VolumeSpace(mask), labels, table_namings(path, np.unique(labels).tolist()), [])
    reader = open_reader(path)
    if not isinstance(reader.axis, GrayAxis) or (on_axis := reader.labels()) is None:
        raise no_atlas
    space, notices = gray_space(reader.axis, on_axis > 0, anatomy)
    labels = on_axis[on_axis > 0]
    namings = [*table_namings(path, np.unique(labels).tolist()), dict(reader.label_names or {})]
    return LabelFile(path, space, labels, namings, notices)


def _labels_of(axis: ParcelAxis, file: LabelFile) -> tuple[list[int], list[str]]:
    """Each parcel's label, or 0; and notices."""
    closest = max(file.namings, key=lambda names: len(set(names.values()) & set(axis.names)), default={})
    by_name = {name: label for label, name in closest.items()}
    if (
        axis.is_named
        and not axis.only_numbers
        and 2 * sum(name in by_name for name in axis.names) > axis.size
    ):
        return [by_name.get(name, 0) for name in axis.names], []
    present = file.numberings[0]
    in_order = next((labels for labels in file.numberings if len(labels) == axis.size), None)
    if axis.only_counts and in_order:
        return in_order, []
    found = [re.fullmatch(r"([^0-9]*)([0-9]{1,9})", name) for name in axis.names]
    numbers = [int(one[2]) for one in found if one]
    are_numbered = len(numbers) == axis.size and len({one[1] for one in found if one}) == 1
    if (
        are_numbered
        and in_order
        and sorted(numbers) != present
        and max(numbers) - min(numbers) + 1 == axis.size
    ):
        return [in_order[number - min(numbers)] for number in numbers], []
    if (
        are_numbered
        and not axis.only_counts
        and 2 * len(set(numbers) & set(present)) > max(axis.size, len(present))
    ):
        return numbers, []
    if in_order and not file.names:
        return in_order, [
            f"{file.path}: does not name its labels, so the parcels are drawn on them in their order. If that is "
            "wrong, put a table of its labels' names beside it."
        ]
    raise InputError(
        f"{file.path}: its {len(present)} labels are not the runs' {axis} ({brief_list(axis.names, 3)}). Give the "
        "atlas that the series were made with, or none."
    )


def atlas_from_labels(axis: ParcelAxis, file: LabelFile) -> tuple[Atlas, list[str]]:
    labels, notices = _labels_of(axis, file)
    columns = {label: column for column, label in enumerate(labels)}
    present, inverse = np.unique(file.labels, return_inverse=True)
    parcels = np.array([columns.get(label, -1) for label in present.tolist()], np.int32)[inverse]
    if len(absent := np.setdiff1d(np.arange(axis.size), parcels)):
        notices.append(f"{file.path}: lacks {axis.describe(absent)}, which are analysed but not drawn.")
    return Atlas(file.space.subset(parcels >= 0), parcels[parcels >= 0], axis.size), [*file.notices, *notices]


def atlas_from_header(axis: ParcelAxis, anatomy: Anatomy) -> tuple[Atlas | None, list[str]]:
    """Of a ptseries file, whose header lists each parcel's vertices and voxels."""
    parcels = parcels_of(axis)
    structures = []
    owners = []

    def add(name: str, members: list[NDArray], n_vertices: int) -> None:
        if sum(map(len, members)):
            structures.append(
                Structure(name.removeprefix("CIFTI_STRUCTURE_"), np.concatenate(members), n_vertices)
            )
            owners.append(np.repeat(np.arange(axis.size, dtype=np.int32), list(map(len, members))))

    for name, n_vertices in parcels.nvertices.items():
        add(name, [np.asarray(own.get(name, ()), np.int64) for own in parcels.vertices], int(n_vertices))
    add("OTHER", [np.asarray(own, np.int64).reshape(-1, 3) for own in parcels.voxels], 0)
    if not structures:
        return None, []
    has_voxels = not structures[-1].n_vertices
    dense = (
        GrayAxis(structures, parcels.affine, tuple(parcels.volume_shape))
        if has_voxels
        else GrayAxis(structures)
    )
    dense.check("The parcels of the runs")
    space: GraySpace
    space, notices = gray_space(dense, np.ones(dense.size, bool), anatomy)
    return Atlas(space, np.concatenate(owners), axis.size), notices
