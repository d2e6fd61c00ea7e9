"""Count the networks that a group ICA finds in both halves of the subjects.

If the data have few independent voxels, every subject's noise spans much the same smooth patterns, so noise looks as
widely shared as networks do. But ICA splits that noise into different maps in each half, and networks into the same.
"""

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.model.stack import Stack
from hcica_nipype.model.start import find_start

_FEWEST_SUBJECTS = 8
_FEWEST_VOXELS = 1000  # among a few hundred parcels, real networks' matches fall in steps too
_FEWEST_A_SIDE = 3  # maps on either side of a gap
GAP_Z = 0.4  # in Fisher's z
# The maps after the gap must have at most this highest and this mean correlation between the halves.
BEST_UNSHARED = 0.8
MEAN_UNSHARED = 0.65


def _matches(stack: Stack) -> NDArray:
    """Run a group ICA on each half of the subjects, pair the maps, and return their correlations in falling order."""
    from scipy.optimize import linear_sum_assignment  # slow to import

    first = np.arange(stack.n_subjects) % 2 == 0
    first_maps = find_start(stack, n_starts=2, among=first)
    second_maps = find_start(stack, n_starts=2, among=~first)
    correlations = np.abs(first_maps @ second_maps.T) / stack.n_voxels
    return np.sort(correlations[linear_sum_assignment(-correlations)])[::-1]


def count_before_gap(matches: NDArray) -> int | None:
    """Return the number of networks that the split-half correlations `matches`, in falling order, suggest.

    It is the number before a sharp drop to poor correlations, plus one. The extra one may be a weak network, and one
    network too few does more harm than one too many. Return None if there is no such drop, as in most real data.
    """
    z = np.arctanh(np.minimum(matches, 0.999))
    for count in range(len(matches) - _FEWEST_A_SIDE, _FEWEST_A_SIDE - 1, -1):
        rest = matches[count:]
        is_gap = z[count - 1] - z[count] >= GAP_Z and matches[count - 1] > BEST_UNSHARED
        if is_gap and rest[0] <= BEST_UNSHARED and rest.mean() <= MEAN_UNSHARED:
            return count + 1
    return None


def count_reproducible(stack: Stack) -> int | None:
    """Return the number of networks that both halves of the subjects reproduce, or None if that is unclear."""
    if stack.n_subjects < _FEWEST_SUBJECTS or stack.n_voxels < _FEWEST_VOXELS:
        return None
    return count_before_gap(_matches(stack)) if stack.n_components >= 2 * _FEWEST_A_SIDE else None
