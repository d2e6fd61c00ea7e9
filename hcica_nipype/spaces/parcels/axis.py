"""Record which parcel each column of a file is, and match parcels between files."""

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

_MOST_UNMATCHED = 0.2  # if a larger fraction of the names is unmatched, the run is from another atlas
# A table whose parcel count is within this fraction of the study's may just lack a few parcels.
_NEARLY = 0.05


def numbered_names(names: Sequence[str]) -> tuple[str, list[int]] | None:
    """Split names such as ROI_1, ROI_2 into their common prefix and their numbers.

    Return None unless every name consists of the same prefix followed by a number.
    """
    matches = (re.fullmatch(r"(|.*[^0-9])([0-9]{1,9})", name) for name in names)
    parts = [match for match in matches if match]
    if len(parts) < len(names) or len({part[1] for part in parts}) != 1:
        return None
    return parts[0][1], [int(part[2]) for part in parts]


@dataclass(frozen=True, eq=False)
class ParcelAxis(Axis):
    """List the parcels of a table or of a parcellated CIFTI file, in the file's order."""

    names: tuple[str, ...]
    """The parcels' names. If the file has none, they are "1", "2" and so on, and `is_named` is false."""
    is_named: bool = True
    in_rows: bool = False
    """True if the table has a row for each parcel and a column for each volume."""
    cifti: bytes = b""
    """The XML header of a CIFTI file, which lists each parcel's vertices and voxels. It is empty for a table."""

    noun = "parcel"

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
    def size(self) -> int:
        return len(self.names)

    @cached_property
    def counting_prefix(self) -> str | None:
        """Return the common prefix of parcel names that merely count the columns, such as "V" for V1, V2, V3.

        The prefix of bare numbers is the empty string. Return None if the names do not count up from 0 or 1.
        """
        numbered = numbered_names(self.names)
        if numbered and any(numbered[1] == list(range(first, first + self.size)) for first in (0, 1)):
            return numbered[0]
        return None

    @property
    def only_counts(self) -> bool:
        """Tell whether the parcels' names merely count the columns (V1, V2, ...), and so do not identify regions."""
        return self.counting_prefix is not None

    @property
    def only_numbers(self) -> bool:
        """Tell whether the parcels' names are just consecutive numbers from 0 or 1, without a prefix."""
        return self.counting_prefix == ""

    def name_of(self, column: int) -> str:
        return f"parcel {self.names[column]}"

    def describe(self, columns: NDArray) -> str:
        return f"{counted(len(columns), self.noun)} ({brief_list(self.names[column] for column in columns)})"

    def _oriented(self, reader: Reader, is_run: bool) -> Reader:
        """Decide whether a table has its parcels in columns or in rows, and return the reader for that orientation.

        An orientation is chosen if it has most of the study's parcel names or, failing that, the study's number of
        parcels.
        """
        if reader.transposed is None:
            return reader
        usual = reader
        other = reader.transposed
        if self.in_rows and is_run:  # a run probably has the same orientation as the study's other runs
            usual, other = other, usual
        for candidate in (usual, other):
            axis = candidate.axis
            assert isinstance(axis, ParcelAxis)
            if not axis.only_numbers and 2 * len(set(axis.names) & set(self.names)) > self.size:
                return candidate
        if usual.axis.size == self.size or other.axis.size != self.size:
            return usual
        if is_run and abs(usual.axis.size - self.size) <= _NEARLY * self.size:
            raise InputError(
                f"{reader.name}: has {reader.n_volumes} rows of {reader.axis.size} values, so it either lacks "
                f"some of the study's {self}, or is transposed. Give the tables a header with the parcels' names."
            )
        return other

    def match(self, reader: Reader, *, is_run: bool) -> tuple[Reader, NDArray]:
        """Find the study's parcels in another file, by name if both have names, and otherwise by position.

        Return the reader in the right orientation, and each parcel's index in the file, or -1 where the file lacks
        it.
        """
        if not isinstance(reader.axis, ParcelAxis):
            raise other_kind(reader, self)
        reader = self._oriented(reader, is_run)
        other = reader.axis
        assert isinstance(other, ParcelAxis)
        duplicates = [name for name, count in Counter(other.names).items() if count > 1]
        if duplicates:
            raise InputError(
                f"{reader.name}: has two parcels named {brief_list(duplicates, 3)}. Give each its own name."
            )
        both_count = other.only_counts and self.only_counts
        count_alike = both_count and other.counting_prefix == self.counting_prefix
        if other.names == self.names or (other.size == self.size and count_alike):
            return reader, np.arange(self.size)
        if count_alike and self.counting_prefix:
            raise InputError(
                f"{reader.name}: has {other}, and the study has {self.size}. Names that only number the columns "
                f"({brief_list(other.names, 2)}) do not show which parcels are missing. Give all tables the same "
                "parcels, with n/a for those that have no data, or a header with the parcels' real names."
            )
        if not (self.is_named and other.is_named) or count_alike:
            if other.size == self.size and not is_run and not other.is_named:
                return reader, np.arange(self.size)
            raise InputError(
                f"{reader.name}: has {other}, and the study has {self.size}. Unless both name their parcels, they "
                "cannot be matched. Give all tables a header with the parcels' names, or give all of them the same "
                "parcels and no header."
            )
        column_by_name = {name: column for column, name in enumerate(other.names)}
        file_columns = np.array([column_by_name.get(name, -1) for name in self.names])
        n_shared = np.count_nonzero(file_columns >= 0)
        if not n_shared or (is_run and n_shared < (1 - _MOST_UNMATCHED) * max(self.size, other.size)):
            raise InputError(
                f"{reader.name}: only {n_shared} of its {other} have a name that is among the study's {self.size} "
                f"({brief_list(self.names, 3)}). Give files that were made with the same atlas."
            )
        return reader, file_columns
