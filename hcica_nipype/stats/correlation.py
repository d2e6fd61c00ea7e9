"""Correlations of networks with a task, in time, and with templates, in space."""

import numpy as np
from numpy.typing import NDArray
from scipy import special

_GAMMAS = ((6, 1.0), (16, -1 / 6))  # shape and weight: SPM's canonical response
_RESPONSE_SECONDS = 32


def task_regressor(onsets: NDArray, durations: NDArray, times: NDArray) -> NDArray:
    """The events convolved with the haemodynamic response, exactly, at `times`. All are in seconds.

    An event of no duration is an impulse that weighs as much as an event of one second.
    """
    since = np.clip(times[:, None] - onsets, 0, _RESPONSE_SECONDS)
    since_end = np.clip(times[:, None] - onsets - durations, 0, _RESPONSE_SECONDS)
    felt = since > since_end
    struck = (durations == 0) & (since < _RESPONSE_SECONDS)
    response = np.zeros(since.shape)
    for shape, weight in _GAMMAS:
        response[felt] += weight * (
            special.gammainc(shape, since[felt]) - special.gammainc(shape, since_end[felt])
        )
        response[struck] += (
            weight * since[struck] ** (shape - 1) * np.exp(-since[struck]) / special.gamma(shape)
        )
    return response.sum(axis=1)


def _unit_rows(rows: NDArray) -> NDArray:
    """Centred and of length 1; NaN if constant but for rounding."""
    rows = np.asarray(rows, np.float64)
    centred = rows - rows.mean(axis=-1, keepdims=True)
    length = np.linalg.norm(centred, axis=-1, keepdims=True)
    return centred / np.where(length > 1e-6 * np.linalg.norm(rows, axis=-1, keepdims=True), length, np.nan)


def correlations(rows: NDArray, others: NDArray) -> NDArray:
    """Pearson's r (n, m) of `rows` (n, values) with `others` (m, values); NaN where either is constant."""
    unit = _unit_rows(rows)
    return np.column_stack([unit @ _unit_rows(other) for other in others])


def label_correlations(maps: NDArray, labels: NDArray) -> tuple[NDArray, NDArray]:
    """The `labels` (V,) that occur, and r (q, labels) of `maps` (q, V) with each one's indicator."""
    found, index, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    length = np.sqrt(sizes * (1 - sizes / len(labels)))
    sums = np.array([np.bincount(index, row) for row in _unit_rows(maps)])
    return found, sums / np.where(length > 0, length, np.nan)
