"""Define the analysis mask for volumes: which voxels are analysed, and in which order."""

from dataclasses import dataclass
from functools import cached_property

import nibabel as nib
import numpy as np
from nibabel.affines import apply_affine, voxel_sizes
from nibabel.orientations import apply_orientation

from hcica_nipype.errors import InputError
from hcica_nipype.spaces.space import FilePath
from hcica_nipype.spaces.volumes import nifti
from hcica_nipype.spaces.volumes.grid import ALIGNED, Grid


@dataclass(frozen=True, eq=False)
class Mask:
    """Hold a 3D mask of voxels, on the grid and in the orientation in which it was given.

    Its V voxels are the *columns* of every array of maps or time series. They are ordered as in the orientation
    closest to RAS, with x varying fastest, so the order does not depend on how an image's axes are stored.
    """

    voxels: np.ndarray
    """A 3D boolean array that is true inside the mask."""
    affine: np.ndarray
    code: int = ALIGNED
    """The NIfTI sform code, which names the coordinate space: 4 is MNI152."""

    def __post_init__(self) -> None:
        if self.voxels.ndim != 3 or self.voxels.dtype != bool:
            raise ValueError("A Mask takes a 3D boolean array; Mask.load takes any image.")

    @classmethod
    def load(cls, source: nifti.ImageSource) -> "Mask":
        """Read a mask from a file or a nibabel image with one volume.

        A voxel is inside if its value is at least 0.5. This works for masks of 0/1 or 0/255, for atlases and for
        probability maps. NaN and negative values are outside.
        """
        name = nifti.name_of(source)
        with nifti.open_volumes(source) as (header, volumes):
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

    @classmethod
    def of_all(cls, grid: Grid) -> "Mask":
        """Return the mask that has every voxel of a `grid`."""
        return cls(np.ones(grid.shape, bool), grid.affine, grid.code)

    def save(self, path: FilePath) -> None:
        """Write the mask as a NIfTI image of 0 and 1 in uint8. Equal masks give identical files."""
        volume = self.voxels.ravel("F").astype(np.uint8)
        header = nifti.new_header(self.voxels.shape, volume.dtype, self.affine, self.code)
        nifti.write_nifti(path, header, [volume])

    @cached_property
    def grid(self) -> Grid:
        return Grid(self.voxels.shape, np.asarray(self.affine, dtype=np.float64), self.code)

    @cached_property
    def n_voxels(self) -> int:
        return int(np.count_nonzero(self.voxels))

    @property
    def canonical(self) -> np.ndarray:
        """Return `voxels` in the orientation that is closest to RAS."""
        return apply_orientation(self.voxels, self.grid.orientation)

    @cached_property
    def coordinates(self) -> np.ndarray:
        """Return the indices (V, 3) of the mask's voxels, after reorienting the grid to be closest to RAS."""
        return np.ascontiguousarray(np.argwhere(self.canonical.T)[:, ::-1])

    @property
    def voxel_size(self) -> tuple[float, float, float]:
        """Return the size of a voxel in mm along x, y and z, after reorienting the grid to be closest to RAS."""
        x, y, z = voxel_sizes(self.grid.canonical.affine).tolist()
        return x, y, z

    @cached_property
    def world(self) -> np.ndarray:
        """Return the world coordinates (V, 3) of the mask's voxels, in mm."""
        return apply_affine(self.grid.canonical.affine, self.coordinates)

    @cached_property
    def flat_index(self) -> np.ndarray:
        """Return the index (V,) of each mask voxel in the stored volume, flattened with x varying fastest."""
        stored = np.arange(self.voxels.size).reshape(self.voxels.shape, order="F")
        return apply_orientation(stored, self.grid.orientation).T[self.canonical.T]

    def subset(self, keep: np.ndarray) -> "Mask":
        """Return a smaller mask with only the voxels where `keep` (V,) is true, in their present order."""
        keep = np.asarray(keep)
        if keep.dtype != bool or keep.shape != (self.n_voxels,):
            raise ValueError(f"Expected {self.n_voxels} booleans, not {keep.dtype} of shape {keep.shape}.")
        flat = np.zeros(self.voxels.size, bool)
        flat[self.flat_index] = keep
        return Mask(flat.reshape(self.voxels.shape, order="F"), self.affine, self.code)

    def check_maps(self, values: np.ndarray) -> None:
        """Raise a `ValueError` unless `values` is one map (V,) or several (n, V), with a value for each mask voxel."""
        if values.ndim not in (1, 2) or values.shape[-1] != self.n_voxels:
            raise ValueError(
                f"Expected maps of {self.n_voxels} voxels, not an array of shape {values.shape}."
            )

    def to_image(self, values: np.ndarray, fill: float = 0.0) -> nib.Nifti1Image:
        """Convert one map (V,) to a 3D image, or several (n, V) to a 4D image, with `fill` outside the mask.

        The image is float32, unless the values need float64.
        """
        values = np.asarray(values)
        self.check_maps(values)
        flat = np.full((*values.shape[:-1], self.voxels.size), fill, np.result_type(values, np.float32))
        flat[..., self.flat_index] = values
        return nifti.new_image(
            flat.T.reshape(self.voxels.shape + values.shape[:-1], order="F"), self.grid.affine, self.code
        )
