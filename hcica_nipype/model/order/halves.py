"""Count the maps that two halves of the subjects both find.

Where the data hold few independent voxels, every subject's noise spans much the same smooth patterns, and no gap
sets the networks' share apart. But ICA turns that noise differently in each half.
"""

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.model.stack import Stack
from hcica_nipype.model.start import find_start

_FEWEST_SUBJECTS = 8
_FEWEST_VOXELS = 1000  # among a few hundred parcels, real networks' matches fall in steps too
_FEWEST_A_SIDE = 3  # maps on either side of a gap
_GAP = 0.4  # in Fisher's z
_BEST_UNSHARED = 0.8
_MEAN_UNSHARED = 0.65


def _matches(stack: Stack) -> NDArray:
    """The correlations, falling, of the two halves' maps, paired one to one."""
    from scipy.optimize import linear_sum_assignment  # slow to import

    first = np.arange(stack.n_subjects) % 2 == 0
    ours, theirs = (find_start(stack, n_starts=2, among=half) for half in (first, ~first))
    correlations = np.abs(ours @ theirs.T) / stack.n_voxels
    return np.sort(correlations[linear_sum_assignment(-correlations)])[::-1]


def count_before_gap(matches: NDArray) -> int | None:
    """How many of the falling `matches` to keep: those before a gap to plainly poor ones, and one more.

    That one may be a weak network, and a network too few does more harm than one too many. None if the matches
    fall evenly, as in most real data.
    """
    z = np.arctanh(np.minimum(matches, 0.999))
    for count in range(len(matches) - _FEWEST_A_SIDE, _FEWEST_A_SIDE - 1, -1):
        rest = matches[count:]
        is_gap = z[count - 1] - z[count] >= _GAP and matches[count - 1] > _BEST_UNSHARED
        if is_gap and rest[0] <= _BEST_UNSHARED and rest.mean() <= _MEAN_UNSHARED:
            return count + 1
    return None


def count_reproducible(stack: Stack) -> int | None:
    if stack.n_subjects < _FEWEST_SUBJECTS or stack.n_voxels < _FEWEST_VOXELS:
        return None
    return count_before_gap(_matches(stack)) if stack.n_components >= 2 * _FEWEST_A_SIDE else None
