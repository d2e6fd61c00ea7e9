"""Forty people's resting scans in voxels, as they are and with effects planted in real networks."""

from functools import cache

import nibabel as nib
import numpy as np
import pandas as pd
from harness import public_data, sized
from nilearn.image import resample_to_img
from nilearn.masking import apply_mask

LOBE_RADIUS = 25  # mm around a network's peak
CEREBELLUM = 4  # of Smith's ten networks; the scans do not cover all of it


@cache
def people() -> pd.DataFrame:
    return pd.read_csv(public_data() / "rest40/study.csv").head(sized(40, 12))


@cache
def mask() -> nib.Nifti1Image:
    return nib.load(public_data() / "rest40/mask.nii.gz")


@cache
def series() -> list[np.ndarray]:
    """Each person's run (volumes, voxels), in nilearn's order of voxels."""
    return [
        apply_mask(public_data() / "rest40" / name, mask())[: sized(None, 40)].astype(np.float32)
        for name in people().bold
    ]


@cache
def known_networks() -> np.ndarray:
    """The cortical networks (9, voxels) of Smith et al. (2009). What is planted in them depends on no fit."""
    (path,) = (public_data() / "maps").glob("*rsn10*")
    maps = apply_mask(resample_to_img(path, mask()), mask())
    return np.delete(maps, CEREBELLUM, axis=0)


def lobe_of(network: int) -> np.ndarray:
    """The part (voxels,) of a known network's map that lies around its peak."""
    heights = known_networks()[network]
    places = nib.affines.apply_affine(mask().affine, np.argwhere(np.asarray(mask().dataobj)))
    return np.maximum(heights, 0) * (np.linalg.norm(places - places[heights.argmax()], axis=1) <= LOBE_RADIUS)


def with_lobes(networks: list[int], sizes: np.ndarray) -> list[np.ndarray]:
    """Each person's run, with one lobe of each of the known `networks` raised by that person's fraction in `sizes`."""
    maps = known_networks() - known_networks().mean(axis=1, keepdims=True)
    to_courses = np.linalg.pinv(maps)[:, networks]
    lobes = np.array([lobe_of(network) for network in networks])
    return [
        (run + size * (run - run.mean(axis=0)) @ to_courses @ lobes).astype(np.float32)
        for run, size in zip(series(), sizes, strict=True)
    ]
