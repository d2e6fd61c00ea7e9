"""Define the base class that describes CIFTI, GIFTI and parcel data, reads their runs and writes their maps."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Generic, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.errors import InputError
from hcica_nipype.files import brief_list, plural
from hcica_nipype.spaces.formats.opening import is_volume, open_reader
from hcica_nipype.spaces.listed.reader import Axis, Reader, check_is_no_matrix
from hcica_nipype.spaces.parcels.axis import ParcelAxis
from hcica_nipype.spaces.space import FilePath, RunData, Space

AnyAxis = TypeVar("AnyAxis", bound=Axis)


def check_is_series(reader: Reader) -> None:
    """Raise an `InputError` if a file is a correlation matrix, a single map or an atlas instead of a time series."""
    check_is_no_matrix(reader.name, reader.is_matrix)
    if reader.n_volumes == 1 or reader.label_names is not None:
        raise InputError(
            f"{reader.name}: is a single map or an atlas, not a time series. Give the run itself."
        )


def matching_notes(axis: Axis, reader: Reader) -> list[str]:
    """Return notes for the user on how a run's vertices or parcels differ from those on the study's `axis`."""
    matched, file_columns = axis.match(reader, is_run=True)
    notes = []
    if getattr(matched.axis, "in_rows", False):
        notes.append("read with a row for each parcel, and a column for each volume")
    if matched.confounds:
        notes.append(
            f"has confounds or the background beside its parcels, which are not used ({brief_list(matched.confounds)})"
        )
    if (np.diff(file_columns[file_columns >= 0]) < 0).any():
        notes.append(
            f"has its {plural(axis.noun)} in a different order from the study's, so they are reordered to match"
        )
    if (file_columns < 0).any():
        notes.append(
            f"lacks {axis.describe(np.flatnonzero(file_columns < 0))}, which will be excluded for all subjects"
        )
    extra = np.setdiff1d(np.arange(matched.axis.size), file_columns)
    if len(extra):
        notes.append(f"has {matched.axis.describe(extra)} that most runs lack, which are not used")
    moved = np.flatnonzero((file_columns >= 0) & (file_columns != np.arange(axis.size)))
    if len(extra) and len(moved) and matched.axis.size == axis.size and isinstance(axis, ParcelAxis):
        notes.append(
            f"has as many parcels as most runs, but {axis.describe(moved)} are in different columns and are matched by "
            "name. This is wrong if the header comes from another version of the atlas than the values. In that "
            "case, give all runs the header of the atlas that they were made with"
        )
    return notes


@dataclass(frozen=True, eq=False)
class ListedSpace(Space, Generic[AnyAxis]):
    """Describe the analysed part of CIFTI, GIFTI or parcel data: the files' list of columns, and a mask over it."""

    axis: AnyAxis
    mask: NDArray
    """The mask (axis.size,) is True for each vertex, voxel or parcel of the axis that is analysed."""

    @cached_property
    def columns(self) -> NDArray:
        """Return the index (size,) of each analysed column in the full list of columns, which is the axis."""
        return np.flatnonzero(self.mask)

    @property
    def noun(self) -> str:
        return self.axis.noun

    @property
    def size(self) -> int:
        return len(self.columns)

    def subset(self, keep: NDArray) -> Self:
        mask = np.zeros_like(self.mask)
        mask[self.columns[keep]] = True
        return replace(self, mask=mask)

    def to_arrays(self) -> dict[str, NDArray]:
        return {"axis_mask": self.mask, **self.axis.to_arrays()}

    def has_columns_of(self, other: Space) -> bool:
        return (
            isinstance(other, ListedSpace)
            and self.axis.key == other.axis.key
            and np.array_equal(self.mask, other.mask)
        )

    def name_of(self, column: int) -> str:
        return self.axis.name_of(self.columns[column])

    def describe(self, columns: NDArray) -> str:
        return self.axis.describe(self.columns[columns])

    def _matched(self, source: Any, *, is_run: bool) -> tuple[Reader, NDArray]:
        """Open a file, and return its reader and the index in that file of each analysed column (-1 if absent)."""
        reader, file_columns = self.axis.match(open_reader(source, keep_values=True), is_run=is_run)
        if (file_columns[self.mask] < 0).all():
            raise InputError(f"{reader.name}: has nothing inside the mask. Give a file in the runs' space.")
        return reader, file_columns[self.mask]

    def read_run(self, source: Any) -> RunData:
        """Read a run from a path or from memory, putting its columns in the study's order. Absent ones are NaN."""
        reader, file_columns = self._matched(source, is_run=True)
        check_is_series(reader)
        # For each column of the file, `targets` holds its index in the result, or -1 if it is not analysed.
        targets = np.full(reader.axis.size, -1)
        targets[file_columns[file_columns >= 0]] = np.flatnonzero(file_columns >= 0)
        series = np.empty((reader.n_volumes, self.size), np.float32)
        series[:, file_columns < 0] = np.nan
        baseline = np.zeros(self.size)

        def take(first: int, block: NDArray) -> None:
            """Copy the analysed columns of one chunk of the file, which begins at column `first`, into `series`."""
            destination: Any = targets[first : first + block.shape[1]]
            if (destination < 0).any():
                block = block[:, destination >= 0]
                destination = destination[destination >= 0]
            if len(destination) and (np.diff(destination) == 1).all():  # a slice is several times faster
                destination = slice(destination[0], destination[-1] + 1)
            with np.errstate(invalid="ignore", over="ignore"):
                # Subtract the first volume, so that float32 does not round away fluctuations around a large mean.
                if not np.can_cast(block.dtype, np.float32):
                    baseline[destination] = np.nan_to_num(block[0], posinf=0, neginf=0)
                    block = block - baseline[destination]
                series[:, destination] = block

        return RunData(series, baseline, reader.read(take))

    def read_maps(self, path: FilePath, *, missing: float = 0) -> NDArray:
        reader, file_columns = self._matched(path, is_run=False)
        maps = reader.values().take(file_columns, axis=1)
        maps[~np.isfinite(maps) | (file_columns < 0)] = missing
        return maps

    def read_labels(self, path: FilePath) -> NDArray | None:
        reader, file_columns = self._matched(path, is_run=False)
        labels = reader.labels()
        return None if labels is None else np.where(file_columns < 0, 0, labels[file_columns])

    def is_native(self, path: FilePath) -> bool:
        return not is_volume(path) and bool((self._matched(path, is_run=False)[1] >= 0).all())

    def reading_notes(self, run: Any) -> list[str]:
        return matching_notes(self.axis, open_reader(run))

    def _on_axis(
        self, maps: NDArray, fill: float, names: Sequence[str] = ()
    ) -> tuple[NDArray, Sequence[str]]:
        """Expand `maps` from the analysed columns to all columns of the files, with `fill` outside the mask.

        Return the expanded maps (n, axis.size) and their names, which by default are map_01, map_02 and so on.
        """
        if maps.ndim not in (1, 2) or maps.shape[-1] != self.size:
            raise ValueError(f"Expected maps of {self.size} values, not an array of shape {maps.shape}.")
        maps = np.atleast_2d(maps)
        whole = np.full((len(maps), self.axis.size), fill, np.float32)
        whole[:, self.mask] = maps
        return whole, names or [f"map_{number:02}" for number in range(1, len(maps) + 1)]
