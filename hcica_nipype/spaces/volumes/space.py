"""Describe the voxels that are analysed, and their grid, if the runs are NIfTI volumes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import nibabel as nib
import numpy as np
from numpy.typing import NDArray

from hcica_nipype.spaces.scene import Scene
from hcica_nipype.spaces.space import FilePath, Intent, RunData, Space, Tissues
from hcica_nipype.spaces.volumes import images
from hcica_nipype.spaces.volumes.grid import ALIGNED
from hcica_nipype.spaces.volumes.mask import Mask
from hcica_nipype.spaces.volumes.nifti import new_image, read_header
from hcica_nipype.spaces.volumes.smoothing import POOL_WIDTHS, GridSmoother, neighbour_table
from hcica_nipype.stats.clusters import Enhancement, connected_parts


@dataclass(frozen=True, eq=False)
class VolumeSpace(Space):
    """Describe the voxels that a study analyses, which are those inside a 3D mask."""

    mask: Mask

    noun = "voxel"

    @classmethod
    def from_arrays(cls, arrays: dict[str, NDArray]) -> Self:
        return cls(Mask(arrays["mask"], arrays["affine"], int(arrays.get("sform_code", ALIGNED))))

    @property
    def size(self) -> int:
        return self.mask.n_voxels

    @cached_property
    def public_order(self) -> NDArray:
        """Return the indices that put the voxels in the order of ``volume[mask]``, which nilearn uses too."""
        shape = self.mask.voxels.shape
        indices = np.unravel_index(self.mask.flat_index, shape, order="F")
        return np.argsort(np.ravel_multi_index(indices, shape))

    def subset(self, keep: NDArray) -> Self:
        return type(self)(self.mask.subset(keep))

    def to_arrays(self) -> dict[str, NDArray]:
        return {
            "mask": self.mask.voxels,
            "affine": np.asarray(self.mask.affine, np.float64),
            "sform_code": np.array(self.mask.code),
        }

    def has_columns_of(self, other: Space) -> bool:
        return (
            isinstance(other, VolumeSpace)
            and self.mask.grid.matches(other.mask.grid)
            and np.array_equal(self.mask.canonical, other.mask.canonical)
        )

    def read_run(self, source: Any) -> RunData:
        return images.read_run(source, self.mask)

    def read_maps(self, path: FilePath, *, missing: float = 0) -> NDArray:
        return images.read_maps(path, self.mask, missing=missing)

    def read_labels(self, path: FilePath) -> NDArray | None:
        """Return the label (V,) that a NIfTI atlas has at each voxel of the mask, by nearest-neighbour resampling.

        Voxels outside the atlas's field of view get 0. Return None if the image is not an atlas.
        """
        atlas = images.read_atlas(path)
        if atlas is None:
            return None
        labels, grid = atlas
        nearest = grid.nearest(self.mask.world)
        return np.where(nearest < 0, 0, labels[nearest]).astype(np.int64)

    def check_maps(self, path: FilePath) -> None:
        read_header(path)

    def is_native(self, path: FilePath) -> bool:
        return read_header(path).grid.matches(self.mask.grid)

    def reading_notes(self, run: Any) -> list[str]:
        return images.reading_notes(read_header(run), self.mask.grid, "the mask's")

    @property
    def positions(self) -> NDArray:
        return self.mask.world

    @property
    def spacing(self) -> float:
        return float(np.median(self.mask.voxel_size))

    @cached_property
    def enhancement(self) -> Enhancement:
        return Enhancement.of_voxels(neighbour_table(self.mask.coordinates))

    def cluster_labels(self, columns: NDArray) -> NDArray:
        return connected_parts(columns, self.enhancement.neighbours)

    def measure_cluster(self, columns: NDArray, peak: int) -> dict[str, Any]:
        return {"volume_mm3": round(len(columns) * self.mask.grid.voxel_volume, 3)}

    @property
    def methods(self) -> dict[str, str]:
        return {"smoothed": "within the mask", "joined": "joined by their faces"}

    def smoother(self, fwhm: float) -> Callable[[NDArray, NDArray], None]:
        return GridSmoother(self.mask.coordinates, fwhm / np.array(self.mask.voxel_size)).in_place

    def pools(self) -> list[Callable[[NDArray], NDArray]]:
        return [GridSmoother(self.mask.coordinates, fwhm) for fwhm in POOL_WIDTHS]

    def tissues(self, name: str | None) -> Tissues | None:
        from hcica_nipype.spaces.volumes.anatomy import tissues_of  # slow to import

        return tissues_of(self.mask, name)

    def scene(self, name: str | None) -> Scene:
        from hcica_nipype.spaces.volumes.box import find_box  # slow to import

        return find_box(self.mask, name)

    def files(self, stem: FilePath) -> list[Path]:
        return [Path(f"{stem}.nii.gz")]

    def save(self, stem: FilePath) -> list[Path]:
        self.mask.save(*self.files(stem))
        return self.files(stem)

    def _write(
        self, files: list[Path], maps: NDArray, fill: float, names: Sequence[str], intent: Intent | None
    ) -> None:
        images.write_maps(files[0], self.mask, maps, fill=fill, intent=intent)

    def to_image(self, maps: NDArray, fill: float = 0) -> nib.Nifti1Image:
        self.mask.check_maps(maps)
        return self.mask.to_image(maps[..., np.argsort(self.public_order)], fill)

    def mask_image(self) -> nib.Nifti1Image:
        return new_image(self.mask.voxels.astype(np.uint8), self.mask.affine, self.mask.code)
