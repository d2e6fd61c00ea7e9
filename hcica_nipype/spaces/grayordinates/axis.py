"""Record which vertex or voxel each column of a CIFTI or GIFTI file is, and match these between files."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np
from nibabel.affines import apply_affine
from numpy.typing import NDArray

from hcica_nipype.errors import InputError
from hcica_nipype.files import brief_list, counted
from hcica_nipype.spaces.listed.reader import Axis, Reader, other_kind
from hcica_nipype.spaces.volumes.grid import TOLERANCE

LEFT = "CORTEX_LEFT"
RIGHT = "CORTEX_RIGHT"
UNKNOWN_SIDE = "CORTEX"


@dataclass(frozen=True, eq=False)
class Structure:
    """List the vertices or voxels that a file has in one brain structure, such as the left cortex."""

    name: str
    """The structure's CIFTI name without the prefix ``CIFTI_STRUCTURE_``, such as "THALAMUS_LEFT"."""
    indices: NDArray
    """The vertex numbers (n,) of a surface, or the voxel indices (n, 3) of a subcortical structure."""
    n_vertices: int = 0
    """The number of vertices in the whole mesh, including any that are not listed. It is 0 for voxels."""

    @property
    def identity(self) -> tuple[str, bool]:
        """Return what identifies the structure in any file: its name, and whether it is a surface."""
        return self.name, bool(self.n_vertices)

    @property
    def title(self) -> str:
        """Return the structure's name in plain words, such as "left thalamus"."""
        *words, last = self.name.lower().split("_")
        return " ".join([last, *words] if last in ("left", "right") else [*words, last])


def _find(wanted: NDArray, listed: NDArray) -> NDArray:
    """Return the index in the array `listed` of each value in `wanted`, or -1 for a value that is not there."""
    order = np.argsort(listed)
    places = order[np.minimum(np.searchsorted(listed, wanted, sorter=order), len(order) - 1)]
    return np.where(listed[places] == wanted, places, -1)


def _keys(indices: NDArray) -> NDArray:
    """Return one integer for each vertex or voxel, packing a voxel's three indices, so that they can be sorted."""
    return indices if indices.ndim == 1 else indices.astype(np.int64) @ [1, 1 << 20, 1 << 40]


@dataclass(frozen=True, eq=False)
class GrayAxis(Axis):
    """List the cortical vertices and subcortical voxels of a CIFTI or GIFTI file, structure by structure."""

    structures: Sequence[Structure]
    affine: NDArray = field(default_factory=lambda: np.eye(4))
    """The affine that converts the subcortical voxels' indices to millimetres."""
    shape: tuple[int, ...] = (0, 0, 0)
    is_gifti: bool = False

    @classmethod
    def from_arrays(cls, arrays: dict[str, NDArray]) -> Self:
        """Rebuild the list of vertices and voxels from the arrays that `to_arrays` gave."""
        parts = np.split(arrays["indices"], np.cumsum(arrays["structure_sizes"])[:-1])
        described = zip(arrays["structures"].tolist(), parts, arrays["mesh_sizes"].tolist(), strict=True)
        structures = [
            Structure(name, indices[:, 0] if n_vertices else indices, n_vertices)
            for name, indices, n_vertices in described
        ]
        return cls(
            structures, arrays["affine"], tuple(arrays["grid_shape"].tolist()), bool(arrays["is_gifti"])
        )

    def to_arrays(self) -> dict[str, NDArray]:
        """Return named arrays that define the list of vertices and voxels, so that it can be saved and compared."""
        # Vertex numbers are padded to three columns, so that they fit in one array with the voxel indices.
        indices = [
            np.pad(structure.indices[:, None], ((0, 0), (0, 2)))
            if structure.n_vertices
            else structure.indices
            for structure in self.structures
        ]
        return {
            "structures": np.array([structure.name for structure in self.structures]),
            "structure_sizes": np.diff(self.starts),
            "mesh_sizes": np.array([structure.n_vertices for structure in self.structures]),
            "indices": np.concatenate(indices).astype(np.int32),
            "affine": np.asarray(self.affine, np.float64),
            "grid_shape": np.array(self.shape),
            "is_gifti": np.array(self.is_gifti),
        }

    def check(self, name: str) -> None:
        """Raise an `InputError` if the file `name` lists a structure, vertex or voxel twice, or has an index out of
        range.
        """
        counts = Counter(structure.identity for structure in self.structures)
        for structure in self.structures:
            indices = structure.indices
            limit = structure.n_vertices or self.shape
            in_range = len(indices) and indices.min() >= 0 and (indices < limit).all()
            are_valid = in_range and len(np.unique(_keys(indices))) == len(indices)
            if counts[structure.identity] > 1 or not are_valid:
                raise InputError(
                    f"{name}: the indices of its {structure.title} are repeated or out of range. "
                    "Copy or make it again."
                )

    @cached_property
    def starts(self) -> NDArray:
        """Return the index of each structure's first column, followed by the total number of columns."""
        return np.cumsum([0, *(len(structure.indices) for structure in self.structures)])

    @property
    def noun(self) -> str:
        return "vertex" if all(structure.n_vertices for structure in self.structures) else "grayordinate"

    @property
    def size(self) -> int:
        return int(self.starts[-1])

    @property
    def surfaces(self) -> dict[str, int]:
        """Return the number of vertices in each surface's whole mesh, keyed by the name of its structure."""
        return {structure.name: structure.n_vertices for structure in self.structures if structure.n_vertices}

    @cached_property
    def owners(self) -> NDArray:
        """Return, for each vertex or voxel, the index of the brain structure that it belongs to: (size,)."""
        return np.repeat(np.arange(len(self.structures)), np.diff(self.starts))

    def locate(self, column: int) -> tuple[Structure, int | None]:
        """Return the brain structure that a column belongs to, and its vertex number (None for a voxel)."""
        owner = self.owners[column]
        structure = self.structures[owner]
        if not structure.n_vertices:
            return structure, None
        return structure, int(structure.indices[column - self.starts[owner]])

    def name_of(self, column: int) -> str:
        structure, vertex = self.locate(column)
        return structure.title if vertex is None else f"vertex {vertex} of the {structure.title}"

    def describe(self, columns: NDArray) -> str:
        counts = Counter(self.owners[columns].tolist()).most_common()
        places = (f"{count:,} in the {self.structures[owner].title}" for owner, count in counts)
        return f"{counted(len(columns), self.noun)} ({brief_list(places, 3)})"

    def _surface_titles(self) -> str:
        """Name the surfaces for a message, as in "left cortex and right cortex"."""
        titles = [structure.title for structure in self.structures if structure.n_vertices]
        return " and ".join(titles) or "no surface"

    def _check_surfaces(self, name: str, other: "GrayAxis", is_run: bool) -> None:
        """Raise an `InputError` if another file has different hemispheres from the study's, or another mesh density.

        A run must have exactly the study's surfaces. A file of maps may have only some of them, or none.
        """
        ours = self.surfaces
        theirs = other.surfaces
        has_only_other_surfaces = bool(theirs) and not ours.keys() & theirs.keys()
        if has_only_other_surfaces or (is_run and ours.keys() != theirs.keys()):
            raise InputError(
                f"{name}: has {other._surface_titles()}, but the study has {self._surface_titles()}. Give the same "
                "hemispheres for all. The two GIFTI files of a run must be in one folder, with names that differ "
                "only in hemi-L and hemi-R."
            )
        for structure in ours.keys() & theirs.keys():
            if ours[structure] != theirs[structure]:
                raise InputError(
                    f"{name}: is on a mesh of {theirs[structure]:,} vertices per hemisphere, but the study's has "
                    f"{ours[structure]:,}. Resample it to that density, for example with wb_command."
                )

    def _on_this_grid(self, name: str, voxels: NDArray, affine: NDArray) -> NDArray:
        """Convert another file's subcortical `voxels` (n, 3), which have the given `affine`, to indices on this grid.

        Raise an `InputError` unless the two grids have the same voxel centres and voxel size.
        """
        transform = np.linalg.solve(self.affine, affine)
        moved = apply_affine(transform, voxels)
        is_off_centre = np.abs(moved - np.rint(moved)).max() > TOLERANCE
        has_other_size = abs(abs(np.linalg.det(transform)) - 1) > TOLERANCE
        if is_off_centre or has_other_size:
            raise InputError(
                f"{name}: its subcortical voxels are on another grid than the study's. Resample it, for example with "
                "wb_command -cifti-resample."
            )
        return np.rint(moved).astype(np.int64)

    def match(self, reader: Reader, *, is_run: bool) -> tuple[Reader, NDArray]:
        """Find the study's vertices and voxels in another file, by their brain structure and their index in it.

        Return the reader, and each grayordinate's column in the file, or -1 where the file lacks it.
        """
        other = reader.axis
        if not isinstance(other, GrayAxis):
            raise other_kind(reader, self)
        if other.key == self.key:
            return reader, np.arange(self.size)
        self._check_surfaces(reader.name, other, is_run)
        file_columns = np.full(self.size, -1)
        numbers = {structure.identity: number for number, structure in enumerate(other.structures)}
        for structure, first in zip(self.structures, self.starts, strict=False):
            number = numbers.get(structure.identity)
            if number is None:
                continue
            file_indices = other.structures[number].indices
            if not structure.n_vertices:
                file_indices = self._on_this_grid(reader.name, file_indices, other.affine)
            found = _find(_keys(structure.indices), _keys(file_indices))
            file_columns[first : first + len(found)] = np.where(found < 0, -1, found + other.starts[number])
        return reader, file_columns
