"""Find the voxels in which all subjects have data, and report subjects whose brain coverage is poor."""

from collections.abc import Iterable

import numpy as np

from hcica_nipype.design.units import exclusion_of
from hcica_nipype.errors import InputError
from hcica_nipype.files import plural
from hcica_nipype.spaces.space import OwnColumns

MODEST_LOSS = 0.10
"""A subject who lacks more than this fraction of the usual voxels gets a notice."""
GROSS_LOSS = 0.35
"""A subject who lacks more than this fraction of the usual voxels stops the analysis with an error."""


def common_voxels(
    covered: Iterable[tuple[str, np.ndarray]], noun: str = "voxel"
) -> tuple[np.ndarray, list[str]]:
    """Find the voxels in which every subject has data, and name the subjects who lack many.

    A subject's loss is the fraction that it lacks of the voxels that most other subjects have. A loss above
    `MODEST_LOSS` gives a notice. A loss above `GROSS_LOSS`, or an empty intersection, raises an `InputError`.

    Parameters
    ----------
    covered
        Pairs of a subject's label (without ``sub-``) and booleans (V,) that mark where it has data. They are
        stored as bits, so that a large study needs little memory.
    noun
        The word for a voxel in messages, such as "vertex" or "parcel".

    Returns
    -------
    keep : (V,) bool array
        True where every subject has data.
    notices : list of str
        Messages for the user.
    """
    packed = {}
    count = np.zeros((), np.int32)
    for label, voxels in covered:
        packed[label] = np.packbits(voxels)
        count = count + voxels
    n = len(packed)
    # A voxel is usual if most of the other n - 1 subjects have it. That is 2 count > n - 1 if this subject lacks
    # the voxel, and 2 (count - 1) > n - 1 if this subject has it.
    usual_if_lacked = np.packbits(2 * count > n - 1)
    usual_if_had = np.packbits(2 * count > n + 1)
    notices = []
    problems = []
    for label, bits in sorted(packed.items()):
        lacked = int(np.bitwise_count(usual_if_lacked & ~bits).sum())
        loss = lacked / max(1, lacked + int(np.bitwise_count(usual_if_had & bits).sum()))
        description = f"sub-{label} lacks {loss:.0%} of the {plural(noun)} that most other subjects have"
        if loss > GROSS_LOSS:
            problems.append(
                f"{description}, and would shrink the mask for all. Check its registration and field of view; "
                f"leave it out with {exclusion_of(label)}, or give a --mask of the region that all subjects cover."
            )
        elif loss > MODEST_LOSS:
            notices.append(
                f"{description}, so those {plural(noun)} are excluded for all subjects. Check the subject's "
                "registration and field of view."
            )
    if problems:
        raise InputError(*problems)
    keep = count == n
    if not keep.any():
        raise InputError(
            f"The mask is empty: no {noun} has data in every subject. "
            "Check that the runs and the mask are in one standard space."
        )
    kept = np.count_nonzero(keep) / np.count_nonzero(2 * count >= n)
    if kept < 1 - GROSS_LOSS:
        notices.append(
            f"Only {kept:.0%} of the {plural(noun)} that most subjects have are present in every subject. "
            "Check the analysis mask and the subjects' registration."
        )
    return keep, notices


def shared_columns(
    subjects: Iterable[tuple[str, OwnColumns]], noun: str = "voxel"
) -> tuple[np.ndarray, list[str]]:
    """Mark the columns that are brain in at least half of the `subjects` and have data in all, and return notices."""
    votes = np.zeros((), np.int32)
    packed = {}
    for label, own in subjects:
        votes = votes + own.brain
        packed[label] = np.packbits(own.covered)
    usual = np.flatnonzero(2 * votes >= len(packed))
    keep, notices = common_voxels(
        ((label, np.unpackbits(bits).view(bool)[usual]) for label, bits in packed.items()), noun
    )
    shared = np.zeros(votes.size, bool)
    shared[usual[keep]] = True
    return shared, notices


def estimated_mask_notice(n_unmasked: int, n_runs: int, n_voxels: int, grid_size: int) -> str:
    """Say that some runs' brain masks were estimated from their data."""
    return (
        f"{n_unmasked} of {n_runs} runs have no brain mask, so one was estimated from their data. The analysis "
        f"mask has {n_voxels:,} of {grid_size:,} voxels. Check it, or give --mask."
    )
