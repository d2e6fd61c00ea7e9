"""What every kind of space does. Outside this package, data are only arrays with columns."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, Self

import numpy as np
from numpy.typing import NDArray

FilePath = str | os.PathLike[str]


@dataclass(frozen=True, eq=False)
class RunData:
    series: NDArray
    """(volumes, columns) float32."""
    baseline: NDArray | float = 0.0
    """(columns,) what was taken off `series`, where float32 could lose the fluctuations beside the mean."""
    sha256: str = ""
    """Of the file as stored, if there is one."""


@dataclass(frozen=True, eq=False)
class Tissues:
    """(columns,) what a template has at each column."""

    grey: NDArray
    """The probability of grey matter."""
    depth: NDArray
    """In mm below the brain's surface; 0 outside it."""


class RunHeader(Protocol):
    """What a run's file says of itself."""

    @property
    def n_volumes(self) -> int: ...

    @property
    def repetition_time(self) -> float | None: ...


class Space(ABC):
    """The columns of a study's data: how they are read, where they lie, which adjoin, and how they are written."""

    # Which columns

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of columns."""

    @property
    @abstractmethod
    def public_order(self) -> NDArray:
        """(size,) the columns in the order in which the estimator takes and gives them."""

    @abstractmethod
    def subset(self, keep: NDArray) -> Self:
        """The space of the columns where `keep` (size,) is true, which stay in their order."""

    @abstractmethod
    def to_arrays(self) -> dict[str, NDArray]:
        """All that defines the space, for `kinds.space_from_arrays`. Equal spaces give equal arrays."""

    def same_as(self, other: "Space") -> bool:
        ours = self.to_arrays()
        theirs = other.to_arrays()
        return ours.keys() == theirs.keys() and all(np.array_equal(ours[name], theirs[name]) for name in ours)

    # Reading

    @abstractmethod
    def read_run(self, path: FilePath) -> RunData:
        """A run from a file. Columns that it has no data for are NaN."""

    @abstractmethod
    def read_series(self, image: Any) -> RunData:
        """A run that is in memory as an image."""

    @abstractmethod
    def read_maps(self, path: FilePath, *, missing: float = 0) -> NDArray:
        """(maps, size), interpolated if need be, with `missing` where the file has no value."""

    @abstractmethod
    def read_labels(self, path: FilePath) -> NDArray | None:
        """(size,) each column's label, 0 for none. None unless the file is an atlas of labels."""

    @abstractmethod
    def is_native(self, path: FilePath) -> bool:
        """Whether a file holds these very columns, so that reading it interpolates nothing."""

    @abstractmethod
    def reading_findings(self, run: Any) -> list[str]:
        """What the user should know of how a run, as a path or an image, is read."""

    # Geometry

    @property
    @abstractmethod
    def positions(self) -> NDArray:
        """(size, 3) in millimetres."""

    @property
    @abstractmethod
    def column_extent(self) -> float:
        """How much of the brain one column stands for: in a volume, cubic millimetres."""

    @property
    @abstractmethod
    def neighbours(self) -> NDArray:
        """(size, n) the columns that adjoin each one; `size` where there is none."""

    @abstractmethod
    def smoother(self, fwhm: float) -> Callable[[NDArray, NDArray], None]:
        """A function that smooths series (volumes, size) in place by `fwhm` mm, within the usable columns."""

    @abstractmethod
    def pools(self) -> list[Callable[[NDArray], NDArray]]:
        """Functions that sum maps (n, size) over neighbourhoods, from the narrowest to the widest."""

    @abstractmethod
    def tissues(self, name: str | None) -> Tissues | None:
        """None unless these are the columns of an adult brain in MNI space. `name` is the study's for its space."""

    # Writing

    @abstractmethod
    def save(self, path: FilePath) -> None:
        """Write the mask, which `kinds.load_space` reads."""

    @abstractmethod
    def write_maps(self, path: FilePath, maps: NDArray, *, fill: float = 0) -> None:
        """Write `maps` (n, size), with `fill` outside the mask."""

    @abstractmethod
    def to_image(self, maps: NDArray, fill: float = 0) -> Any:
        """A nibabel image of `maps` (size,) or (n, size), whose columns are in `public_order`."""

    @abstractmethod
    def mask_image(self) -> Any:
        """The mask as a nibabel image."""
