"""Correlate networks' time courses with a task, and their maps with templates or atlases."""

import numpy as np
from numpy.typing import NDArray
from scipy import special

_GAMMAS = ((6, 1.0), (16, -1 / 6))  # (shape, weight) of the two gamma densities in SPM's canonical response
_RESPONSE_SECONDS = 32


def task_regressor(onsets: NDArray, durations: NDArray, times: NDArray) -> NDArray:
    """Convolve a task's events with the canonical haemodynamic response, and return the result at `times`.

    All arguments are in seconds. The convolution is exact, because the response to a block is a difference of gamma
    distribution functions. An event of zero duration is an impulse with the same area as an event of one second.
    """
    since_onset = np.clip(times[:, None] - onsets, 0, _RESPONSE_SECONDS)
    since_end = np.clip(times[:, None] - onsets - durations, 0, _RESPONSE_SECONDS)
    responds_to_block = since_onset > since_end
    responds_to_impulse = (durations == 0) & (since_onset < _RESPONSE_SECONDS)
    response = np.zeros(since_onset.shape)
    lags = since_onset[responds_to_impulse]
    for shape, weight in _GAMMAS:
        began = special.gammainc(shape, since_onset[responds_to_block])
        ended = special.gammainc(shape, since_end[responds_to_block])
        response[responds_to_block] += weight * (began - ended)
        response[responds_to_impulse] += weight * lags ** (shape - 1) * np.exp(-lags) / special.gamma(shape)
    return response.sum(axis=1)


def unit_rows(rows: NDArray) -> NDArray:
    """Centre each row and scale it to length 1. A row that is constant, apart from rounding errors, becomes NaN."""
    rows = np.asarray(rows, np.float64)
    centred = rows - rows.mean(axis=-1, keepdims=True)
    length = np.linalg.norm(centred, axis=-1, keepdims=True)
    return centred / np.where(length > 1e-6 * np.linalg.norm(rows, axis=-1, keepdims=True), length, np.nan)


def correlations(rows: NDArray, others: NDArray) -> NDArray:
    """Return Pearson's r (n, m) between each of `rows` (n, values) and each of `others` (m, values).

    The correlation is NaN where either row is constant.
    """
    unit = unit_rows(rows)
    return np.column_stack([unit @ unit_rows(other) for other in others])


def label_correlations(maps: NDArray, labels: NDArray) -> tuple[NDArray, NDArray]:
    """Correlate each of `maps` (networks, voxels) with the binary mask of each label of an atlas.

    `labels` (voxels,) gives each voxel's label. Return the distinct labels, and Pearson's r (networks, labels).
    """
    found, index, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    # This is the length of each label's centred mask. The masks themselves are never built, which saves memory.
    length = np.sqrt(sizes * (1 - sizes / len(labels)))
    sums = np.array([np.bincount(index, row) for row in unit_rows(maps)])
    return found, sums / np.where(length > 0, length, np.nan)
