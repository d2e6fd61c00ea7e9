"""Count the people who bear on a contrast, which can be far fewer than those in the study.

A block is an independent subject or family. Its share of a contrast is its part of the sum of squares of the tested
design columns, after the other columns are regressed out.
"""

import numpy as np
from numpy.typing import NDArray

_NO_SHARE = 1e-9
_NORMAL_KURTOSIS = 3


def block_shares(tested: NDArray, blocks: NDArray) -> NDArray:
    """Return each block's share (blocks,) of a contrast, from its orthonormal basis `tested` (units, k)."""
    return np.bincount(blocks, np.square(tested).mean(axis=1))


def bearing_count(shares: NDArray) -> float:
    """Return the effective number of blocks that bear on a contrast, given their `shares` of it.

    It is the number of people with a normally distributed covariate whose shares would be as uneven, but never more
    than the number who have a share. Two people against six count as eight, however many are in a third group. Two
    against a hundred count as six.
    """
    return float(min(np.count_nonzero(shares > _NO_SHARE), _NORMAL_KURTOSIS / np.square(shares).sum()))


def carrying_half(shares: NDArray) -> int:
    """Return the smallest number of blocks that have half of a contrast between them."""
    return int(np.searchsorted(np.cumsum(np.sort(shares)[::-1]), 0.5 - _NO_SHARE)) + 1
