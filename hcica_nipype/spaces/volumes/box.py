"""The box in which maps are shown, and what lies behind them."""

from dataclasses import dataclass
from itertools import product
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.affines import apply_affine
from numpy.typing import NDArray
from scipy import ndimage

from hcica_nipype.spaces.scene import Panel
from hcica_nipype.spaces.volumes.anatomy import template_of
from hcica_nipype.spaces.volumes.mask import Mask

_CELLS = 110  # of the background along the box's longest side, unless it has more voxels than that
_THINNEST = 12  # cells; a single slice is drawn this thick
_PLAIN = 222  # the grey of a mask without anatomy
_SLIVER = 0.25  # a plane with a smaller ratio of its sides is not worth drawing


@dataclass(frozen=True)
class Box:
    """A box around the mask, with axes that run to the right, the front and the top."""

    columns: NDArray
    """3D: each voxel's column in a map, or -1 outside the mask."""
    affine: NDArray
    voxel_size: tuple[float, float, float]
    voxels: NDArray
    """(V, 3) each column's place in the box."""
    background: NDArray
    """3D uint8 grey, of the same extent, in nearly cubic cells that are no larger than the voxels."""
    anatomical: bool

    @property
    def note(self) -> str:
        behind = (
            "The anatomy is the MNI152 template."
            if self.anatomical
            else "The grey area is the mask: no anatomy is shown, because these data are not a whole brain in "
            "MNI space."
        )
        return (
            "Slices are cut through the peaks. The subject's left (L) is on the left, and positions are in "
            f"mm. {behind}"
        )

    @property
    def _is_line(self) -> bool:
        return sorted(self.columns.shape)[1] == 1

    def _sides(self, normal: int) -> NDArray:
        return np.delete(np.multiply(self.columns.shape, self.voxel_size), normal)

    def plane(self, normal: int, through: int) -> Panel:
        """Across the axis `normal`, and `through` a column."""
        voxel = self.voxels[through]
        shape = self.columns.shape
        cell = int((voxel[normal] + 0.5) * self.background.shape[normal] / shape[normal])
        where = f"{'xyz'[normal]} = {round(apply_affine(self.affine, voxel)[normal])}".replace("-", "−")
        return Panel(
            self.columns.take(voxel[normal], axis=normal),
            self.background.take(cell, axis=normal),
            tuple(self._sides(normal)),
            "" if self._is_line else where,
            "" if self._is_line else "PA" if normal == 0 else "LR",
            tuple(np.delete((voxel + 0.5) / shape, normal)),
            self.anatomical,
        )

    def panels(self, values: NDArray, through: int) -> list[list[Panel]]:
        """The sagittal, coronal and axial planes, or those of them that the box has room for."""
        normals = [one for one in range(3) if self._sides(one).min() >= _SLIVER * self._sides(one).max()]
        if not normals or min(self.columns.shape) == 1:
            normals = [int(np.argmin(self.columns.shape))]
        return [[self.plane(normal, through) for normal in normals]]

    def viewer(self) -> dict[str, Any]:
        return {"columns": self.columns, "background": self.background, "affine": self.affine}


def _resampled(image: NDArray, affine: NDArray, shape: NDArray) -> NDArray:
    """Interpolate `image` on a grid of this `shape`, whose indices `affine` takes to the image's."""
    matrix, offset = nib.affines.to_matvec(affine)
    if not np.allclose(matrix, np.diag(matrix.diagonal())):
        return ndimage.affine_transform(image, matrix, offset, tuple(shape), np.float32, order=1)
    # The axes are parallel, so each can be interpolated by itself, which is several times faster.
    for step, start, count in zip(matrix.diagonal(), offset, shape, strict=True):
        distances = np.abs(start + step * np.arange(count)[:, None] - np.arange(image.shape[0]))
        weights = np.maximum(1 - distances, 0).astype(np.float32)
        image = np.tensordot(image, weights, (0, 1))  # the new axis comes last
    return image


def find_box(mask: Mask, name: str | None) -> Box:
    """`name` is that of the study's standard space, if it has one."""
    corners = mask.coordinates
    template = template_of(mask, name)
    if template:
        (bounds,) = ndimage.find_objects((template[0] > 0).view(np.uint8))
        brain = list(product(*[(side.start, side.stop) for side in bounds]))
        corners = np.vstack([corners, np.rint(apply_affine(np.linalg.inv(template[1]), brain)).astype(int)])
    first = corners.min(axis=0)
    shape = corners.max(axis=0) - first + 1
    voxels = mask.coordinates - first
    size = np.array(mask.voxel_size)
    columns = np.full(shape, -1, np.int32)
    columns[tuple(voxels.T)] = np.arange(len(voxels))

    step = size.min() / max(1, round(_CELLS * size.min() / (shape * size).max()))
    cells = np.maximum(np.rint(shape * size / step).astype(int), _THINNEST)
    centres = [(np.arange(n_cells) + 0.5) * n / n_cells for n, n_cells in zip(shape, cells, strict=True)]
    if template:
        to_voxels = nib.affines.from_matvec(np.diag(shape / cells), shape / cells / 2 + first - 0.5)
        level = _resampled(template[0], template[1] @ to_voxels, cells) / template[0].max()
        grey = 255 - (255 - np.interp(level, [0.25, 1], [85, 245])) * np.clip(level / 0.25, 0, 1)
        grey = ndimage.gaussian_filter(grey, 0.5) + 0.5
    else:
        grey = np.where(columns[np.ix_(*(centre.astype(int) for centre in centres))] < 0, 255, _PLAIN)
    affine = mask.grid.canonical.affine @ nib.affines.from_matvec(np.eye(3), first)
    return Box(columns, affine, mask.voxel_size, voxels, grey.astype(np.uint8), template is not None)
