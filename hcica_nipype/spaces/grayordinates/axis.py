"""Which vertex or voxel, of which structure, each column is."""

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
    name: str
    """As in CIFTI, without its prefix."""
    indices: NDArray
    """(n,) vertices, or (n, 3) voxels."""
    n_vertices: int = 0
    """Of its whole mesh; 0 for voxels."""

    @property
    def title(self) -> str:
        """Such as "left thalamus"."""
        *words, last = self.name.lower().split("_")
        return " ".join([last, *words] if last in ("left", "right") else [*words, last])


def _find(wanted: NDArray, listed: NDArray) -> NDArray:
    """The place of each `wanted` key among the `listed` ones, or -1."""
    order = np.argsort(listed)
    places = order[np.minimum(np.searchsorted(listed, wanted, sorter=order), len(order) - 1)]
    return np.where(listed[places] == wanted, places, -1)


def _keys(indices: NDArray) -> NDArray:
    return indices if indices.ndim == 1 else indices.astype(np.int64) @ [1, 1 << 20, 1 << 40]


@dataclass(frozen=True, eq=False)
class GrayAxis(Axis):
    structures: Sequence[Structure]
    affine: NDArray = field(default_factory=lambda: np.eye(4))
    """From the voxels' indices to millimetres."""
    shape: tuple[int, ...] = (0, 0, 0)
    is_gifti: bool = False

    def __str__(self) -> str:
        return counted(self.size, self.noun)

    @classmethod
    def from_arrays(cls, arrays: dict[str, NDArray]) -> Self:
        parts = np.split(arrays["indices"], np.cumsum(arrays["structure_sizes"])[:-1])
        described = zip(arrays["structures"].tolist(), parts, arrays["mesh_sizes"].tolist(), strict=True)
        structures = [Structure(name, own[:, 0] if mesh else own, mesh) for name, own, mesh in described]
        return cls(
            structures, arrays["affine"], tuple(arrays["grid_shape"].tolist()), bool(arrays["is_gifti"])
        )

    def to_arrays(self) -> dict[str, NDArray]:
        indices = [
            np.pad(one.indices[:, None], ((0, 0), (0, 2))) if one.n_vertices else one.indices
            for one in self.structures
        ]
        return {
            "structures": np.array([one.name for one in self.structures]),
            "structure_sizes": np.diff(self.starts),
            "mesh_sizes": np.array([one.n_vertices for one in self.structures]),
            "indices": np.concatenate(indices).astype(np.int32),
            "affine": np.asarray(self.affine, np.float64),
            "grid_shape": np.array(self.shape),
            "is_gifti": np.array(self.is_gifti),
        }

    def check(self, name: str) -> None:
        """Refuse an axis that names a column twice, or one that cannot be."""
        names = [(one.name, bool(one.n_vertices)) for one in self.structures]
        for one, own in zip(self.structures, names, strict=True):
            ends = one.n_vertices or self.shape
            is_sound = len(one.indices) and one.indices.min() >= 0 and (one.indices < ends).all()
            if names.count(own) > 1 or not is_sound or len(np.unique(_keys(one.indices))) < len(one.indices):
                raise InputError(
                    f"{name}: the indices of its {one.title} are repeated or out of range. Copy or make it again."
                )

    @cached_property
    def starts(self) -> NDArray:
        """The first column of each structure, and then the size."""
        return np.cumsum([0, *(len(one.indices) for one in self.structures)])

    @property
    def noun(self) -> str:
        return "vertex" if all(one.n_vertices for one in self.structures) else "grayordinate"

    @property
    def size(self) -> int:
        return int(self.starts[-1])

    @property
    def surfaces(self) -> dict[str, int]:
        """The size of each mesh, by its structure."""
        return {one.name: one.n_vertices for one in self.structures if one.n_vertices}

    @cached_property
    def owners(self) -> NDArray:
        """(size,) the number of each column's structure."""
        return np.repeat(np.arange(len(self.structures)), np.diff(self.starts))

    def locate(self, column: int) -> tuple[Structure, int | None]:
        """A column's structure and, on a surface, its vertex."""
        owner = self.owners[column]
        structure = self.structures[owner]
        return structure, int(
            structure.indices[column - self.starts[owner]]
        ) if structure.n_vertices else None

    def name_of(self, column: int) -> str:
        structure, vertex = self.locate(column)
        return structure.title if vertex is None else f"vertex {vertex} of the {structure.title}"

    def describe(self, columns: NDArray) -> str:
        counts = Counter(self.owners[columns].tolist()).most_common()
        places = (f"{count:,} in the {self.structures[owner].title}" for owner, count in counts)
        return f"{counted(len(columns), self.noun)} ({brief_list(places, 3)})"

    def _check_surfaces(self, name: str, other: "GrayAxis", is_run: bool) -> None:
        ours = self.surfaces
        theirs = other.surfaces
        if ours.keys() != theirs.keys() and (is_run or (theirs and not ours.keys() & theirs.keys())):
            has, needed = (
                " and ".join(one.title for one in axis.structures if one.n_vertices) or "no surface"
                for axis in (other, self)
            )
            raise InputError(
                f"{name}: has {has}, but the study has {needed}. Give the same hemispheres for all. GIFTI files of "
                "one run lie side by side, named alike but for hemi-L and hemi-R."
            )
        for structure in ours.keys() & theirs.keys():
            if ours[structure] != theirs[structure]:
                raise InputError(
                    f"{name}: is on a mesh of {theirs[structure]:,} vertices a hemisphere, but the study's has "
                    f"{ours[structure]:,}. Resample it to that density, as with wb_command."
                )

    def _on_this_grid(self, name: str, voxels: NDArray, affine: NDArray) -> NDArray:
        transform = np.linalg.solve(self.affine, affine)
        moved = apply_affine(transform, voxels)
        if (
            np.abs(moved - np.rint(moved)).max() > TOLERANCE
            or abs(abs(np.linalg.det(transform)) - 1) > TOLERANCE
        ):
            raise InputError(
                f"{name}: its subcortical voxels are on another grid than the study's. Resample it, as with "
                "wb_command -cifti-resample."
            )
        return np.rint(moved).astype(np.int64)

    def match(self, reader: Reader, *, is_run: bool) -> tuple[Reader, NDArray]:
        other = reader.axis
        if not isinstance(other, GrayAxis):
            raise other_kind(reader, self)
        if other.key == self.key:
            return reader, np.arange(self.size)
        self._check_surfaces(reader.name, other, is_run)
        places = np.full(self.size, -1)
        numbers = {(one.name, bool(one.n_vertices)): number for number, one in enumerate(other.structures)}
        for structure, first in zip(self.structures, self.starts, strict=False):
            if (number := numbers.get((structure.name, bool(structure.n_vertices)))) is None:
                continue
            theirs = other.structures[number].indices
            if not structure.n_vertices:
                theirs = self._on_this_grid(reader.name, theirs, other.affine)
            found = _find(_keys(structure.indices), _keys(theirs))
            places[first : first + len(found)] = np.where(found < 0, -1, found + other.starts[number])
        return reader, places
