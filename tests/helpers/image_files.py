"""Small images for the tests of the input code."""

import nibabel as nib
import numpy as np

from hcica_nipype.design.units import Unit
from hcica_nipype.runs import Run

SHAPE = (12, 14, 10)
AFFINE = np.array([[3.0, 0, 0, -18], [0, 3.5, 0, -24], [0, 0, 4, -16], [0, 0, 0, 1]])
# Flipped, swapped, and both.
ORIENTATIONS = [[[0, -1], [1, 1], [2, 1]], [[1, 1], [2, 1], [0, 1]], [[2, -1], [0, 1], [1, -1]]]
BRAIN = (((np.indices(SHAPE).T - [5.3, 6.6, 4.4]) / [4.8, 5.6, 3.9]) ** 2).sum(axis=-1).T < 1


def noise(seed=0, n_volumes=12, shape=SHAPE):
    return np.random.default_rng(seed).standard_normal((*shape, n_volumes), dtype=np.float32)


def columns(data, voxels=BRAIN):
    """The (T, V) series, or (V,) values, of an array stored in RAS."""
    return data.T[..., voxels.T]


def shifted(millimetres):
    affine = AFFINE.copy()
    affine[:3, 3] += millimetres
    return affine


def save(path, data, affine=AFFINE, *, orientation=None, step=2.0, unit="sec"):
    image = nib.Nifti1Image(data.astype(np.uint8) if data.dtype == bool else data, affine)
    if orientation is not None:
        image = image.as_reoriented(orientation)
    image.header["pixdim"][4] = step
    image.header.set_xyzt_units("mm", unit)
    image.to_filename(path)
    return path


def subjects_of(runs):
    """A subject for each run or BOLD file, labelled 1, 2, ..."""
    return [Unit(str(i), (r if isinstance(r, Run) else Run(r),)) for i, r in enumerate(runs, 1)]
