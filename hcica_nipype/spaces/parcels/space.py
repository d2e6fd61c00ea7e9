"""Describe the parcels that are analysed, and their atlas, if the runs are parcel time series."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.errors import InputError
from hcica_nipype.spaces.formats import cifti
from hcica_nipype.spaces.formats.opening import is_volume, open_reader
from hcica_nipype.spaces.formats.parcel_tables import PARCEL_COLUMN, write_table
from hcica_nipype.spaces.listed.space import ListedSpace
from hcica_nipype.spaces.parcels.atlas import Atlas, AtlasScene
from hcica_nipype.spaces.parcels.axis import ParcelAxis
from hcica_nipype.spaces.scene import Scene
from hcica_nipype.spaces.space import FilePath, Intent, Tissues

ATLAS_PREFIX = "atlas_"


@dataclass(frozen=True, eq=False)
class ParcelSpace(ListedSpace[ParcelAxis]):
    """Describe the parcels that a study analyses.

    Parcels have no neighbours, so there is no smoothing or TFCE, and each significant parcel is a cluster by
    itself. An optional atlas gives them coordinates, and lets the report draw them on the brain.
    """

    atlas: Atlas | None = None

    missing_geometry_reason = "Parcels have no neighbours."
    enhancement = None

    def to_arrays(self) -> dict[str, NDArray]:
        if not self.atlas:
            return super().to_arrays()
        atlas_arrays = self.atlas.space.to_arrays() | {"owners": self.atlas.parcels}
        return super().to_arrays() | {ATLAS_PREFIX + name: array for name, array in atlas_arrays.items()}

    def atlas_for(self, path: FilePath) -> Atlas | None:
        """Return the atlas that is needed to reduce a file of voxels or vertices to parcels.

        Return None if the file already holds parcels. Raise an `InputError` if an atlas is needed but the study has
        none.
        """
        if not is_volume(path) and isinstance(open_reader(path).axis, ParcelAxis):
            return None
        if not self.atlas:
            raise InputError(
                f"{path}: holds voxels or vertices, but the runs hold parcels. Give their --atlas, "
                "or a table of parcels."
            )
        return self.atlas

    def read_maps(self, path: FilePath, *, missing: float = 0) -> NDArray:
        """Read maps as an array (maps, parcels). Maps of voxels or vertices are averaged within each parcel."""
        if atlas := self.atlas_for(path):
            dense_maps = atlas.space.read_maps(path, missing=missing)
            return atlas.means(dense_maps, missing)[:, self.mask].astype(np.float32)
        return super().read_maps(path, missing=missing)

    def read_labels(self, path: FilePath) -> NDArray | None:
        """Read an atlas, and return each parcel's label. Over voxels or vertices, the most frequent label is taken."""
        if atlas := self.atlas_for(path):
            labels = atlas.space.read_labels(path)
            return None if labels is None else atlas.commonest(labels)[self.mask]
        return super().read_labels(path)

    @cached_property
    def parcel_names(self) -> Sequence[str]:
        if self.axis.only_counts or all(name.isdecimal() for name in self.axis.names):
            return ()
        return [self.axis.names[column] for column in self.columns]

    @cached_property
    def positions(self) -> NDArray:
        return self.atlas.centroids[self.mask] if self.atlas else np.full((self.size, 3), np.nan)

    @property
    def surface_files(self) -> tuple[str, ...]:
        return self.atlas.space.surface_files if self.atlas else ()

    def cluster_labels(self, columns: NDArray) -> NDArray:
        return columns

    @property
    def cluster_columns(self) -> dict[str, str]:
        return {PARCEL_COLUMN: "The parcel's name or, if it has none, its number from 1."}

    def measure_cluster(self, columns: NDArray, peak: int) -> dict[str, Any]:
        return {PARCEL_COLUMN: self.axis.names[self.columns[peak]]}

    @property
    def methods(self) -> dict[str, str]:
        return {"joined": "each by itself"}

    def smoother(self, fwhm: float) -> Callable[[NDArray, NDArray], None]:
        raise InputError(f"Parcel series cannot be smoothed by {fwhm:g} mm. Leave --fwhm out.")

    def pools(self) -> list[Callable[[NDArray], NDArray]]:
        return []

    def tissues(self, name: str | None) -> Tissues | None:
        """Treat every parcel as grey matter far from the brain's edge, since an atlas covers only tissue of interest.

        Return None unless the atlas is of an adult brain in MNI space.
        """
        if not (self.atlas and self.atlas.space.tissues(name)):
            return None
        return Tissues(np.ones(self.size), np.full(self.size, np.inf))

    def scene(self, name: str | None) -> Scene | None:
        if not (self.atlas and (base := self.atlas.space.scene(name))):
            return None
        index_in_mask = np.where(self.mask, np.cumsum(self.mask) - 1, -1)
        return AtlasScene(base, index_in_mask[self.atlas.parcels], self.atlas.centres[self.mask])

    def files(self, stem: FilePath) -> list[Path]:
        table = Path(f"{stem}.tsv")
        return [Path(f"{stem}.pscalar.nii"), table] if self.axis.cifti else [table]

    def _write(
        self, files: list[Path], maps: NDArray, fill: float, names: Sequence[str], intent: Intent | None
    ) -> None:
        maps, names = self._on_axis(maps, fill, names)
        if self.axis.cifti:
            cifti.write_scalars(files[0], self.axis, maps, names)
        write_table(files[-1], self.axis, maps, names)

    def to_image(self, maps: NDArray, fill: float = 0) -> Any:
        import pandas as pd  # slow to import

        maps, names = self._on_axis(maps, fill)
        if self.axis.cifti:
            return cifti.cifti_image(self.axis, maps, names)
        return pd.DataFrame(maps.T, pd.Index(self.axis.names, name=PARCEL_COLUMN), list(names))
