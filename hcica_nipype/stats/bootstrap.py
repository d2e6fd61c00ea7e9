"""Run the wild bootstrap, which replaces permutations when scans are dependent (repeated visits, or families)."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.stats.clusters import Enhancement
from hcica_nipype.stats.noise import mean_square
from hcica_nipype.stats.permutations import ResamplingTest, check_finite, draw_signs
from hcica_nipype.stats.regression import voxel_spans
from hcica_nipype.stats.sandwich import BlockRegression

_WIDTH = 1024  # voxels that are processed at a time


class WildBootstrap(ResamplingTest):
    """Build the null distribution of one network's statistic map by flipping the signs of residuals.

    A block is a set of dependent scans, such as one subject's visits or one family. Blocks of different sizes
    cannot be permuted. Instead, each draw multiplies each block's residuals under the null hypothesis by +1 or −1,
    which preserves the covariance within the block, and repeats the test with the sandwich variance.

    `maps` is (units, voxels). `hypothesis` is one contrast (p,) for a two-sided t test, or several (k, p) for an F
    test. Without an `enhancement`, no TFCE scores are computed.
    """

    def __init__(
        self, maps: NDArray, regression: BlockRegression, hypothesis: NDArray, enhancement: Enhancement | None
    ) -> None:
        self._signed = hypothesis.ndim == 1
        self._enhancement = enhancement
        self._blocks = regression.blocks
        self._basis = regression.basis
        self._sandwich = regression.sandwich(np.atleast_2d(hypothesis))
        self._unchanged = np.ones((1, self._sandwich.n_blocks))
        tested = regression.tested_basis(np.atleast_2d(hypothesis))
        self._to_effects = tested.T @ self._basis
        self._residuals: NDArray = np.empty(maps.shape, np.float32)
        # The residuals under the null hypothesis are those of the full model plus the fitted tested effects.
        for span in voxel_spans(maps):
            effects = tested.T @ regression.whiten(maps[:, span])
            self._residuals[:, span] = regression.residuals(maps[:, span]) + tested @ effects
        check_finite(self._residuals)

    def draw(self, seed: int, numbers: Iterable[int]) -> NDArray:
        return draw_signs(self._sandwich.n_blocks, seed, numbers)

    def heights(self, draws: NDArray) -> NDArray:
        """Compute the statistic map of each bootstrap draw: t for one contrast, or the square root of F for several.

        `draws` (n, blocks) holds the sign, ±1, of each subject's or family's residuals. The result is (n, voxels).
        """
        sandwich = self._sandwich
        out = np.empty((len(draws), self._residuals.shape[1]), np.float32)
        # A flipped block's score is sign × (unflipped score) − leak × (projection on the design). The sandwich
        # multiplies each score by itself, so the sign can move to the second term. The first is then computed once.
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
