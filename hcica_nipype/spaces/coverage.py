"""Which voxels all subjects have, and who lacks too many of them."""

from collections.abc import Iterable

import numpy as np

from hcica_nipype.design.units import exclusion_of
from hcica_nipype.errors import InputError
from hcica_nipype.files import plural

MODEST_LOSS = 0.10
GROSS_LOSS = 0.35


def common_voxels(
    covered: Iterable[tuple[str, np.ndarray]], noun: str = "voxel"
) -> tuple[np.ndarray, list[str]]:
    """Intersect the subjects' voxels, and name those who shrink the result.

    A subject's loss is the share that it lacks of the voxels that most of the other subjects have. Over
    `MODEST_LOSS` gives a notice; over `GROSS_LOSS`, or an empty intersection, an `InputError`.

    Parameters
    ----------
    covered
        Pairs of a subject's label (without ``sub-``) and its (V,) booleans, such as a dict's ``items()``.
        Only a bit a voxel is kept of each.

    Returns
    -------
    keep : (V,) bool
    notices : list of str
    """
    packed = {}
    count = np.zeros((), np.int32)
    for label, voxels in covered:
        packed[label] = np.packbits(voxels)
        count = count + voxels
    n = len(packed)
    # Without a subject's own vote, most of the others have a voxel if 2 (count - own) > n - 1.
    usual_if_lacked = np.packbits(2 * count > n - 1)
    usual_if_had = np.packbits(2 * count > n + 1)
    notices = []
    problems = []
    for label, own in sorted(packed.items()):
        lacked = int(np.bitwise_count(usual_if_lacked & ~own).sum())
        loss = lacked / max(1, lacked + int(np.bitwise_count(usual_if_had & own).sum()))
        note = f"sub-{label} lacks {loss:.0%} of the {plural(noun)} that most other subjects have"
        if loss > GROSS_LOSS:
            problems.append(
                f"{note}, and would shrink the mask for all. Check its registration and field of view; "
                f"leave it out with {exclusion_of(label)}, or give a --mask of the region that all subjects cover."
            )
        elif loss > MODEST_LOSS:
            notices.append(f"{note}; they leave the mask for all. Check its registration and field of view.")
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
            f"Only {kept:.0%} of the {plural(noun)} that most subjects have are in all. Look at the mask."
        )
    return keep, notices
