"""The mask: which voxels are analysed, and in which order."""

import os
from dataclasses import dataclass
from functools import cached_property

import nibabel as nib
import numpy as np
from nibabel.affines import apply_affine, voxel_sizes
from nibabel.orientations import apply_orientation

from hcica_nipype.errors import InputError
from hcica_nipype.spaces.volumes.grid import ALIGNED, Grid
from hcica_nipype.spaces.volumes.nifti import ImageSource, name_of, new_image, open_volumes, write_nifti


@dataclass(frozen=True, eq=False)
class Mask:
    """A set of voxels, on the grid and in the orientation in which it was given.

    Its V voxels are the *columns* of every array of maps or series. Their order follows the orientation
    closest to RAS, x fastest, so a grid has the same columns however it is stored.
    """

    voxels: np.ndarray
    """3D, bool."""
    affine: np.ndarray
    code: int = ALIGNED
    """As in `Grid`."""

    def __post_init__(self) -> None:
        if self.voxels.ndim != 3 or self.voxels.dtype != bool:
            raise ValueError("A Mask takes a 3D boolean array; Mask.load takes any image.")

    @classmethod
    def load(cls, source: ImageSource) -> "Mask":
        """Read a mask from a file or a nibabel image with one volume.

        A voxel is inside if its value is at least 0.5. That takes 0/1, 0/255, every label of an atlas, and
        probabilities from a half up; NaN and negative values are outside.
        """
        name = name_of(source)
        with open_volumes(source) as (header, volumes):
            if header.n_volumes != 1:
                raise InputError(
                    f"{name}: has {header.n_volumes} volumes, but a mask has one. Give a 3D image."
                )
            (volume,) = volumes
        voxels = (header.scaled(volume) >= 0.5).reshape(header.grid.shape, order="F")
        if not voxels.any():
            raise InputError(
                f"{name}: the mask is empty: no voxel reaches 0.5. Give one with 1 in the brain."
            )
        return cls(voxels, header.grid.affine, header.grid.code)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write 0 and 1 in uint8. Equal masks give equal bytes."""
        volume = self.voxels.ravel("F").astype(np.uint8)
        write_nifti(path, self.voxels.shape, self.affine, volume.dtype, [volume], code=self.code)

    @cached_property
    def grid(self) -> Grid:
        return Grid(self.voxels.shape, np.asarray(self.affine, dtype=np.float64), self.code)

    @cached_property
    def n_voxels(self) -> int:
        return int(np.count_nonzero(self.voxels))

    @cached_property
    def coordinates(self) -> np.ndarray:
        """(V, 3) indices of the columns in the closest-RAS grid."""
        canonical = apply_orientation(self.voxels, self.grid.orientation)
        return np.ascontiguousarray(np.argwhere(canonical.T)[:, ::-1])

    @property
    def voxel_size(self) -> tuple[float, float, float]:
        """Millimetres along the axes of `coordinates`."""
        x, y, z = voxel_sizes(self.grid.canonical.affine).tolist()
        return x, y, z

    @cached_property
    def world(self) -> np.ndarray:
        """(V, 3) positions of the columns in millimetres."""
        return apply_affine(self.grid.canonical.affine, self.coordinates)

    @cached_property
    def flat_index(self) -> np.ndarray:
        """(V,) positions of the columns in a flat volume (x fastest) of the mask's own grid."""
        stored = np.rint(apply_affine(np.linalg.inv(self.grid.affine), self.world)).astype(np.intp)
        return np.ravel_multi_index(tuple(stored.T), self.voxels.shape, order="F")

    def subset(self, keep: np.ndarray) -> "Mask":
        """The mask of the columns where `keep` is true, which stay in their order."""
        keep = np.asarray(keep)
        if keep.dtype != bool or keep.shape != (self.n_voxels,):
            raise ValueError(f"Expected {self.n_voxels} booleans, not {keep.dtype} of shape {keep.shape}.")
        flat = np.zeros(self.voxels.size, bool)
        flat[self.flat_index] = keep
        return Mask(flat.reshape(self.voxels.shape, order="F"), self.affine, self.code)

    def check_maps(self, values: np.ndarray) -> None:
        if values.ndim not in (1, 2) or values.shape[-1] != self.n_voxels:
            raise ValueError(
                f"Expected maps of {self.n_voxels} voxels, not an array of shape {values.shape}."
            )

    def to_image(self, values: np.ndarray, fill: float = 0.0) -> nib.Nifti1Image:
        """A 3D image from (V,) values or a 4D one from (n, V); float32 unless the values need float64."""
        values = np.asarray(values)
        self.check_maps(values)
        flat = np.full((*values.shape[:-1], self.voxels.size), fill, np.result_type(values, np.float32))
        flat[..., self.flat_index] = values
        return new_image(
            flat.T.reshape(self.voxels.shape + values.shape[:-1], order="F"), self.grid.affine, self.code
        )
