"""A space of some of the columns of an axis."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Generic, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.errors import InputError
from hcica_nipype.files import brief_list
from hcica_nipype.spaces.formats.opening import is_volume, open_reader
from hcica_nipype.spaces.listed.reader import Axis, Reader, check_is_no_matrix
from hcica_nipype.spaces.parcels.axis import ParcelAxis
from hcica_nipype.spaces.space import FilePath, Intent, RunData, Space

AnyAxis = TypeVar("AnyAxis", bound=Axis)


def check_is_series(reader: Reader) -> None:
    check_is_no_matrix(reader.name, reader.is_matrix)
    if reader.n_volumes == 1 or reader.label_names is not None:
        raise InputError(
            f"{reader.name}: is a single map or an atlas, not a time series. Give the run itself."
        )


def matching_notes(axis: Axis, reader: Reader) -> list[str]:
    """What matching a run to the study's `axis` does to it."""
    reading, places = axis.match(reader, is_run=True)
    notes = []
    if getattr(reading.axis, "in_rows", False):
        notes.append("read with a row for each parcel, and a column for each volume")
    if reading.confounds:
        notes.append(
            f"has confounds or the background beside its parcels, which are not used ({brief_list(reading.confounds)})"
        )
    if (np.diff(places[places >= 0]) < 0).any():
        notes.append(f"matched by what each {axis.noun} is, as their order is another")
    if (places < 0).any():
        notes.append(f"lacks {axis.describe(np.flatnonzero(places < 0))}, which leave the mask for all")
    if len(further := np.setdiff1d(np.arange(reading.axis.size), places)):
        notes.append(f"has {reading.axis.describe(further)} that most runs lack, which are not used")
    moved = np.flatnonzero((places >= 0) & (places != np.arange(axis.size)))
    if len(further) and len(moved) and reading.axis.size == axis.size and isinstance(axis, ParcelAxis):
        notes.append(
            f"has as many parcels as most runs, but {axis.describe(moved)} stand in other columns and are matched by "
            "name. If its header is from another version of the atlas than its values, that is wrong: give all runs "
            "the header of the atlas that they were made with"
        )
    return notes


@dataclass(frozen=True, eq=False)
class ListedSpace(Space, Generic[AnyAxis]):
    axis: AnyAxis
    mask: NDArray
    """(axis.size,) bool"""

    @cached_property
    def columns(self) -> NDArray:
        """(size,) the number of each on the axis."""
        return np.flatnonzero(self.mask)

    @property
    def noun(self) -> str:
        return self.axis.noun

    @property
    def size(self) -> int:
        return len(self.columns)

    @property
    def public_order(self) -> NDArray:
        return np.arange(self.size)

    def subset(self, keep: NDArray) -> Self:
        mask = np.zeros_like(self.mask)
        mask[self.columns[keep]] = True
        return replace(self, mask=mask)

    def to_arrays(self) -> dict[str, NDArray]:
        return {"axis_mask": self.mask, **self.axis.to_arrays()}

    def name_of(self, column: int) -> str:
        return self.axis.name_of(self.columns[column])

    def describe(self, columns: NDArray) -> str:
        return self.axis.describe(self.columns[columns])

    def _matched(self, source: Any, *, is_run: bool) -> tuple[Reader, NDArray]:
        reader, places = self.axis.match(open_reader(source), is_run=is_run)
        if (places[self.mask] < 0).all():
            raise InputError(f"{reader.name}: has nothing inside the mask. Give a file in the runs' space.")
        return reader, places[self.mask]

    def read_run(self, path: FilePath) -> RunData:
        return self.read_series(path)

    def read_series(self, image: Any) -> RunData:
        reader, places = self._matched(image, is_run=True)
        check_is_series(reader)
        targets = np.full(reader.axis.size, -1)
        targets[places[places >= 0]] = np.flatnonzero(places >= 0)
        series = np.empty((reader.n_volumes, self.size), np.float32)
        series[:, places < 0] = np.nan
        baseline = np.zeros(self.size)

        def take(first: int, block: NDArray) -> None:
            own: Any = targets[first : first + block.shape[1]]
            if (own < 0).any():
                block = block[:, own >= 0]
                own = own[own >= 0]
            if len(own) and (np.diff(own) == 1).all():  # a slice is several times quicker
                own = slice(own[0], own[-1] + 1)
            with np.errstate(invalid="ignore", over="ignore"):
                if not np.can_cast(block.dtype, np.float32):
                    baseline[own] = np.nan_to_num(block[0], posinf=0, neginf=0)
                    block = block - baseline[own]
                series[:, own] = block

        return RunData(series, baseline, reader.read(take))

    def read_maps(self, path: FilePath, *, missing: float = 0) -> NDArray:
        reader, places = self._matched(path, is_run=False)
        maps = reader.values().take(places, axis=1)
        maps[~np.isfinite(maps) | (places < 0)] = missing
        return maps

    def read_labels(self, path: FilePath) -> NDArray | None:
        reader, places = self._matched(path, is_run=False)
        labels = reader.labels()
        return None if labels is None else np.where(places < 0, 0, labels[places])

    def is_native(self, path: FilePath) -> bool:
        return not is_volume(path) and bool((self._matched(path, is_run=False)[1] >= 0).all())

    def reading_notes(self, run: Any) -> list[str]:
        return matching_notes(self.axis, open_reader(run))

    def _on_axis(
        self, maps: NDArray, fill: float, names: Sequence[str] = ()
    ) -> tuple[NDArray, Sequence[str]]:
        if maps.ndim not in (1, 2) or maps.shape[-1] != self.size:
            raise ValueError(f"Expected maps of {self.size} values, not an array of shape {maps.shape}.")
        maps = np.atleast_2d(maps)
        whole = np.full((len(maps), self.axis.size), fill, np.float32)
        whole[:, self.mask] = maps
        return whole, names or [f"map_{number:02}" for number in range(1, len(maps) + 1)]

    def write_maps(
        self,
        stem: FilePath,
        maps: NDArray,
        *,
        fill: float = 0,
        names: Sequence[str] = (),
        intent: Intent | None = None,
    ) -> list[Path]:
        self._write(self.files(stem), *self._on_axis(maps, fill, names), intent)
        return self.files(stem)

    def to_image(self, maps: NDArray, fill: float = 0) -> Any:
        return self._image(*self._on_axis(maps, fill))

    @abstractmethod
    def _write(self, files: list[Path], maps: NDArray, names: Sequence[str], intent: Intent | None) -> None:
        """`maps` have all the columns of the axis."""

    @abstractmethod
    def _image(self, maps: NDArray, names: Sequence[str]) -> Any: ...
