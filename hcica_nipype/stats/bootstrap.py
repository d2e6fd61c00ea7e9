"""The wild bootstrap of a regression with blocks, for one network and one hypothesis."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.stats.clusters import Enhancement
from hcica_nipype.stats.noise import mean_square
from hcica_nipype.stats.permutations import ResamplingTest, check_finite, draw_signs
from hcica_nipype.stats.regression import voxel_spans
from hcica_nipype.stats.sandwich import BlockRegression

_WIDTH = 1024  # voxels at a time


class WildBootstrap(ResamplingTest):
    """Flips the signs of whole blocks' residuals under the null hypothesis, and takes the sandwich test again.

    Blocks of different sizes cannot be exchanged, but each can be flipped, which keeps its own covariance.
    `maps` is (units, voxels). `hypothesis` is a contrast (p,) for a two-sided t test, or several (k, p).
    """

    def __init__(
        self, maps: NDArray, regression: BlockRegression, hypothesis: NDArray, enhancement: Enhancement | None
    ) -> None:
        self._signed = hypothesis.ndim == 1
        self._enhancement = enhancement
        self._blocks = regression.blocks
        self._basis = regression.basis
        self._sandwich = regression.sandwich(np.atleast_2d(hypothesis))
        tested = regression.tested_basis(np.atleast_2d(hypothesis))
        self._to_effects = tested.T @ self._basis
        self._residuals: NDArray = np.empty(maps.shape, np.float32)
        for span in voxel_spans(maps):
            effects = tested.T @ regression.whiten(maps[:, span])
            self._residuals[:, span] = regression.residuals(maps[:, span]) + tested @ effects
        check_finite(self._residuals)

    def draw(self, seed: int, numbers: Iterable[int]) -> NDArray:
        return draw_signs(self._sandwich.n_blocks, seed, numbers)

    def _observed_heights(self) -> NDArray:
        return self.heights(np.ones((1, self._sandwich.n_blocks)))[0]

    def heights(self, draws: NDArray) -> NDArray:
        """(n, voxels) t, or the root of F, when each block's residuals take the signs `draws` (n, blocks)."""
        sandwich = self._sandwich
        out = np.empty((len(draws), self._residuals.shape[1]), np.float32)
        # A score's sign does not matter, so the block's sign may go to the part that the design takes from it.
        leaks = (draws[..., None, None] * sandwich.leak).reshape(len(draws), -1, self._basis.shape[1])
        bases = draws[:, None, self._blocks] * self._basis.T
        for first in range(0, out.shape[1], _WIDTH):
            span = slice(first, first + _WIDTH)
            residuals = self._residuals[:, span].astype(np.float64)
            unflipped = sandwich.scores(residuals)
            for row, basis, leak in zip(out, bases, leaks, strict=True):
                projected = basis @ residuals
                scores = unflipped - (leak @ projected).reshape(unflipped.shape)
                covariance = sandwich.hotelling_factor * np.einsum("gsv,gtv->stv", scores, scores)
                effects = self._to_effects @ projected
                height = np.sqrt(mean_square(effects, covariance))
                row[span] = np.copysign(height, effects[0]) if self._signed else height
        return out
