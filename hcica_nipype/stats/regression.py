"""Weighted least squares of subjects' maps on an intercept and the design, in every voxel at once."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.kernels.parallel import on_spare_threads
from hcica_nipype.stats.noise import LEAST_VARIANCE, Noise

_CELLS = 2**18  # subjects x voxels in float64 at a time
_WEIGHT_SAMPLE = 8000


def spread(count: int, most: int) -> NDArray:
    """Up to `most` indices below `count`, evenly spaced: a sample of voxels that needs no seed."""
    return np.linspace(0, count - 1, min(count, most)).astype(int)


def voxel_spans(maps: NDArray) -> Iterator[slice]:
    """Of `maps` (subjects, voxels), each small enough for the cache."""
    step = max(1, _CELLS // len(maps))
    return (slice(first, first + step) for first in range(0, maps.shape[1], step))


@dataclass(frozen=True)
class Estimates:
    mean: NDArray
    """(voxels,) the fitted map at the sample's average covariates."""
    effects: NDArray
    """(p, voxels)"""
    variance: NDArray
    """(voxels,) residual variance of a subject of weight 1."""
    maps: NDArray
    """(subjects, voxels) what was fitted."""


class Regression:
    """For `centred` covariates (subjects, p) and, optionally, `weights` (subjects,). Subjects are independent."""

    def __init__(self, centred: NDArray, weights: NDArray | None = None) -> None:
        self._centred = centred
        self._roots = np.ones((len(centred), 1)) if weights is None else np.sqrt(weights)[:, None]
        design = self.whiten(np.column_stack([np.ones(len(centred)), centred]))
        size = np.linalg.norm(design, axis=0)
        self.basis, triangle = np.linalg.qr(design / size)
        self.to_coefficients = np.linalg.inv(triangle) / size[:, None]
        """From coordinates in the orthonormal `basis` of the whitened design to the intercept and the effects."""
        self.dof = design.shape[0] - design.shape[1]
        self.covariance = (self.to_coefficients @ self.to_coefficients.T)[1:, 1:]
        """(p, p) of the effects, per unit of residual variance."""

    @property
    def effective_count(self) -> float:
        """How many independent subjects of weight 1 the mean map is worth."""
        return len(self._centred)

    def whiten(self, maps: NDArray) -> NDArray:
        """(subjects, voxels) with errors that are independent and of one variance, if the weights are right."""
        return self._roots * maps

    def residuals(self, maps: NDArray) -> NDArray:
        """(subjects, voxels), whitened."""
        scaled = self.whiten(maps)
        return scaled - self.basis @ (self.basis.T @ scaled)

    def fit(self, maps: NDArray) -> Estimates:
        """Fit `maps` (subjects, voxels)."""
        coefficients = np.empty((self.basis.shape[1], maps.shape[1]))
        squares = np.empty(maps.shape[1])

        def fit_span(span: slice) -> None:
            scaled = self.whiten(maps[:, span])
            projected = self.basis.T @ scaled
            scaled -= self.basis @ projected
            coefficients[:, span] = self.to_coefficients @ projected
            squares[span] = np.einsum("iv,iv->v", scaled, scaled)

        on_spare_threads(fit_span, voxel_spans(maps))
        return Estimates(
            coefficients[0], coefficients[1:], np.maximum(squares / self.dof, LEAST_VARIANCE), maps
        )

    def rows(self, columns: Sequence[int]) -> NDArray:
        """The contrasts (len(columns), p) that pick a term's `columns`."""
        return np.eye(len(self.covariance))[list(columns)]

    def dof_of(self, contrasts: NDArray) -> float:
        """Of the `noise` of `contrasts` (k, p)."""
        return self.dof

    def noise(self, estimates: Estimates, contrasts: NDArray) -> Noise:
        """Of the standardised effects of `contrasts` (k, p), for their test."""
        return Noise(estimates.variance, self.dof)

    def mean_noise(self, estimates: Estimates, columns: Sequence[int]) -> Noise:
        """As `noise`, with one variance for all of a term's `columns`. Any term has it, even one that has no test."""
        return Noise(estimates.variance, self.dof)

    def standardised(self, effects: NDArray, columns: Sequence[int]) -> NDArray:
        """A term's effects as (len(columns), voxels) independent values, each with the residual variance.

        Their sum of squares does not depend on how the term is coded.
        """
        return np.linalg.solve(self.cholesky_factor(self.rows(columns)), effects[list(columns)])

    def standardised_covariates(self, columns: Sequence[int]) -> NDArray:
        """(subjects, len(columns)) the coding of a term whose effects are the `standardised` ones."""
        return self._centred[:, list(columns)] @ self.cholesky_factor(self.rows(columns))

    def tested_basis(self, contrasts: NDArray) -> NDArray:
        """Orthonormal (subjects, k), whose products with whitened maps are the `contrasts`' standardised effects."""
        return (
            self.basis
            @ np.linalg.solve(self.cholesky_factor(contrasts), contrasts @ self.to_coefficients[1:]).T
        )

    def nuisance_basis(self, contrasts: NDArray) -> NDArray:
        """Give orthonormal columns that span the whitened design where the `contrasts` (k, p) are zero."""
        rotation = np.linalg.qr(self.basis.T @ self.tested_basis(contrasts), mode="complete")[0]
        return self.basis @ rotation[:, len(contrasts) :]

    def cholesky_factor(self, contrasts: NDArray) -> NDArray:
        """Give the Cholesky factor (k, k) of the `contrasts`' covariance, per unit of residual variance."""
        return np.linalg.cholesky(contrasts @ self.covariance @ contrasts.T)


def _sampled_voxels(maps: NDArray, voxels: NDArray | None) -> NDArray:
    voxels = np.arange(maps.shape[1]) if voxels is None else voxels
    return voxels[spread(len(voxels), _WEIGHT_SAMPLE)]


def weight_sample(maps: NDArray, voxels: NDArray | None) -> NDArray:
    """Enough of the `voxels` (indices; by default all) of `maps` to weigh the subjects by, in float64."""
    return maps.take(_sampled_voxels(maps, voxels), axis=1).astype(np.float64)


def _relative_squares(weights: NDArray, maps: NDArray) -> NDArray:
    """(subjects,) the squares about the weighted mean, summed over voxels that each have the same total."""
    squares = maps.astype(np.float64)
    squares -= weights @ squares / weights.sum()
    np.square(squares, out=squares)
    return squares @ (1 / np.maximum(weights @ squares, 1e-300))


def precision_weights(maps: NDArray, voxels: NDArray | None = None) -> NDArray:
    """One over each subject's variance about the mean of `maps` (subjects, voxels), scaled to mean 1.

    Subjects differ in run length, motion and signal. With equal weights the t test is then anticonservative
    whenever the smaller group is the noisier one. The design plays no part, so the weights cannot favour
    it, and every voxel (of the indices `voxels`) has an equal say, so a few with an effect hardly move them.
    """
    sample = maps.take(_sampled_voxels(maps, voxels), axis=1)
    pieces = [sample[:, span] for span in voxel_spans(sample)]
    weights = np.ones(len(maps))
    for _ in range(4):
        relative = np.sum(on_spare_threads(partial(_relative_squares, weights), pieces), axis=0)
        not_in_the_mean = 1 - weights / weights.sum()
        weights = not_in_the_mean / np.maximum(relative, 1e-300)
        weights = np.clip(weights / np.median(weights), 0.01, 5)
    return weights / weights.mean()
