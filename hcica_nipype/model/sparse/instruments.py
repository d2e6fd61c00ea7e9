"""Build the instrumental variables for regressions on the population maps.

A population map P is the true map S plus noise, and nearly all of its voxels are background. A slope on P is
therefore too small (errors in variables). Slopes here are instrumental-variable estimates, Cov(y, T) / Cov(P, T),
where the instrument T is P with its background all but zeroed.
"""

import numpy as np
from numpy.typing import NDArray

_BACKGROUND_SDS = 4
# Not zero, so that a map with no voxel above its background still has an instrument.
_BACKGROUND_WEIGHT = 0.02
_SD_PER_MAD = 1.4826


def instruments_for(maps: NDArray) -> NDArray:
    """Return the instruments for regressions on the population `maps` (q, voxels).

    Each is the map minus its median, with the background (within 4 robust standard deviations) scaled down fiftyfold.
    """
    heights = maps - np.median(maps, axis=1, keepdims=True)
    robust_sd = _SD_PER_MAD * np.median(np.abs(heights), axis=1, keepdims=True)
    is_background = np.abs(heights) <= _BACKGROUND_SDS * robust_sd
    return np.where(is_background, _BACKGROUND_WEIGHT * heights, heights)
