"""What every kind of space does. Outside this package, data are only arrays with columns."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol, Self

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.files import counted
from hcica_nipype.spaces.scene import Scene
from hcica_nipype.stats.tfce import Enhancement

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


@dataclass(frozen=True)
class Anatomy:
    """Where the columns lie, for runs whose files do not say."""

    surfaces: tuple[str, ...] = ()
    """Meshes: the left hemisphere's, then as many of the right's. Those of a hemisphere are averaged."""
    atlas: str | None = None
    """A file of labels, for parcels."""
    name: str | None = None
    """Of the standard space, by which meshes are found if none is given."""
    folder: Path | None = None
    """Derivatives that may hold meshes."""
    is_atlas_optional: bool = False
    """Whether the atlas was found and not given, so that a fault in it costs only the pictures."""


@dataclass(frozen=True)
class Intent:
    """What a map's values are, in NIfTI's terms, such as "t test" with its degrees of freedom."""

    name: str
    parameters: tuple[float, ...] = ()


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
    def noun(self) -> str:
        """What one column is called."""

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

    def name_of(self, column: int) -> str:
        """What tells a column from the others, beside its position."""
        return ""

    @property
    def parcel_names(self) -> Sequence[str]:
        """Each column's name, if the columns are parcels whose names say more than their numbers."""
        return ()

    def describe(self, columns: NDArray) -> str:
        """Some columns (indices), for a message."""
        return counted(len(columns), self.noun)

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

    def check_maps(self, path: FilePath) -> None:
        """Refuse a file whose maps cannot be brought to these columns."""
        self.read_maps(path)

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
        """(size, 3) in millimetres; NaN where that is not known."""

    def place(self, column: int) -> str:
        """A column's name and position, for a caption."""
        position = self.positions[column]
        if np.isnan(position).any():
            return self.name_of(column)
        numbers = ",\N{NO-BREAK SPACE}".join(str(round(mm)) for mm in position).replace("-", "−")
        return f"{self.name_of(column)} ({numbers})".lstrip()

    @property
    def spacing(self) -> float | None:
        """The usual distance between neighbours, in mm, if there are any."""
        return None

    @property
    def surface_files(self) -> tuple[str, ...]:
        """The meshes that were given or found, as in `Anatomy`."""
        return ()

    @property
    def no_geometry(self) -> str | None:
        """Why there is neither smoothing nor TFCE, and any remedy. None if there are both."""
        return None

    @property
    @abstractmethod
    def enhancement(self) -> Enhancement | None:
        """Threshold-free cluster enhancement, unless there is `no_geometry`."""

    @abstractmethod
    def parts(self, columns: NDArray) -> NDArray:
        """For each of some columns (indices), the number of its cluster among them."""

    @property
    def extents(self) -> NDArray:
        """(size,) each column's weight when clusters are ranked by size."""
        return np.ones(self.size)

    @property
    def cluster_columns(self) -> dict[str, str]:
        """What a table of clusters has beside the columns of every space, with a description of each."""
        return {}

    @abstractmethod
    def measure_cluster(self, columns: NDArray, peak: int) -> dict[str, Any]:
        """Its ``volume_mm3`` and `cluster_columns`, where they apply."""

    @property
    def methods(self) -> dict[str, str]:
        """Phrases for a methods text: how it is ``smoothed``, and how columns are ``joined`` in clusters."""
        return {}

    @abstractmethod
    def smoother(self, fwhm: float) -> Callable[[NDArray, NDArray], None]:
        """A function that smooths series (volumes, size) in place by `fwhm` mm, within the usable columns."""

    @abstractmethod
    def pools(self) -> list[Callable[[NDArray], NDArray]]:
        """Functions that sum maps (n, size) over neighbourhoods, from the narrowest to the widest."""

    @abstractmethod
    def tissues(self, name: str | None) -> Tissues | None:
        """None unless these are the columns of an adult brain in MNI space. `name` is the study's for its space."""

    @abstractmethod
    def scene(self, name: str | None) -> Scene | None:
        """How maps are pictured, if they can be. `name` is as in `tissues`."""

    # Writing

    @abstractmethod
    def files(self, stem: FilePath) -> list[Path]:
        """The files that hold one set of maps. Reading the first gives all."""

    @abstractmethod
    def write_maps(
        self,
        stem: FilePath,
        maps: NDArray,
        *,
        fill: float = 0,
        names: Sequence[str] = (),
        intent: Intent | None = None,
    ) -> list[Path]:
        """Write `maps` (n, size) to `files`, with `fill` outside the mask. A format keeps what it has room for."""

    def save(self, stem: FilePath) -> list[Path]:
        """Write the mask to `files`, for `kinds.load_space`."""
        return self.write_maps(stem, np.ones((1, self.size)), names=["mask"])

    @abstractmethod
    def to_image(self, maps: NDArray, fill: float = 0) -> Any:
        """`maps` (size,) or (n, size), whose columns are in `public_order`, as nibabel or pandas would hold them."""

    def mask_image(self) -> Any:
        """The mask, as `to_image` gives it."""
        return self.to_image(np.ones(self.size))
