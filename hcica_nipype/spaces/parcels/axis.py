"""Which parcel each column is."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.errors import InputError
from hcica_nipype.files import brief_list, counted
from hcica_nipype.spaces.listed.reader import Axis, Reader, other_kind

_MOST_UNMATCHED = 0.2  # share of a run's names, or of the study's; beyond this, the atlas is another
_NEARLY = 0.05  # a table with this nearly the number of parcels along the usual side may just lack some


def numbers(count: int, first: int = 1) -> tuple[str, ...]:
    return tuple(map(str, range(first, first + count)))


def numbered_names(names: Sequence[str]) -> tuple[str, list[int]] | None:
    """The prefix and the numbers, if the names differ only in a number at their ends."""
    parts = [found for name in names if (found := re.fullmatch(r"(|.*[^0-9])([0-9]{1,9})", name))]
    if len(parts) < len(names) or len({part[1] for part in parts}) != 1:
        return None
    return parts[0][1], [int(part[2]) for part in parts]


@dataclass(frozen=True, eq=False)
class ParcelAxis(Axis):
    names: tuple[str, ...]
    """1, 2, ... if the file has none."""
    is_named: bool = True
    in_rows: bool = False
    """Whether a table has a row for each parcel."""
    cifti: bytes = b""
    """The XML of a CIFTI file's header, which says what each parcel is made of."""

    def __str__(self) -> str:
        return counted(self.size, self.noun)

    @classmethod
    def from_arrays(cls, arrays: dict[str, NDArray]) -> Self:
        is_named, in_rows = arrays["parcel_flags"].tolist()
        return cls(tuple(arrays["parcels"].tolist()), is_named, in_rows, arrays["parcel_cifti"].tobytes())

    def to_arrays(self) -> dict[str, NDArray]:
        return {
            "parcels": np.array(self.names),
            "parcel_flags": np.array([self.is_named, self.in_rows]),
            "parcel_cifti": np.frombuffer(self.cifti, np.uint8),
        }

    @property
    def noun(self) -> str:
        return "parcel"

    @property
    def size(self) -> int:
        return len(self.names)

    @cached_property
    def counting_prefix(self) -> str | None:
        """``V`` for V1, V2, ..., and empty for bare numbers. None if the names say more than the order does."""
        numbered = numbered_names(self.names)
        if numbered and any(numbered[1] == list(range(first, first + self.size)) for first in (0, 1)):
            return numbered[0]
        return None

    @property
    def only_counts(self) -> bool:
        return self.counting_prefix is not None

    @property
    def only_numbers(self) -> bool:
        """Whether the names count without a prefix."""
        return self.counting_prefix == ""

    def name_of(self, column: int) -> str:
        return f"parcel {self.names[column]}"

    def describe(self, columns: NDArray) -> str:
        return f"{counted(len(columns), self.noun)} ({brief_list(self.names[one] for one in columns)})"

    def _reading(self, reader: Reader, is_run: bool) -> Reader:
        """Of a table that may be read in two ways, the one that fits. Names decide, and then sizes."""
        if reader.transposed is None:
            return reader
        usual, other = (reader.transposed, reader) if self.in_rows and is_run else (reader, reader.transposed)
        for reading in (usual, other):
            axis = reading.axis
            assert isinstance(axis, ParcelAxis)
            if not axis.only_numbers and 2 * len(set(axis.names) & set(self.names)) > self.size:
                return reading
        if usual.axis.size == self.size or other.axis.size != self.size:
            return usual
        if is_run and abs(usual.axis.size - self.size) <= _NEARLY * self.size:
            raise InputError(
                f"{reader.name}: has {reader.n_volumes} rows of {reader.axis.size} values, so it either lacks "
                f"some of the study's {self}, or is turned. Give the tables a header with the parcels' names."
            )
        return other

    def match(self, reader: Reader, *, is_run: bool) -> tuple[Reader, NDArray]:
        if not isinstance(reader.axis, ParcelAxis):
            raise other_kind(reader, self)
        reader = self._reading(reader, is_run)
        other = reader.axis
        assert isinstance(other, ParcelAxis)
        if twice := [name for name, count in Counter(other.names).items() if count > 1]:
            raise InputError(
                f"{reader.name}: has two parcels named {brief_list(twice, 3)}. Give each its own name."
            )
        both_count = other.only_counts and self.only_counts
        count_alike = both_count and other.counting_prefix == self.counting_prefix
        if other.names == self.names or (other.size == self.size and count_alike):
            return reader, np.arange(self.size)
        if count_alike and self.counting_prefix:
            raise InputError(
                f"{reader.name}: has {other}, and the study has {self.size}. Names that only count "
                f"({brief_list(other.names, 2)}) do not tell which are lacking. Give all tables the same parcels, "
                "with n/a for those that have no data, or a header with the parcels' own names."
            )
        if not (self.is_named and other.is_named) or count_alike:
            if other.size == self.size and not is_run and not other.is_named:
                return reader, np.arange(self.size)
            raise InputError(
                f"{reader.name}: has {other}, and the study has {self.size}. Without names on both sides, they "
                "cannot be matched. Give all tables a header with the parcels' names, or the same parcels and none."
            )
        theirs = {name: column for column, name in enumerate(other.names)}
        places = np.array([theirs.get(name, -1) for name in self.names])
        shared = np.count_nonzero(places >= 0)
        if not shared or (is_run and shared < (1 - _MOST_UNMATCHED) * max(self.size, other.size)):
            raise InputError(
                f"{reader.name}: only {shared} of its {other} are named as the study's {self.size} are "
                f"({brief_list(self.names, 3)}). Give files of one atlas."
            )
        return reader, places
