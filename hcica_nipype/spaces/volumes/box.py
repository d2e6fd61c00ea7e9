"""Lay out the slices on which the report draws volume maps, with the MNI template or the mask as background."""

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

_CELLS = 110  # the background has about this many pixels along its longest side, or one for each voxel
_THINNEST = 12  # least number of background pixels along an axis, so that a single slice is visible
_PLAIN = 222  # the grey level of the mask, where there is no anatomical background
_SLIVER = 0.25  # a slice is not drawn if its short side is less than this fraction of its long side


@dataclass(frozen=True)
class Box:
    """Hold the bounding box around the analysis mask, from which the report cuts slices.

    Its axes run to the subject's right, front and top (RAS).
    """

    columns: NDArray
    """A 3D array with each voxel's index in a map, or -1 outside the mask."""
    affine: NDArray
    voxel_size: tuple[float, float, float]
    voxels: NDArray
    """The position (V, 3) of each mask voxel in the box, as indices."""
    background: NDArray
    """The grey 3D background image (uint8). It covers the box with nearly cubic cells, no larger than the voxels."""
    anatomical: bool

    @property
    def note(self) -> str:
        background = (
            "The anatomy is the MNI152 template."
            if self.anatomical
            else "The grey area is the mask: no anatomy is shown, because these data are not a whole brain in "
            "MNI space."
        )
        return (
            "Slices are cut through the peaks. The subject's left (L) is on the left, and positions are in "
            f"mm. {background}"
        )

    @property
    def _is_line(self) -> bool:
        """Tell whether the box is a single line of voxels, for which anatomical directions mean nothing."""
        return sorted(self.columns.shape)[1] == 1

    def _sides(self, normal: int) -> NDArray:
        """Return the width and the height, in mm, of a slice that is perpendicular to the axis `normal`."""
        return np.delete(np.multiply(self.columns.shape, self.voxel_size), normal)

    def plane(self, normal: int, through: int) -> Panel:
        """Return the slice that is perpendicular to the axis `normal` (0, 1 or 2) and contains the voxel `through`."""
        voxel = self.voxels[through]
        shape = self.columns.shape
        cell = int((voxel[normal] + 0.5) * self.background.shape[normal] / shape[normal])
        caption = ""
        edge_labels = ""
        if not self._is_line:
            millimetres = round(apply_affine(self.affine, voxel)[normal])
            caption = f"{'xyz'[normal]} = {millimetres}".replace("-", "−")
            edge_labels = "PA" if normal == 0 else "LR"
        return Panel(
            self.columns.take(voxel[normal], axis=normal),
            self.background.take(cell, axis=normal),
            tuple(self._sides(normal)),
            caption,
            edge_labels,
            tuple(np.delete((voxel + 0.5) / shape, normal)),
            self.anatomical,
        )

    def panels(self, values: NDArray, through: int) -> list[list[Panel]]:
        """Return one row with the sagittal, coronal and axial slices at the voxel `through`, leaving out very thin
        ones.
        """
        normals = [axis for axis in range(3) if self._sides(axis).min() >= _SLIVER * self._sides(axis).max()]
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
    """Build the bounding box and the background image on which the report draws maps for a mask.

    If the mask is a brain in MNI space, the box includes the whole template, which is the background. `name` is the
    name of the study's standard space, if it is known.
    """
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

    # The background's cells divide the voxels evenly, so that the anatomy is sharper than coarse maps.
    step = size.min() / max(1, round(_CELLS * size.min() / (shape * size).max()))
    cells = np.maximum(np.rint(shape * size / step).astype(int), _THINNEST)
    centres = [(np.arange(n_cells) + 0.5) * n / n_cells for n, n_cells in zip(shape, cells, strict=True)]
    if template:
        to_voxels = nib.affines.from_matvec(np.diag(shape / cells), shape / cells / 2 + first - 0.5)
        level = _resampled(template[0], template[1] @ to_voxels, cells) / template[0].max()
        # Map the template's intensity to grey levels, fading to white outside the brain.
        grey = 255 - (255 - np.interp(level, [0.25, 1], [85, 245])) * np.clip(level / 0.25, 0, 1)
        grey = ndimage.gaussian_filter(grey, 0.5) + 0.5
    else:
        grey = np.where(columns[np.ix_(*(centre.astype(int) for centre in centres))] < 0, 255, _PLAIN)
    affine = mask.grid.canonical.affine @ nib.affines.from_matvec(np.eye(3), first)
    return Box(columns, affine, mask.voxel_size, voxels, grey.astype(np.uint8), template is not None)
