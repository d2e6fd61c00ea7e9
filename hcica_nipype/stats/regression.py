"""Weighted least squares of subjects' maps on an intercept and the design, in every voxel at once."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

_CELLS = 2**18  # subjects x voxels in float64 at a time
_WEIGHT_SAMPLE = 8000


def spread(count: int, most: int) -> NDArray:
    """Up to `most` indices below `count`, evenly spaced: a sample of voxels that needs no seed."""
    return np.linspace(0, count - 1, min(count, most)).astype(int)


@dataclass(frozen=True)
class Estimates:
    mean: NDArray
    """(voxels,) the fitted map at the sample's average covariates."""
    effects: NDArray
    """(p, voxels)"""
    variance: NDArray
    """(voxels,) residual variance of a subject of weight 1."""


class Regression:
    """For `centred` covariates (subjects, p) and, optionally, `weights` (subjects,)."""

    def __init__(self, centred: NDArray, weights: NDArray | None = None) -> None:
        self._centred = centred
        self._roots = np.ones((len(centred), 1)) if weights is None else np.sqrt(weights)[:, None]
        design = self._roots * np.column_stack([np.ones(len(centred)), centred])
        size = np.linalg.norm(design, axis=0)
        self._basis, triangle = np.linalg.qr(design / size)
        self._to_coefficients = np.linalg.inv(triangle) / size[:, None]
        self.dof = design.shape[0] - design.shape[1]
        self.covariance = (self._to_coefficients @ self._to_coefficients.T)[1:, 1:]
        """(p, p) of the effects, per unit of residual variance."""

    def residuals(self, maps: NDArray) -> NDArray:
        """(subjects, voxels), times the roots of the weights."""
        scaled = self._roots * maps
        return scaled - self._basis @ (self._basis.T @ scaled)

    def fit(self, maps: NDArray) -> Estimates:
        """Fit `maps` (subjects, voxels)."""
        coefficients = np.empty((self._basis.shape[1], maps.shape[1]))
        squares = np.empty(maps.shape[1])
        step = max(1, _CELLS // len(maps))
        for first in range(0, maps.shape[1], step):
            span = slice(first, first + step)
            scaled = self._roots * maps[:, span]
            projected = self._basis.T @ scaled
            scaled -= self._basis @ projected
            coefficients[:, span] = self._to_coefficients @ projected
            squares[span] = np.einsum("iv,iv->v", scaled, scaled)
        return Estimates(
            coefficients[0], coefficients[1:], np.maximum(squares / self.dof, np.finfo(np.float32).tiny)
        )

    def standardised(self, effects: NDArray, columns: Sequence[int]) -> NDArray:
        """A term's effects as (len(columns), voxels) independent values, each with the residual variance.

        Their sum of squares does not depend on how the term is coded.
        """
        return np.linalg.solve(self._deviation(columns), effects[list(columns)])

    def standardised_covariates(self, columns: Sequence[int]) -> NDArray:
        """(subjects, len(columns)) the coding of a term whose effects are the `standardised` ones."""
        return self._centred[:, list(columns)] @ self._deviation(columns)

    def _deviation(self, columns: Sequence[int]) -> NDArray:
        return np.linalg.cholesky(self.covariance[np.ix_(columns, columns)])


def precision_weights(maps: NDArray, voxels: NDArray | None = None) -> NDArray:
    """One over each subject's variance about the mean of `maps` (subjects, voxels), scaled to mean 1.

    Subjects differ in run length, motion and signal. With equal weights the t test is then anticonservative
    whenever the smaller group is the noisier one. The design plays no part, so the weights cannot favour
    it, and every voxel (of the indices `voxels`) has an equal say, so a few with an effect hardly move them.
    """
    voxels = np.arange(maps.shape[1]) if voxels is None else voxels
    chosen = voxels[spread(len(voxels), _WEIGHT_SAMPLE)]
    sample = maps.take(chosen, axis=1).astype(np.float64)
    weights = np.ones(len(maps))
    for _ in range(4):
        squares = np.square(sample - weights @ sample / weights.sum())
        relative = squares @ (1 / np.maximum(weights @ squares, 1e-300))
        weights = (1 - weights / weights.sum()) / np.maximum(
            relative, 1e-300
        )  # the mean holds part of each subject
        weights = np.clip(weights / np.median(weights), 0.01, 5)
    return weights / weights.mean()
