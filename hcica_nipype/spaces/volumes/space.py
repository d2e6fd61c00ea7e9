"""The space of the voxels in a mask."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import nibabel as nib
import numpy as np
from numpy.typing import NDArray

from hcica_nipype.spaces.space import FilePath, RunData, Space, Tissues
from hcica_nipype.spaces.volumes import images
from hcica_nipype.spaces.volumes.mask import Mask
from hcica_nipype.spaces.volumes.nifti import read_header
from hcica_nipype.spaces.volumes.smoothing import GridSmoother, neighbour_table, neighbourhoods
from hcica_nipype.spaces.volumes.survey import reading_findings


@dataclass(frozen=True, eq=False)
class VolumeSpace(Space):
    mask: Mask

    @classmethod
    def from_arrays(cls, arrays: dict[str, NDArray]) -> Self:
        return cls(Mask(arrays["mask"], arrays["affine"]))

    @property
    def size(self) -> int:
        return self.mask.n_voxels

    @cached_property
    def public_order(self) -> NDArray:
        """That of ``volume[mask]``, which is nilearn's."""
        shape = self.mask.voxels.shape
        indices = np.unravel_index(self.mask.flat_index, shape, order="F")
        return np.argsort(np.ravel_multi_index(indices, shape))

    def subset(self, keep: NDArray) -> Self:
        return type(self)(self.mask.subset(keep))

    def to_arrays(self) -> dict[str, NDArray]:
        return {"mask": self.mask.voxels, "affine": np.asarray(self.mask.affine, np.float64)}

    def read_run(self, path: FilePath) -> RunData:
        return images.read_run(path, self.mask)

    def read_series(self, image: Any) -> RunData:
        return images.masked_series(image, self.mask)

    def read_maps(self, path: FilePath, *, missing: float = 0) -> NDArray:
        return images.read_maps(path, self.mask, missing=missing)

    def read_labels(self, path: FilePath) -> NDArray | None:
        return images.read_labels(path, self.mask)

    def is_native(self, path: FilePath) -> bool:
        return read_header(path).grid.matches(self.mask.grid)

    def reading_findings(self, run: Any) -> list[str]:
        return reading_findings(read_header(run), self.mask.grid, "the mask's")

    @property
    def positions(self) -> NDArray:
        return self.mask.world

    @property
    def column_extent(self) -> float:
        return abs(float(np.linalg.det(self.mask.grid.affine[:3, :3])))

    @cached_property
    def neighbours(self) -> NDArray:
        return neighbour_table(self.mask.coordinates)

    def smoother(self, fwhm: float) -> Callable[[NDArray, NDArray], None]:
        return GridSmoother(self.mask.coordinates, fwhm / np.array(self.mask.voxel_size)).in_place

    def pools(self) -> list[Callable[[NDArray], NDArray]]:
        return [*neighbourhoods(self.mask.coordinates)]

    def tissues(self, name: str | None) -> Tissues | None:
        from hcica_nipype.spaces.volumes.anatomy import tissues_of  # slow to import

        return tissues_of(self.mask, name)

    def save(self, path: FilePath) -> None:
        self.mask.save(path)

    def write_maps(self, path: FilePath, maps: NDArray, *, fill: float = 0) -> None:
        images.write_maps(path, self.mask, maps, fill=fill)

    def to_image(self, maps: NDArray, fill: float = 0) -> nib.Nifti1Image:
        self.mask.check_maps(maps)
        return self.mask.to_image(maps[..., np.argsort(self.public_order)], fill)

    def mask_image(self) -> nib.Nifti1Image:
        return nib.Nifti1Image(self.mask.voxels.astype(np.uint8), self.mask.affine)
