"""Files that list their columns, which are then matched by what they are, never by where they stand."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.errors import InputError

Take = Callable[[int, NDArray], None]
"""Is given the number of a column, and the values (volumes, n) of the columns from that one on."""


class Axis(ABC):
    """The columns of a file, in its order."""

    @property
    @abstractmethod
    def noun(self) -> str: ...

    @property
    @abstractmethod
    def size(self) -> int: ...

    @abstractmethod
    def to_arrays(self) -> dict[str, NDArray]: ...

    @cached_property
    def key(self) -> bytes:
        """Equal for equal axes."""
        return hashlib.sha256(b"".join(array.tobytes() for array in self.to_arrays().values())).digest()

    @abstractmethod
    def name_of(self, column: int) -> str: ...

    @abstractmethod
    def describe(self, columns: NDArray) -> str:
        """Some columns (indices), for a message."""

    @abstractmethod
    def match(self, reader: "Reader", *, is_run: bool) -> tuple["Reader", NDArray]:
        """The way to read a file, and for each of these columns its number there, or -1.

        Refuses a file whose columns cannot be told to be these. Maps may cover less than a run must.
        """


@dataclass(frozen=True, eq=False)
class Reader:
    """What a file says of itself, and a way to read its values."""

    name: str
    axis: Axis
    n_volumes: int
    """Or maps."""
    read: Callable[[Take], str]
    """Hands out all values, and gives the checksum of the file, if there is one."""
    repetition_time: float | None = None
    start: bytes = b""
    """A digest of its first values, which its copies share."""
    map_names: tuple[str, ...] = ()
    label_names: Mapping[int, str] | None = None
    """If the file says that it holds labels."""
    transposed: "Reader | None" = None
    """The other way to read a table that does not say whether its rows or its columns are the parcels."""
    confounds: tuple[str, ...] = ()
    """The names of a table's series that are no parcels, and are not on its axis."""
    is_matrix: bool = False
    """Whether it is symmetric, as a matrix of correlations is and no time series."""

    def without_transposed(self) -> "Reader":
        """Without the other way to read it."""
        return replace(self, transposed=None)

    def values(self) -> NDArray:
        """(volumes, columns) float32."""
        values = np.empty((self.n_volumes, self.axis.size), np.float32)

        def take(first: int, block: NDArray) -> None:
            with np.errstate(over="ignore"):
                values[:, first : first + block.shape[1]] = block

        self.read(take)
        return values

    def labels(self) -> NDArray | None:
        """(columns,) of the first map, with 0 for none. None unless the file is an atlas."""
        if self.label_names is None and self.n_volumes != 1:
            return None
        values = np.nan_to_num(self.values()[0], posinf=0, neginf=0)
        if self.label_names is not None:
            values = np.maximum(values, 0)
        is_atlas = values.min() >= 0 and values.any() and (values == np.rint(values)).all()
        return values.astype(np.int64) if is_atlas else None


def is_symmetric(values: NDArray) -> bool:
    """Tell whether a table of values that vary equals its own transpose."""
    if values.shape[0] != values.shape[1] or len(np.unique(values)) < 3:
        return False
    return np.allclose(values, values.T, rtol=1e-3, atol=0, equal_nan=True)


def check_is_no_matrix(name: str, is_matrix: bool) -> None:
    if is_matrix:
        raise InputError(
            f"{name}: is symmetric, so it is a matrix of correlations or covariances, and not a time series. Give "
            "the series that it was computed from, as volumes × parcels."
        )


def in_memory(values: NDArray) -> Callable[[Take], str]:
    """A `Reader.read` of `values` (volumes, columns)."""

    def read(take: Take) -> str:
        take(0, values)
        return ""

    return read


def other_kind(reader: Reader, axis: Axis) -> InputError:
    return InputError(f"{reader.name}: has {reader.axis}, but the study has {axis}. Give files of one kind.")
