"""Regress subjects' maps on an intercept and the design by weighted least squares, in all voxels at once.

Throughout, p is the number of the design's columns without the intercept, and k is the number of contrasts in a
test.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.kernels.parallel import on_spare_threads
from hcica_nipype.stats.noise import LEAST_VARIANCE, Noise

_CELLS = 2**18  # values (subjects × voxels) that are held in float64 at a time
_WEIGHT_SAMPLE = 8000  # the subjects' weights are estimated from at most this many voxels


def evenly_spaced(count: int, most: int) -> NDArray:
    """Return up to `most` evenly spaced indices from 0 to `count` − 1, as a sample that needs no random seed."""
    return np.linspace(0, count - 1, min(count, most)).astype(int)


def voxel_spans(maps: NDArray) -> Iterator[slice]:
    """Split the voxels of `maps` (subjects, voxels) into slices that are small enough for the CPU's cache."""
    step = max(1, _CELLS // len(maps))
    return (slice(first, first + step) for first in range(0, maps.shape[1], step))


@dataclass(frozen=True)
class Estimates:
    """Hold the results of regressing subjects' maps on the design in each voxel."""

    mean: NDArray
    """The intercept (voxels,), which is the fitted map at the sample's average covariates."""
    effects: NDArray
    """The regression coefficient (p, voxels) of each column of the design."""
    variance: NDArray
    """The residual variance (voxels,) of a subject whose weight is 1."""
    maps: NDArray
    """The data (subjects, voxels) that were regressed."""


class Regression:
    """Fit and test a weighted least-squares regression of independent subjects' maps on their covariates.

    `centred` (subjects, p) holds the mean-centred covariates, to which an intercept is added. `weights` (subjects,)
    are inverse variances, and are equal by default.
    """

    def __init__(self, centred: NDArray, weights: NDArray | None = None) -> None:
        self._centred = centred
        self._roots = np.ones((len(centred), 1)) if weights is None else np.sqrt(weights)[:, None]
        design = self.whiten(np.column_stack([np.ones(len(centred)), centred]))
        # The columns are scaled to length 1 first, so that their units do not affect the rounding errors.
        size = np.linalg.norm(design, axis=0)
        self.basis, triangle = np.linalg.qr(design / size)
        self.to_coefficients = np.linalg.inv(triangle) / size[:, None]
        """This matrix (p + 1, p + 1) converts coordinates in `basis` to the intercept and the effects.

        `basis` (subjects, p + 1) is an orthonormal basis of the weighted design.
        """
        self.dof = design.shape[0] - design.shape[1]
        self.covariance = (self.to_coefficients @ self.to_coefficients.T)[1:, 1:]
        """The covariance (p, p) of the estimated effects if the residual variance is 1."""

    @property
    def effective_count(self) -> float:
        """Return the effective sample size of the mean map, as a number of independent subjects of weight 1."""
        return len(self._centred)

    def whiten(self, maps: NDArray) -> NDArray:
        """Multiply each subject's row of `maps` (subjects, voxels) by the square root of the subject's weight.

        If the weights are right, the errors are then independent and have equal variance.
        """
        return self._roots * maps

    def residuals(self, maps: NDArray) -> NDArray:
        """Return the whitened residuals (subjects, voxels) of the regression of `maps` on the design."""
        scaled = self.whiten(maps)
        return scaled - self.basis @ (self.basis.T @ scaled)

    def fit(self, maps: NDArray) -> Estimates:
        """Regress `maps` (subjects, voxels) on the design, and return the coefficients and residual variances."""
        coefficients = np.empty((self.basis.shape[1], maps.shape[1]))
        squares = np.empty(maps.shape[1])

        def fit_span(span: slice) -> None:
            scaled = self.whiten(maps[:, span])
            projected = self.basis.T @ scaled
            scaled -= self.basis @ projected
            coefficients[:, span] = self.to_coefficients @ projected
            squares[span] = np.einsum("iv,iv->v", scaled, scaled)

        on_spare_threads(fit_span, voxel_spans(maps))
        variance = np.maximum(squares / self.dof, LEAST_VARIANCE)
        return Estimates(coefficients[0], coefficients[1:], variance, maps)

    def rows(self, columns: Sequence[int]) -> NDArray:
        """Return the contrast matrix (len(columns), p) in which each row selects one of the design's `columns`."""
        return np.eye(len(self.covariance))[list(columns)]

    def dof_of(self, contrasts: NDArray) -> float:
        """Return the error degrees of freedom of the t or F test of `contrasts` (k, p)."""
        return self.dof

    def noise(self, estimates: Estimates, contrasts: NDArray) -> Noise:
        """Return the error variance in each voxel, and its degrees of freedom, for a test of `contrasts` (k, p)."""
        return Noise(estimates.variance, self.dof)

    def mean_noise(self, estimates: Estimates, columns: Sequence[int]) -> Noise:
        """Return one error variance in each voxel for all `columns` of a term, with its degrees of freedom.

        For independent subjects this is the same as `noise`. For dependent ones it is an average over the columns,
        which exists even if the term has too few subjects or families for a proper test.
        """
        return Noise(estimates.variance, self.dof)

    def standardised(self, effects: NDArray, columns: Sequence[int]) -> NDArray:
        """Transform a term's effects so that they are uncorrelated and each has the residual variance.

        `effects` is (p, voxels), and `columns` are the term's columns in the design. The result is L⁻¹
        effects[columns], of shape (len(columns), voxels), where L is their `cholesky_factor`. Its sum of squares
        does not depend on how the term is coded.
        """
        return np.linalg.solve(self.cholesky_factor(self.rows(columns)), effects[list(columns)])

    def standardised_covariates(self, columns: Sequence[int]) -> NDArray:
        """Recode a term's covariates so that their coefficients are the effects that `standardised` returns.

        The result is (subjects, len(columns)).
        """
        return self._centred[:, list(columns)] @ self.cholesky_factor(self.rows(columns))

    def tested_basis(self, contrasts: NDArray) -> NDArray:
        """Return an orthonormal basis (subjects, k) of the part of the whitened design that `contrasts` (k, p) test.

        Its transpose times the whitened maps gives the contrasts' standardised effects.
        """
        in_basis = np.linalg.solve(self.cholesky_factor(contrasts), contrasts @ self.to_coefficients[1:])
        return self.basis @ in_basis.T

    def nuisance_basis(self, contrasts: NDArray) -> NDArray:
        """Return an orthonormal basis of the whitened null model, in which the `contrasts` (k, p) are zero."""
        rotation = np.linalg.qr(self.basis.T @ self.tested_basis(contrasts), mode="complete")[0]
        return self.basis @ rotation[:, len(contrasts) :]

    def cholesky_factor(self, contrasts: NDArray) -> NDArray:
        """Return the lower Cholesky factor (k, k) of the k estimated contrasts' covariance, at residual variance 1."""
        return np.linalg.cholesky(contrasts @ self.covariance @ contrasts.T)


def weight_sample(maps: NDArray, voxels: NDArray | None) -> NDArray:
    """Return `maps` (subjects, voxels) at a sample of voxels that suffices to estimate subject weights.

    The sample is taken from the indices `voxels`, or from all voxels if that is None.
    """
    voxels = np.arange(maps.shape[1]) if voxels is None else voxels
    return maps.take(voxels[evenly_spaced(len(voxels), _WEIGHT_SAMPLE)], axis=1)


def _relative_squares(weights: NDArray, maps: NDArray) -> NDArray:
    """Sum each subject's squared differences from the weighted mean map over voxels, and return (subjects,).

    Each voxel is first divided by its weighted total over subjects, so that noisy voxels do not dominate.
    """
    squares = maps.astype(np.float64)
    squares -= weights @ squares / weights.sum()
    np.square(squares, out=squares)
    return squares @ (1 / np.maximum(weights @ squares, 1e-300))


def precision_weights(maps: NDArray, voxels: NDArray | None = None) -> NDArray:
    """Estimate each subject's regression weight: one over the variance of its map about the mean map.

    `maps` is (subjects, voxels), and `voxels` are the indices to use, by default all. The weights (subjects,) have
    mean 1.

    Subjects differ in run length, motion and signal. With equal weights, the t test gives too many false positives
    whenever the smaller group is the noisier one. The design is not used here, so the weights cannot favour an
    effect. All voxels count equally, so a few voxels with an effect hardly change the weights.
    """
    sample = weight_sample(maps, voxels)
    pieces = [sample[:, span] for span in voxel_spans(sample)]
    weights = np.ones(len(maps))
    # The mean map depends on the weights, so the two are estimated in turn.
    for _ in range(4):
        relative = np.sum(on_spare_threads(partial(_relative_squares, weights), pieces), axis=0)
        # A subject pulls the mean towards itself, which shrinks its squared differences by this factor.
        one_minus_leverage = 1 - weights / weights.sum()
        weights = one_minus_leverage / np.maximum(relative, 1e-300)
        # The limits keep any one subject from dominating the regression or dropping out of it.
        weights = np.clip(weights / np.median(weights), 0.01, 5)
    return weights / weights.mean()
