"""Compare a mask or a mesh with the adult MNI152 template that comes with nilearn, and look up its tissues."""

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

# A mask counts as an MNI brain if it meets both of these limits.
_INSIDE = 0.75  # least fraction of the mask that lies in the template's brain
_COVERED = 0.3  # least fraction of the template's brain that lies in the mask
_STEP = 3  # depth is computed on a grid of this many mm, which is faster than the template's 1 mm
# The least mean grey-matter probability at the vertices of a mesh in MNI space. Random points in the brain give 0.5.
_CORTEX_GREY = 0.6


def sample(image: NDArray, affine: NDArray, points: NDArray) -> NDArray:
    """Interpolate a 3D `image` linearly at `points` (..., 3). `affine` converts the points to the image's indices."""
    return ndimage.map_coordinates(
        image, np.moveaxis(apply_affine(affine, points), -1, 0), np.float32, order=1
    )


def _read(kind: str, mask: Mask) -> tuple[NDArray, NDArray]:
    """Load the MNI152 "t1" or "gm" template, and return it with the affine from the mask's indices to its own."""
    image: Any = nib.load(nilearn_file(f"mni_icbm152_{kind}_*.nii.gz"))
    return np.asarray(image.dataobj.get_unscaled()), np.linalg.solve(image.affine, mask.grid.canonical.affine)


def template_of(mask: Mask, space: str | None) -> tuple[NDArray, NDArray] | None:
    """Return the MNI152 T1 template, and the affine from the mask's voxel indices to the template's.

    Return None if the name of the standard `space`, or poor overlap, shows that the mask is not an adult MNI brain.
    """
    if space and not re.match("MNI(?!Infant|Pediatric)|ICBM", space, re.IGNORECASE):
        return None
    brain, affine = _read("t1", mask)
    inside = sample(brain, affine, mask.coordinates) > 0
    covered = inside.sum() * abs(np.linalg.det(affine)) / np.count_nonzero(brain)
    return (brain, affine) if inside.mean() >= _INSIDE and covered >= _COVERED else None


def tissues_of(mask: Mask, space: str | None) -> Tissues | None:
    """Return the grey-matter probability and the depth below the brain's surface at each voxel of a mask.

    Both come from the MNI152 template. Return None if the mask is not an adult brain in MNI space.
    """
    template = template_of(mask, space)
    if not template:
        return None
    brain, affine = template
    coarse = brain[::_STEP, ::_STEP, ::_STEP] > 0
    # Holes are filled so that only the outer surface counts, and the padding makes the image's border a surface.
    padded = np.pad(ndimage.binary_fill_holes(coarse), 1)
    depth = _STEP * ndimage.distance_transform_edt(padded)[1:-1, 1:-1, 1:-1]
    grey, to_grey = _read("gm", mask)
    return Tissues(
        sample(grey, to_grey, mask.coordinates) / grey.max(),
        sample(depth, np.diag([1 / _STEP] * 3 + [1]) @ affine, mask.coordinates),
    )


def is_mni_cortex(positions: NDArray) -> bool:
    """Tell whether a mesh is in MNI space, by whether its vertices (n, 3) lie in the template's grey matter."""
    image: Any = nib.load(nilearn_file("mni_icbm152_gm_*.nii.gz"))
    grey = np.asarray(image.dataobj.get_unscaled())
    return bool(sample(grey, np.linalg.inv(image.affine), positions).mean() >= _CORTEX_GREY * grey.max())
