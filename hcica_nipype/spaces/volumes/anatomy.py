"""The adult MNI152 brain that nilearn ships, and whether a mask is of that brain."""

import re
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.affines import apply_affine
from numpy.typing import NDArray
from scipy import ndimage

from hcica_nipype.files import nilearn_file
from hcica_nipype.spaces.space import Tissues
from hcica_nipype.spaces.volumes.mask import Mask

_INSIDE = 0.75  # share of the mask that is in the template's brain
_STEP = 3  # mm, of the template's voxels of 1 mm, at which depth is measured
_COVERED = 0.3  # share of that brain that is in the mask
_CORTEX_GREY = (
    0.6  # mean probability of grey matter on a standard mesh; it is about 0.5 anywhere in the brain
)


def sample(image: NDArray, affine: NDArray, points: NDArray) -> NDArray:
    """Interpolate at `points` (..., 3), which `affine` takes to the image's indices."""
    return ndimage.map_coordinates(
        image, np.moveaxis(apply_affine(affine, points), -1, 0), np.float32, order=1
    )


def _read(kind: str, mask: Mask) -> tuple[NDArray, NDArray]:
    image: Any = nib.load(nilearn_file(f"mni_icbm152_{kind}_*.nii.gz"))
    return np.asarray(image.dataobj.get_unscaled()), np.linalg.solve(image.affine, mask.grid.canonical.affine)


def template_of(mask: Mask, space: str | None) -> tuple[NDArray, NDArray] | None:
    """The MNI152 brain and the affine from the mask's indices to its own, if the mask is of that brain."""
    if space and not re.match("MNI(?!Infant|Pediatric)|ICBM", space, re.IGNORECASE):
        return None
    brain, affine = _read("t1", mask)
    inside = sample(brain, affine, mask.coordinates) > 0
    covered = inside.sum() * abs(np.linalg.det(affine)) / np.count_nonzero(brain)
    return (brain, affine) if inside.mean() >= _INSIDE and covered >= _COVERED else None


def tissues_of(mask: Mask, space: str | None) -> Tissues | None:
    if not (template := template_of(mask, space)):
        return None
    brain, affine = template
    coarse = brain[::_STEP, ::_STEP, ::_STEP] > 0
    depth = (
        _STEP * ndimage.distance_transform_edt(np.pad(ndimage.binary_fill_holes(coarse), 1))[1:-1, 1:-1, 1:-1]
    )
    grey, to_grey = _read("gm", mask)
    return Tissues(
        sample(grey, to_grey, mask.coordinates) / grey.max(),
        sample(depth, np.diag([1 / _STEP] * 3 + [1]) @ affine, mask.coordinates),
    )


def is_mni_cortex(positions: NDArray) -> bool:
    """Whether the vertices of a mesh lie in the template's grey matter, as a subject's own do not."""
    image: Any = nib.load(nilearn_file("mni_icbm152_gm_*.nii.gz"))
    grey = np.asarray(image.dataobj.get_unscaled())
    return bool(sample(grey, np.linalg.inv(image.affine), positions).mean() >= _CORTEX_GREY * grey.max())
