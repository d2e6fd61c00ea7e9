"""Test whether a contrast changes many values at once, each perhaps only a little.

For values Y (units, n) with weights W, and the tested design column x, the statistic is x' H(Y W Y') x. It is the
weighted sum of the squared effects, minus what each block's noise adds to that sum (see `hollow`). A block is an
independent subject or family. The plain sum of squares would be far too large wherever the smaller group is the noisier
one. For a term with several columns, the statistic is summed over an orthonormal basis of them.

The null distribution comes from flipping the sign of x in whole blocks, which keeps each block's noise with it.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.stats.hollow import Hollowing
from hcica_nipype.stats.leverage import bearing_count, block_shares
from hcica_nipype.stats.regression import Regression, voxel_spans

N_FLIPS = 10_000

# More blocks than this are flipped in groups, so that a flip costs the same in a study of any size.
MOST_GROUPS = 100
_EXACT_SIZES = 32  # the number of flips for which the norm of H(x x') is computed exactly
_FEWEST_BEYOND = 10  # if fewer flips reach the observed statistic, the p-value comes from the fitted tail
_TAIL = 100  # an exponential tail is fitted to this many of the largest flipped statistics
# Statistics within this fraction of the null standard deviation are tied, so that float32 rounding breaks no tie.
_TIE = 1e-5
_NOTHING = 1e-4  # if H(x x') is this small relative to x x', the design leaves nothing to test
_ROUNDING = 1e-6  # residuals that are this small relative to their values are only rounding error
_SEED = 0x666C6970


@lru_cache(maxsize=2)
def _signs(n_groups: int) -> NDArray:
    """Return the sign patterns (flips, groups) of the test: all possible ones, or a fixed random sample of 10,000.

    The first pattern flips nothing, and so gives the observed statistic.
    """
    if 2 ** (n_groups - 1) <= N_FLIPS:  # flipping every group changes nothing, so the last one stays
        bits = np.arange(2 ** (n_groups - 1))[:, None] >> np.arange(n_groups) & 1
    else:
        bits = np.random.default_rng(_SEED).integers(2, size=(N_FLIPS, n_groups), dtype=np.int8)
        bits[0] = 0
    return (1 - 2 * bits).astype(np.float32)


def flip_p_value(statistics: NDArray) -> float:
    """Return the p-value of the observed statistic, ``statistics[0]``, among the statistics of all sign flips.

    It is the fraction of them that reach the observed value. If the flips are a random sample and fewer than 10 reach
    it, the p-value is extrapolated from an exponential tail.
    """
    observed = float(statistics[0])
    count = np.count_nonzero(statistics >= observed - _TIE * statistics.std())
    if count >= _FEWEST_BEYOND or len(statistics) < N_FLIPS:
        return count / len(statistics)
    # The tail of a quadratic form falls about exponentially, or faster.
    largest = np.sort(statistics[1:])[::-1][: _TAIL + 1].astype(np.float64)
    scale = (largest[:-1] - largest[-1]).mean()
    if scale <= 0:
        return count / len(statistics)
    log_decay = min((largest[_FEWEST_BEYOND - 2] - observed) / scale, 0)
    return float(_FEWEST_BEYOND / len(statistics) * np.exp(log_decay))


def standardised(flipped: NDArray) -> NDArray:
    """Divide the statistics (..., flips) of sum tests by their standard deviation under the null hypothesis.

    That is the same as scaling the hollow matrix of products to a Frobenius norm of 1, apart from a constant.
    """
    null_sd = np.sqrt(np.square(flipped).mean(axis=-1, keepdims=True))
    return flipped / np.where(null_sd > 0, null_sd, np.inf)


@dataclass(frozen=True)
class WeightedValues:
    """This class holds values that are tested together, such as the voxels of one network's maps, and their weights."""

    values: NDArray
    """The n values of each unit (a subject or a visit), as (units, n)."""
    weights: NDArray
    """The weight (n,) of each column of values in the test, after the column is scaled to length 1."""


class SumTest:
    """This class tests whether `contrasts` (k, p) have an effect on many values together, by flipping signs.

    The `regression` supplies the design and the observations' weights. `blocks` numbers each observation's independent
    subject or family from 0. All observations of a subject or family are flipped together.
    """

    def __init__(self, regression: Regression, contrasts: NDArray, blocks: NDArray) -> None:
        self._whiten = regression.whiten
        tested = regression.tested_basis(contrasts)
        nuisance = regression.nuisance_basis(contrasts)
        self._hollowing = Hollowing(nuisance, blocks)
        groups = blocks % MOST_GROUPS
        self._n_groups = int(groups.max()) + 1
        self._signs = _signs(self._n_groups)
        self._n_bearing = bearing_count(block_shares(tested, groups))
        in_group = groups[:, None] == np.arange(self._n_groups)
        by_group = tested.T[:, :, None] * in_group
        self._by_group = self._hollowing.residuals(by_group)
        """The tested columns split by flip group, with the nuisance columns regressed out, as (k, rows, groups)."""

        # The statistic's standard deviation is proportional to the norm of H(x x'), so each flip is divided by that
        # norm. It differs between flips mainly because regressing out the nuisance columns shortens a flipped x,
        # which is cheap to compute for every flip. The remaining factor varies little, so it is computed for a few
        # flips only.
        lost = self._signs @ (by_group.mT @ nuisance)
        products = np.eye(len(contrasts)) - np.einsum("cfr,dfr->fcd", lost, lost)
        self._sizes = np.maximum(np.linalg.norm(products, axis=(1, 2)), _NOTHING)
        few = np.unique(np.linspace(0, len(self._signs) - 1, _EXACT_SIZES).astype(int))
        ratios = self._hollowing.sizes(self._signs[few][:, groups, None] * tested) / self._sizes[few]
        self._is_possible = bool(ratios[0] > _NOTHING)
        self._sizes[0] *= max(ratios[0], _NOTHING) / max(np.sqrt(np.mean(ratios[1:] ** 2)), _NOTHING)

    @property
    def least_p(self) -> float:
        """Return the smallest p-value that those who bear on the contrast allow, or 1 if no test is possible."""
        return 2.0 ** (1 - self._n_bearing) if self._is_possible else 1.0

    def products(self, sample: WeightedValues) -> NDArray:
        """Return the matrix T (groups, groups) from which the statistic under any signs s is computed, as s' T s.

        An entry is the contribution of one pair of flip groups. The diagonal, which holds each group's noise, is zero.
        """
        hollowing = self._hollowing
        by_group = self._by_group
        products = np.zeros((self._n_groups, self._n_groups))
        within = np.zeros(len(hollowing.rows))
        for span in voxel_spans(sample.values):
            whitened = self._whiten(sample.values[:, span])
            residuals = hollowing.residuals(whitened)
            squares = np.einsum("iv,iv->v", residuals, residuals)
            varies = squares > _ROUNDING**2 * np.einsum("iv,iv->v", whitened, whitened)
            residuals *= np.sqrt(sample.weights[span] / np.where(varies, squares, np.inf))
            scores = by_group.mT @ residuals
            products += (scores @ scores.mT).sum(axis=0)
            within += hollowing.within_blocks(residuals)
        entries = hollowing.diagonal(within[None])[0]
        products -= ((by_group[:, hollowing.rows].mT * entries) @ by_group[:, hollowing.columns]).sum(axis=0)
        np.fill_diagonal(products, 0)
        return products

    def flipped(self, products: NDArray) -> NDArray:
        """Return the statistic under each sign flip (flips,), from the matrix of `products`. The first is observed."""
        return np.einsum("fg,fg->f", self._signs @ products.astype(np.float32), self._signs) / self._sizes

    def p_value(self, flipped: NDArray) -> float:
        """Return the p-value from the statistics under all sign flips.

        To test several sets of values together, pass the sum of their `flipped` statistics. The p-value is never
        below `least_p`, because flipping groups that do not bear on the contrast makes the statistics look more varied
        than they are.
        """
        return max(float(flip_p_value(flipped)), self.least_p) if self._is_possible else 1.0

    def adjusted_p_values(self, flipped: NDArray) -> NDArray:
        """Return family-wise p-values (sets,) for the `flipped` statistics (sets, flips) of several sets of values.

        All sets take the same flips, so the step-down maximum of Westfall and Young (1993) allows for their
        dependence, which is strong in real data.
        """
        scores = standardised(flipped)
        rising = np.argsort(scores[:, 0], kind="stable")
        p = np.array([self.p_value(maxima) for maxima in np.maximum.accumulate(scores[rising])])
        adjusted = np.empty(len(p))
        adjusted[rising] = np.maximum.accumulate(p[::-1])[::-1]
        return adjusted
