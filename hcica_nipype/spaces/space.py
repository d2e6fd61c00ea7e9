"""Define `Space`, the interface that hides whether the data are voxels, surface vertices or parcels.

Outside this package, a run is a plain array with a row for each volume and a *column* for each voxel, vertex or
parcel. Maps have the same columns.
"""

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
from hcica_nipype.stats.clusters import Enhancement

FilePath = str | os.PathLike[str]


@dataclass(frozen=True, eq=False)
class RunData:
    """Hold the time series of one run, as they were read from a file or an image."""

    series: NDArray
    """The time series (volumes, columns), in float32."""
    baseline: NDArray | float = 0.0
    """The offset (columns,) that was subtracted from each voxel's series. Adding it gives the original values.

    An offset is subtracted where float32 might otherwise round away small fluctuations around a large mean.
    """
    sha256: str = ""
    """The checksum of the file, or an empty string for data that were given in memory."""


@dataclass(frozen=True, eq=False)
class Tissues:
    """Hold the MNI template's tissue information for each voxel, vertex or parcel, as arrays (columns,)."""

    grey: NDArray
    """The probability of grey matter."""
    depth: NDArray
    """The distance below the brain's surface in mm, or 0 outside the brain."""


@dataclass(frozen=True, eq=False)
class OwnColumns:
    """Mark, among all columns of a grid or a list, those in which one subject has data and those that are its brain."""

    covered: NDArray
    brain: NDArray


@dataclass(frozen=True)
class Anatomy:
    """Name the meshes and the atlas that locate vertices or parcels in the brain, which their runs' files do not do."""

    surfaces: tuple[str, ...] = ()
    """The mesh files: first the left hemisphere's, then equally many of the right's.

    Several meshes of one hemisphere, such as white and pial, are averaged.
    """
    atlas: str | None = None
    """The label image that shows where each parcel lies, if the runs are parcel series."""
    name: str | None = None
    """The name of the runs' standard space, such as "fsLR". It is used to find meshes if none is given."""
    folder: Path | None = None
    """A derivatives folder in which to search for meshes."""
    is_atlas_optional: bool = False
    """True if the atlas was found automatically. If it is unusable, the analysis then goes on without it."""


@dataclass(frozen=True)
class Intent:
    """Describe the kind of values in a map by a NIfTI intent, such as "t test" with its degrees of freedom."""

    name: str
    parameters: tuple[float, ...] = ()


class RunHeader(Protocol):
    """Give the facts about a run that are known from its file's header, without reading the data."""

    @property
    def n_volumes(self) -> int: ...

    @property
    def repetition_time(self) -> float | None: ...


class Space(ABC):
    """Describe the voxels, vertices or parcels that a study analyses, which are the *columns* of its data arrays.

    A space reads runs and maps into those columns, knows their positions and neighbours, and writes maps to files.
    """

    # Which columns

    @property
    @abstractmethod
    def noun(self) -> str:
        """Return the word that messages use for one data column: "voxel", "vertex", "grayordinate" or "parcel"."""

    @property
    @abstractmethod
    def size(self) -> int:
        """Return the number of voxels, vertices or parcels that are analysed."""

    @property
    def public_order(self) -> NDArray:
        """Return the indices (size,) that put the internal columns in the order that the `HCICA` estimator uses."""
        return np.arange(self.size)

    @abstractmethod
    def subset(self, keep: NDArray) -> Self:
        """Return a copy with only the voxels, vertices or parcels where `keep` (size,) is true, in the same order."""

    @abstractmethod
    def to_arrays(self) -> dict[str, NDArray]:
        """Return named arrays that fully define the mask and geometry, so that they can be saved.

        `kinds.space_from_arrays` rebuilds the space from them. Equal spaces give equal arrays.
        """

    def name_of(self, column: int) -> str:
        """Return the name of one column, such as a parcel's name, or an empty string if it has only a position."""
        return ""

    @property
    def parcel_names(self) -> Sequence[str]:
        """Each column's name, if the columns are parcels whose names say more than their numbers."""
        return ()

    def describe(self, columns: NDArray) -> str:
        """Describe the columns with the given indices for a message, as in "12 voxels"."""
        return counted(len(columns), self.noun)

    @abstractmethod
    def has_columns_of(self, other: "Space") -> bool:
        """Tell whether another `Space` has the same voxels, vertices or parcels, in the same order."""

    # Reading

    @abstractmethod
    def read_run(self, source: Any) -> RunData:
        """Read a run's time series from a file or an image. Columns for which it has no data are NaN."""

    @abstractmethod
    def read_maps(self, path: FilePath, *, missing: float = 0) -> NDArray:
        """Read the maps in a file as an array (maps, size), resampled to the analysed voxels if needed.

        Columns for which the file has no value are set to `missing`.
        """

    @abstractmethod
    def read_labels(self, path: FilePath) -> NDArray | None:
        """Read an atlas, and return the label (size,) of each column, with 0 for unlabelled ones.

        Return None if the file is not an atlas of integer labels.
        """

    def check_maps(self, path: FilePath) -> None:
        """Raise an `InputError` if the maps in a file cannot be matched with the analysed voxels or parcels."""
        self.read_maps(path)

    @abstractmethod
    def is_native(self, path: FilePath) -> bool:
        """Tell whether a file has exactly the analysed voxels, vertices or parcels, and so needs no resampling."""

    @abstractmethod
    def reading_notes(self, run: Any) -> list[str]:
        """Return notes for the user on what is changed or assumed when a run is read, such as resampling.

        `run` is a path or an image.
        """

    # Geometry

    @property
    @abstractmethod
    def positions(self) -> NDArray:
        """Return the coordinates (size, 3) of each voxel, vertex or parcel in mm, with NaN where they are unknown."""

    def place(self, column: int) -> str:
        """Return the name and the coordinates of one voxel, vertex or parcel, as text for a figure's caption."""
        position = self.positions[column]
        if np.isnan(position).any():
            return self.name_of(column)
        numbers = ",\N{NO-BREAK SPACE}".join(str(round(mm)) for mm in position).replace("-", "−")
        return f"{self.name_of(column)} ({numbers})".lstrip()

    @property
    def spacing(self) -> float | None:
        """Return the typical distance in mm between neighbouring voxels or vertices, or None if it is unknown."""
        return None

    @property
    def surface_files(self) -> tuple[str, ...]:
        """Return the paths of the surface meshes in use, with the left hemisphere's first."""
        return ()

    @property
    def missing_geometry_reason(self) -> str | None:
        """Return a message that explains why smoothing and TFCE are impossible here, or None if they are possible."""
        return None

    @property
    @abstractmethod
    def enhancement(self) -> Enhancement | None:
        """Return the object that computes threshold-free cluster enhancement, or None if neighbours are unknown."""

    @abstractmethod
    def cluster_labels(self, columns: NDArray) -> NDArray:
        """Group the given columns (indices) into connected clusters, and return the cluster label of each."""

    @property
    def extents(self) -> NDArray:
        """Return the size (size,) of each voxel or vertex. Clusters are ranked by the sum of these."""
        return np.ones(self.size)

    @property
    def cluster_columns(self) -> dict[str, str]:
        """Return the extra columns of this kind of data's cluster table, as a dict from name to description."""
        return {}

    @abstractmethod
    def measure_cluster(self, columns: NDArray, peak: int) -> dict[str, Any]:
        """Return one cluster's entries in the cluster table: ``volume_mm3`` and the `cluster_columns` that apply.

        `columns` are the indices of the cluster's members, and `peak` is the index of its peak.
        """

    @property
    def methods(self) -> dict[str, str]:
        """Return phrases for the methods text on how data are ``smoothed``, and how they are ``joined`` in clusters."""
        return {}

    @abstractmethod
    def smoother(self, fwhm: float) -> Callable[[NDArray, NDArray], None]:
        """Return a function ``smooth(series, usable)`` that smooths a run in place with a Gaussian of `fwhm` mm.

        `series` is (volumes, size). Only the columns that are true in `usable` (size,) take part.
        """

    @abstractmethod
    def pools(self) -> list[Callable[[NDArray], NDArray]]:
        """Return functions that take Gaussian-weighted local sums of maps (n, size), from the narrowest to the widest.

        The sparse model uses these sums to detect effects that are weak but cover a wide area.
        """

    @abstractmethod
    def tissues(self, name: str | None) -> Tissues | None:
        """Return each column's grey-matter probability and depth, or None unless the data are an adult MNI brain.

        `name` is the name of the study's standard space, if it is known.
        """

    @abstractmethod
    def scene(self, name: str | None) -> Scene | None:
        """Return the object that lays out brain pictures of maps, or None if they cannot be drawn.

        `name` is the name of the study's standard space, if it is known.
        """

    # Writing

    @abstractmethod
    def files(self, stem: FilePath) -> list[Path]:
        """Return the paths to which one set of maps is written, given the path `stem` without an extension.

        There may be several, such as one for each hemisphere. Reading the first one gives the whole maps.
        """

    @abstractmethod
    def _write(
        self, files: list[Path], maps: NDArray, fill: float, names: Sequence[str], intent: Intent | None
    ) -> None:
        """Write `maps` to the given `files`, as `write_maps` describes."""

    def write_maps(
        self,
        stem: FilePath,
        maps: NDArray,
        *,
        fill: float = 0,
        names: Sequence[str] = (),
        intent: Intent | None = None,
    ) -> list[Path]:
        """Write `maps` (n, size) in the runs' file format, with `fill` outside the mask, and return the paths.

        The maps' `names` and their statistical `intent` are stored if the format supports them.
        """
        self._write(self.files(stem), maps, fill, names, intent)
        return self.files(stem)

    def save(self, stem: FilePath) -> list[Path]:
        """Write the analysis mask to disk, so that `kinds.load_space` can read it, and return the paths."""
        return self.write_maps(stem, np.ones((1, self.size)), names=["mask"])

    @abstractmethod
    def to_image(self, maps: NDArray, fill: float = 0) -> Any:
        """Convert `maps` to a nibabel image or, for parcel tables, a DataFrame, with `fill` outside the mask.

        `maps` is (size,) or (n, size), with its columns in `public_order`.
        """

    def mask_image(self) -> Any:
        """Return the analysis mask as a nibabel image or, for parcel tables, a DataFrame."""
        return self.to_image(np.ones(self.size))
