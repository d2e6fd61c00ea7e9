"""Build simulated networks from Gaussian blobs, called lobes, inside the MNI brain."""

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
"""A voxel counts as inside a lobe where the lobe exceeds this fraction of its peak height."""

_FLOOR = 0.02  # a lobe is cut to exactly zero below this height, so that some voxels have no effect at all
_BRAIN_MM3 = 1.88e6
_EDGE_VOLUME = 4 / 3 * np.pi * (-2 * np.log(EDGE)) ** 1.5  # volume inside the edge of a lobe of width 1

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
    """Return the brain mask of nilearn's 1 mm MNI152 template, and its affine."""
    image: Any = nib.load(nilearn_file("mni_icbm152_t1_*.nii.gz"))
    return np.asarray(image.dataobj.get_unscaled()) > 0, image.affine


def brain_mask(voxel_size: float) -> nib.Nifti1Image:
    """Return the MNI152 brain mask with voxels of `voxel_size` mm, cropped to the brain's bounding box."""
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
    """A lobe is one Gaussian blob of a simulated network, with a height of 1 at `centre` (MNI coordinates in mm)."""

    centre: NDArray
    width: float
    """The Gaussian's standard deviation, in mm."""

    def heights(self, positions: NDArray) -> NDArray:
        """Return the value (voxels,) of the Gaussian blob at `positions` (voxels, 3), which are in mm."""
        squares = np.square(positions - self.centre.astype(positions.dtype)) @ np.ones(3, positions.dtype)
        return np.maximum(np.exp(squares * (-0.5 / float(self.width) ** 2)) - _FLOOR, 0) / (1 - _FLOOR)


def known_networks() -> list[list[Lobe]]:
    """Return the Gaussian blobs of six well-known resting-state networks, as one list for each network."""
    return [[Lobe(np.array(lobe[:3], float), lobe[3]) for lobe in network] for network in _KNOWN]


def _place(
    rng: np.random.Generator, positions: NDArray, width: float, same_network: list[Lobe], others: list[Lobe]
) -> Lobe:
    """Place a new Gaussian blob of the given `width` at a random position in the brain, away from existing blobs.

    Among 200 random candidates, the first is taken that is well clear of the blobs in `same_network` and not on top
    of the `others`. If there is none, the candidate with the most room is taken.
    """
    candidates = positions[rng.integers(len(positions), size=200)]
    room = np.ones(len(candidates))
    for lobes, widths_apart in ((same_network, 2.2), (others, 1.1)):
        for lobe in lobes:
            distance = np.linalg.norm(candidates - lobe.centre, axis=1)
            room = np.minimum(room, distance / (widths_apart * (width + lobe.width)))
    return Lobe(candidates[np.argmax(room)], width)


def random_network(rng: np.random.Generator, positions: NDArray, others: list[Lobe]) -> list[Lobe]:
    """Draw a network of 2 to 5 Gaussian blobs of unequal size, whose volumes add up to 2 to 8% of the brain.

    The blobs are centred at some of the voxels' `positions` (voxels, 3), and avoid the `others`, which belong to
    other networks.
    """
    shares = rng.uniform(1, 2, rng.integers(2, 6))
    volumes = rng.uniform(0.02, 0.08) * _BRAIN_MM3 * shares / shares.sum()
    lobes: list[Lobe] = []
    for volume in volumes:
        lobes.append(_place(rng, positions, (volume / _EDGE_VOLUME) ** (1 / 3), lobes, others))
    return lobes


def inwards(lobe: Lobe, positions: NDArray) -> NDArray:
    """Return the unit vector that points from a lobe's centre towards the middle of the brain."""
    direction = positions.mean(axis=0) - lobe.centre
    return direction / np.linalg.norm(direction)


def effect_map(
    rng: np.random.Generator, positions: NDArray, network: list[Lobe], effect: BrainEffect
) -> NDArray:
    """Return the change (voxels,) that a covariate's `effect` makes to the map of a simulated network.

    `network` is the list of the network's Gaussian blobs, and `positions` (voxels, 3) are in mm.
    """
    lobe = network[effect.lobe % len(network)]
    inward_step = lobe.width * inwards(lobe, positions)
    if effect.kind == "shift":
        moved = replace(lobe, centre=lobe.centre + effect.size * inward_step)
        return moved.heights(positions) - lobe.heights(positions)
    if effect.kind == "widen":
        widened = replace(lobe, width=lobe.width * (1 + effect.size))
        return widened.heights(positions) - lobe.heights(positions)
    if effect.kind == "part":
        lobe = Lobe(lobe.centre + 0.7 * inward_step, 0.6 * lobe.width)
    elif effect.kind == "background":
        lobe = _place(rng, positions, lobe.width, network, [])
    return effect.size * lobe.heights(positions)
