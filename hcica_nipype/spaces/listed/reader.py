"""Define the common interface for reading CIFTI files, GIFTI files and tables of parcel time series.

Each such file lists the vertices, voxels or parcels that are its columns. Columns are matched between files by
their identity, such as a vertex number or a parcel's name, rather than by their position.
"""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.errors import InputError
from hcica_nipype.files import counted

Take = Callable[[int, NDArray], None]
"""A callback that receives a file's data in chunks, as the index of the first column and the values (volumes, n)."""


class Axis(ABC):
    """An axis lists which vertex, voxel or parcel each column of a file is, in the file's order."""

    def __str__(self) -> str:
        return counted(self.size, self.noun)

    @property
    @abstractmethod
    def noun(self) -> str:
        """Return the word that messages use for one column: "vertex", "grayordinate" or "parcel"."""

    @property
    @abstractmethod
    def size(self) -> int:
        """Return the number of vertices, voxels or parcels on the axis."""

    @abstractmethod
    def to_arrays(self) -> dict[str, NDArray]:
        """Return named arrays that fully define the axis, so that it can be saved and compared."""

    @cached_property
    def key(self) -> bytes:
        """Return a hash that is the same for two axes if they list the same columns in the same way."""
        return hashlib.sha256(b"".join(array.tobytes() for array in self.to_arrays().values())).digest()

    @abstractmethod
    def name_of(self, column: int) -> str:
        """Return the name of the vertex, voxel or parcel with the index `column`, for messages and captions."""

    @abstractmethod
    def describe(self, columns: NDArray) -> str:
        """Describe the columns with the given indices for a message, as in "2 parcels (V1, MT)"."""

    @abstractmethod
    def match(self, reader: "Reader", *, is_run: bool) -> tuple["Reader", NDArray]:
        """Find each vertex, voxel or parcel of this axis among the columns of another file.

        Return the reader to use, which may be the transposed one, and an array (size,) with the index in that file
        of each column of this axis, or -1 where the file lacks it. Raise an `InputError` if the columns cannot be
        matched. The check is stricter for a run (`is_run`) than for a file of maps, which may cover only part of
        the brain.
        """


@dataclass(frozen=True, eq=False)
class Reader:
    """Hold the header of an opened CIFTI, GIFTI or parcel file, and a function that reads its values on demand."""

    name: str
    axis: Axis
    n_volumes: int
    """The number of time points or, in a file of maps, the number of maps."""
    read: Callable[[Take], str]
    """A function that passes all values to a callback, and returns the file's checksum (empty for data in memory)."""
    repetition_time: float | None = None
    start: bytes = b""
    """A hash of the file's first values, which is used to find duplicate runs quickly."""
    map_names: tuple[str, ...] = ()
    label_names: Mapping[int, str] | None = None
    """The name of each label if the file declares itself to be an atlas, and None otherwise."""
    transposed: "Reader | None" = None
    """The same table read with parcels in rows, if it is unclear whether the rows or the columns are the parcels."""
    confounds: tuple[str, ...] = ()
    """The names of series in a parcel table that are confounds or background, and so are left out."""
    is_matrix: bool = False
    """True if the table is symmetric, which means that it is a correlation matrix and not a time series."""

    def without_transposed(self) -> "Reader":
        """Return a copy of the reader with a fixed orientation, which no longer offers the transposed table."""
        return replace(self, transposed=None)

    def values(self) -> NDArray:
        """Read all of the file's values, as a float32 array (volumes, columns)."""
        values = np.empty((self.n_volumes, self.axis.size), np.float32)

        def take(first: int, block: NDArray) -> None:
            with np.errstate(over="ignore"):
                values[:, first : first + block.shape[1]] = block

        self.read(take)
        return values

    def labels(self) -> NDArray | None:
        """Return the atlas label of each column, with 0 for unlabelled ones, or None if the file is not an atlas.

        A file with several maps counts as an atlas only if it has a label table. Its first map is then used.
        """
        if self.label_names is None and self.n_volumes != 1:
            return None
        values = np.nan_to_num(self.values()[0], posinf=0, neginf=0)
        if self.label_names is not None:
            values = np.maximum(values, 0)
        is_atlas = values.min() >= 0 and values.any() and (values == np.rint(values)).all()
        return values.astype(np.int64) if is_atlas else None


def is_symmetric(values: NDArray) -> bool:
    """Tell whether a table equals its transpose. A table with fewer than three distinct values never counts."""
    if values.shape[0] != values.shape[1] or len(np.unique(values)) < 3:
        return False
    return np.allclose(values, values.T, rtol=1e-3, atol=0, equal_nan=True)


def check_is_no_matrix(name: str, is_matrix: bool) -> None:
    """Raise an `InputError` if the file `name` was found to hold a correlation matrix instead of a time series."""
    if is_matrix:
        raise InputError(
            f"{name}: is symmetric, so it is a matrix of correlations or covariances, and not a time series. Give "
            "the series that it was computed from, as volumes × parcels."
        )


def other_kind(reader: Reader, axis: Axis) -> InputError:
    """Return the error for a file that has parcels when the study has grayordinates, or the reverse."""
    return InputError(f"{reader.name}: has {reader.axis}, but the study has {axis}. Give files of one kind.")
