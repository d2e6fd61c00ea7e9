"""The box in which maps are shown, and what lies behind them."""

from dataclasses import dataclass
from itertools import product

import nibabel as nib
import numpy as np
from nibabel.affines import apply_affine
from numpy.typing import NDArray
from scipy import ndimage

from hcica_nipype.spaces.space import Space
from hcica_nipype.spaces.volumes.anatomy import sample, template_of
from hcica_nipype.spaces.volumes.space import VolumeSpace

_CELLS = 110  # of the background along the box's longest side, unless it has more voxels than that
_THINNEST = 12  # cells; a single slice is drawn this thick
_PLAIN = 222  # the grey of a mask without anatomy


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

    def world(self, column: int) -> NDArray:
        return apply_affine(self.affine, self.voxels[column])

    def position(self, column: int) -> str:
        return ",\N{NO-BREAK SPACE}".join(str(round(mm)) for mm in self.world(column)).replace("-", "−")


def find_box(space: Space, name: str | None) -> Box:
    """`name` is that of the study's standard space, if it has one."""
    assert isinstance(space, VolumeSpace), "only volumes are drawn in slices"
    mask = space.mask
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
        points = np.stack(np.meshgrid(*centres, indexing="ij"), axis=-1) + (first - 0.5)
        level = sample(*template, points) / template[0].max()
        grey = 255 - (255 - np.interp(level, [0.25, 1], [85, 245])) * np.clip(level / 0.25, 0, 1)
        grey = ndimage.gaussian_filter(grey, 0.5) + 0.5
    else:
        grey = np.where(columns[np.ix_(*(centre.astype(int) for centre in centres))] < 0, 255, _PLAIN)
    affine = mask.grid.canonical.affine @ nib.affines.from_matvec(np.eye(3), first)
    return Box(columns, affine, mask.voxel_size, voxels, grey.astype(np.uint8), template is not None)
