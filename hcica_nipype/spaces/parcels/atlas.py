"""Locate parcels in the brain, from a label image or from the header of a CIFTI ptseries file."""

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
from hcica_nipype.spaces.grayordinates.space import gray_space
from hcica_nipype.spaces.name_tables import table_namings
from hcica_nipype.spaces.parcels.axis import ParcelAxis, numbered_names
from hcica_nipype.spaces.scene import Panel, Scene
from hcica_nipype.spaces.space import Anatomy, Space
from hcica_nipype.spaces.volumes.images import read_atlas
from hcica_nipype.spaces.volumes.mask import Mask
from hcica_nipype.spaces.volumes.space import VolumeSpace


@dataclass(frozen=True, eq=False)
class Atlas:
    """An atlas records which parcel each labelled voxel or vertex belongs to."""

    space: Space
    """The voxels or vertices that belong to any parcel, with their geometry."""
    parcels: NDArray
    """The index (space.size,) of the parcel that each voxel or vertex belongs to."""
    count: int
    """The number of parcels in the runs, including any that the atlas lacks."""

    def means(self, maps: NDArray, missing: float) -> NDArray:
        """Average `maps` (n, voxels) within each parcel, giving (n, parcels). An empty parcel gets `missing`."""
        sizes = np.bincount(self.parcels, minlength=self.count)
        sums = np.array([np.bincount(self.parcels, values, self.count) for values in maps])
        return np.where(sizes > 0, sums / np.maximum(sizes, 1), missing)

    def commonest(self, labels: NDArray) -> NDArray:
        """Return the most frequent label in each parcel, given another atlas's `labels` for each voxel or vertex."""
        pairs, counts = np.unique([self.parcels, labels], axis=1, return_counts=True)
        chosen = np.zeros(self.count, np.int64)
        # The counts increase, so the last label that is written for a parcel is its most frequent one.
        for parcel, label in pairs.T[np.argsort(counts, kind="stable")]:
            chosen[parcel] = label
        return chosen

    @cached_property
    def centroids(self) -> NDArray:
        """Return the mean position (parcels, 3) of each parcel in mm, or NaN for a parcel that the atlas lacks."""
        return self.means(self.space.positions.T, np.nan).T

    @cached_property
    def centres(self) -> NDArray:
        """Return the index of each parcel's voxel or vertex nearest to its centroid, or -1 if the atlas lacks the
        parcel.
        """
        distances = np.linalg.norm(self.space.positions - self.centroids[self.parcels], axis=1)
        order = np.argsort(distances, kind="stable")
        present, firsts = np.unique(self.parcels[order], return_index=True)
        centres = np.full(self.count, -1)
        centres[present] = order[firsts]
        return centres


@dataclass(frozen=True, eq=False)
class AtlasScene:
    """Draw maps of parcel values on the atlas, by giving each voxel or vertex the value of its parcel."""

    base: Scene
    columns: NDArray
    """The index among the analysed parcels of each atlas voxel's or vertex's parcel, or -1 if it is not analysed."""
    centres: NDArray
    """The index of each analysed parcel's central voxel or vertex, or -1 if the atlas lacks the parcel."""

    @property
    def note(self) -> str:
        return f"Parcels are drawn on their atlas, and their positions are their centroids. {self.base.note}"

    @property
    def anatomical(self) -> bool:
        return self.base.anatomical

    def _renumbered(self, columns: NDArray) -> NDArray:
        """Replace the voxel or vertex indices in a picture by the indices of their parcels, keeping -1 as it is."""
        return np.where(columns < 0, -1, self.columns[columns])

    def panels(self, values: NDArray, through: int) -> list[list[Panel]]:
        """Return rows of pictures for the parcel map `values`, with a mark at the centre of the parcel `through`."""
        centre = int(self.centres[through])
        voxel_values = np.where(self.columns < 0, 0, values[self.columns])

        def with_parcels(panel: Panel) -> Panel:
            mark = panel.mark if centre >= 0 else None
            return replace(panel, columns=self._renumbered(panel.columns), mark=mark)

        return [list(map(with_parcels, row)) for row in self.base.panels(voxel_values, max(centre, 0))]

    def viewer(self) -> dict[str, Any]:
        data = self.base.viewer()
        return data | {"columns": self._renumbered(data["columns"])}


@dataclass(frozen=True, eq=False)
class LabelFile:
    """Hold the contents of an atlas file, before its labels have been matched with the runs' parcels."""

    path: str
    space: Space
    labels: NDArray
    """The label (space.size,) of each labelled voxel or vertex. All are above 0."""
    namings: list[dict[int, str]]
    """The alternative sets of names for the labels, each a dict from label to name.

    There is one for each text column of a table beside the atlas, and one from a CIFTI or GIFTI file itself. They
    may name labels that do not occur in the image.
    """
    notices: list[str]

    @property
    def names(self) -> dict[int, str]:
        """Return each label's name from the first set of names in `namings`, or an empty dict if there is none."""
        return self.namings[0] if self.namings else {}

    @property
    def numberings(self) -> list[list[int]]:
        """Return three lists of labels that the columns of a parcel table might stand for, in order.

        These are the labels that occur in the image, the labels that have a name, and all numbers from 1 to the
        highest label (but at most ten times as many as occur).
        """
        present = np.unique(self.labels).tolist()
        return [
            present,
            sorted(self.names.keys() - {0}),
            list(range(1, min(present[-1], 10 * len(present)) + 1)),
        ]


def read_label_file(anatomy: Anatomy) -> LabelFile:
    """Read the atlas that `anatomy` names, which may be a NIfTI, CIFTI dlabel or GIFTI file."""
    path = str(anatomy.atlas)
    no_atlas = InputError(
        f"{path}: is not an atlas. Give a single map of integer labels, as NIfTI, dlabel or GIFTI."
    )
    if is_volume(path):
        found = read_atlas(path)
        if found is None:
            raise no_atlas
        labels, grid = found
        mask = Mask(labels.reshape(grid.shape, order="F") > 0, grid.affine)
        labels = labels[mask.flat_index].astype(np.int64)
        return LabelFile(path, VolumeSpace(mask), labels, table_namings(path, np.unique(labels).tolist()), [])
    reader = open_reader(path)
    if not isinstance(reader.axis, GrayAxis) or (all_labels := reader.labels()) is None:
        raise no_atlas
    space, notices = gray_space(reader.axis, all_labels > 0, anatomy)
    labels = all_labels[all_labels > 0]
    namings = [*table_namings(path, np.unique(labels).tolist()), dict(reader.label_names or {})]
    return LabelFile(path, space, labels, namings, notices)


def _labels_of(axis: ParcelAxis, file: LabelFile) -> tuple[list[int], list[str]]:
    """Match the runs' parcels with an atlas's labels, by name, by number or by order.

    Return each parcel's label (0 if it has none) and notices for the user. Raise an `InputError` if nothing fits.
    """
    # Most of the parcels have the name of a label.
    closest = max(file.namings, key=lambda names: len(set(names.values()) & set(axis.names)), default={})
    by_name = {name: label for label, name in closest.items()}
    n_named_alike = sum(name in by_name for name in axis.names)
    if axis.is_named and not axis.only_numbers and 2 * n_named_alike > axis.size:
        return [by_name.get(name, 0) for name in axis.names], []

    # The names only count the columns (V1, V2, ...), and the atlas has as many labels.
    present = file.numberings[0]
    in_order = next((labels for labels in file.numberings if len(labels) == axis.size), None)
    if axis.only_counts and in_order:
        return in_order, []

    # The names are one prefix with numbers. These are either ranks among the labels, or the labels themselves.
    prefix, numbers = numbered_names(axis.names) or ("", [])
    if numbers and not re.search("[0-9]", prefix):
        are_consecutive = max(numbers) - min(numbers) + 1 == axis.size
        if in_order and are_consecutive and sorted(numbers) != present:
            return [in_order[number - min(numbers)] for number in numbers], []
        most_are_labels = 2 * len(set(numbers) & set(present)) > max(axis.size, len(present))
        if most_are_labels and not axis.only_counts:
            return numbers, []

    if in_order and not file.names:
        return in_order, [
            f"{file.path}: does not name its labels, so the parcels are assigned to them in increasing order. If "
            "that is wrong, put a table of the labels' names beside the atlas."
        ]
    raise InputError(
        f"{file.path}: its {len(present)} labels do not match the runs' {axis} ({brief_list(axis.names, 3)}). "
        "Give the atlas that the series were made with, or none."
    )


def atlas_from_labels(axis: ParcelAxis, file: LabelFile) -> tuple[Atlas, list[str]]:
    """Match an atlas file's labels with the runs' parcels, and return the `Atlas` with notices for the user."""
    labels, notices = _labels_of(axis, file)
    columns = {label: column for column, label in enumerate(labels)}
    present, inverse = np.unique(file.labels, return_inverse=True)
    parcels = np.array([columns.get(label, -1) for label in present.tolist()], np.int32)[inverse]
    absent = np.setdiff1d(np.arange(axis.size), parcels)
    if len(absent):
        notices.append(
            f"{file.path}: lacks {axis.describe(absent)}, which are analysed but not drawn. "
            "To draw them, give the --atlas that the series were made with."
        )
    return Atlas(file.space.subset(parcels >= 0), parcels[parcels >= 0], axis.size), [*file.notices, *notices]


def atlas_from_header(axis: ParcelAxis, anatomy: Anatomy) -> tuple[Atlas | None, list[str]]:
    """Build an atlas from the header of a CIFTI ptseries file, which lists each parcel's vertices and voxels.

    Return the atlas, or None if the header lists nothing, and notices for the user.
    """
    parcels = parcels_of(axis)
    structures = []
    owners = []

    def add(name: str, members: list[NDArray], n_vertices: int) -> None:
        """Add one brain structure, given each parcel's vertices or voxels in it, unless it has none at all."""
        if sum(map(len, members)):
            structures.append(Structure(name, np.concatenate(members), n_vertices))
            owners.append(np.repeat(np.arange(axis.size, dtype=np.int32), list(map(len, members))))

    for name, n_vertices in parcels.nvertices.items():
        members = [np.asarray(by_structure.get(name, ()), np.int64) for by_structure in parcels.vertices]
        add(name.removeprefix("CIFTI_STRUCTURE_"), members, int(n_vertices))
    add("OTHER", [np.asarray(voxels, np.int64).reshape(-1, 3) for voxels in parcels.voxels], 0)
    if not structures:
        return None, []
    has_voxels = not structures[-1].n_vertices
    dense = GrayAxis(structures)
    if has_voxels:
        dense = replace(dense, affine=parcels.affine, shape=tuple(parcels.volume_shape))
    dense.check("The parcels of the runs")
    space, notices = gray_space(dense, np.ones(dense.size, bool), anatomy)
    return Atlas(space, np.concatenate(owners), axis.size), notices
