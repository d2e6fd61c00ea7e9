"""The MNI brain on a coarse grid, and networks in it that are made of soft lobes."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.affines import apply_affine, from_matvec
from numpy.typing import NDArray

from hcica_nipype.files import nilearn_file
from hcica_nipype.simulate.brain_scenario import BrainEffect

EDGE = 0.2
"""Share of a lobe's height from which a voxel counts as inside it."""

_FLOOR = 0.02  # a lobe is exactly zero beyond this height, so that "null voxel" has a sharp meaning
_BRAIN_MM3 = 1.88e6
_EDGE_VOLUME = 4 / 3 * np.pi * (-2 * np.log(EDGE)) ** 1.5  # within the edge, for a width of 1

# MNI coordinates and width of each lobe, in mm.
_KNOWN = (
    ((0, -53, 28, 12), (0, 52, 0, 12), (-46, -64, 34, 9), (48, -62, 34, 9)),  # default mode
    ((0, -84, 6, 11), (-34, -82, 2, 10), (36, -80, 2, 10)),  # visual
    ((-40, -22, 54, 11), (40, -22, 54, 11), (0, -14, 58, 9)),  # sensorimotor
    ((-42, 28, 28, 10), (44, 28, 28, 10), (-38, -50, 48, 8), (40, -50, 48, 8)),  # frontoparietal
    ((0, 22, 34, 10), (-36, 18, 2, 9), (38, 18, 2, 9)),  # salience
    ((-54, -22, 8, 11), (56, -20, 8, 11)),  # auditory
)


@cache
def _template() -> tuple[NDArray, NDArray]:
    image: Any = nib.load(nilearn_file("mni_icbm152_t1_*.nii.gz"))
    return np.asarray(image.dataobj.get_unscaled()) > 0, image.affine


def brain_mask(voxel_size: float) -> nib.Nifti1Image:
    """The MNI152 brain that nilearn ships, in the smallest box of such voxels that holds it."""
    brain, affine = _template()
    steps = [np.arange(0, length - 1, voxel_size) for length in brain.shape]  # the template's voxels are 1 mm
    inside = brain[np.ix_(*(np.rint(step).astype(int) for step in steps))]
    voxels = np.argwhere(inside)
    first = voxels.min(axis=0)
    box = tuple(map(slice, first, voxels.max(axis=0) + 1))
    placement = from_matvec(voxel_size * np.eye(3), apply_affine(affine, first * voxel_size))
    return nib.Nifti1Image(inside[box].astype(np.uint8), placement)


@dataclass(frozen=True)
class Lobe:
    centre: NDArray
    width: float
    """The Gaussian's standard deviation, in mm."""

    def heights(self, positions: NDArray) -> NDArray:
        squares = np.square(positions - self.centre.astype(positions.dtype)) @ np.ones(3, positions.dtype)
        return np.maximum(np.exp(squares * (-0.5 / float(self.width) ** 2)) - _FLOOR, 0) / (1 - _FLOOR)


def known_networks() -> list[list[Lobe]]:
    return [[Lobe(np.array(lobe[:3], float), lobe[3]) for lobe in network] for network in _KNOWN]


def _place(
    rng: np.random.Generator, positions: NDArray, width: float, own: list[Lobe], others: list[Lobe]
) -> Lobe:
    """At random, but clear of the network's `own` lobes, and not on top of the `others`, if there is room."""
    candidates = positions[rng.integers(len(positions), size=200)]
    room = np.ones(len(candidates))
    for lobes, widths_apart in ((own, 2.2), (others, 1.1)):
        for lobe in lobes:
            distance = np.linalg.norm(candidates - lobe.centre, axis=1)
            room = np.minimum(room, distance / (widths_apart * (width + lobe.width)))
    return Lobe(candidates[np.argmax(room)], width)


def random_network(rng: np.random.Generator, positions: NDArray, others: list[Lobe]) -> list[Lobe]:
    """2 to 5 lobes of unequal size that together would cover 2 to 8% of the brain."""
    shares = rng.uniform(1, 2, rng.integers(2, 6))
    volumes = rng.uniform(0.02, 0.08) * _BRAIN_MM3 * shares / shares.sum()
    lobes: list[Lobe] = []
    for volume in volumes:
        lobes.append(_place(rng, positions, (volume / _EDGE_VOLUME) ** (1 / 3), lobes, others))
    return lobes


def inwards(lobe: Lobe, positions: NDArray) -> NDArray:
    """The unit vector from a lobe towards the middle of the brain."""
    direction = positions.mean(axis=0) - lobe.centre
    return direction / np.linalg.norm(direction)


def effect_map(
    rng: np.random.Generator, positions: NDArray, network: list[Lobe], effect: BrainEffect
) -> NDArray:
    lobe = network[effect.lobe % len(network)]
    aside = lobe.width * inwards(lobe, positions)
    if effect.kind == "shift":
        moved = replace(lobe, centre=lobe.centre + effect.size * aside)
        return moved.heights(positions) - lobe.heights(positions)
    if effect.kind == "widen":
        return replace(lobe, width=lobe.width * (1 + effect.size)).heights(positions) - lobe.heights(
            positions
        )
    if effect.kind == "part":
        lobe = Lobe(lobe.centre + 0.7 * aside, 0.6 * lobe.width)
    elif effect.kind == "background":
        lobe = _place(rng, positions, lobe.width, network, [])
    return effect.size * lobe.heights(positions)
