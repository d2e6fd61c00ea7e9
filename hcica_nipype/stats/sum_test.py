"""Test whether a contrast changes many values at once, each perhaps only a little.

For values Y (units, n) with weights W, and the tested column x, the statistic is x' H(Y W Y') x. It is the weighted
sum of the squared effects, less what each block's own noise adds to that sum (see `hollow`). The plain sum of
squares would be far too large wherever the smaller group is the noisier one. A term with several columns adds up
the statistic over an orthonormal basis of them.

The null distribution comes from flipping the sign of x in whole blocks, which keeps each block's noise with it.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.stats.hollow import Hollowing
from hcica_nipype.stats.regression import Regression, voxel_spans

N_FLIPS = 10_000

MOST_GROUPS = 100  # more blocks than this are flipped in groups, so that a flip costs the same in any study
_EXACT_SIZES = 32  # flips for which the size of the hollow design is computed exactly
_FEWEST_BEYOND = 10  # flips; a p-value that rests on fewer is taken from the fitted tail
_TAIL = 100  # the largest flips, to which an exponential tail is fitted
_TIE = 1e-5  # of the null distribution's standard deviation: single precision must not break a tie
_NOTHING = 1e-4  # a hollow design that is this small beside the original leaves nothing to test
_ROUNDING = 1e-6  # residuals that are this small beside their values are only rounding
_SEED = 0x666C6970


@lru_cache(maxsize=2)
def _signs(n_groups: int) -> NDArray:
    """Give the flips (n, groups): all there are, or else a fixed random sample. The first changes nothing."""
    if 2 ** (n_groups - 1) <= N_FLIPS:  # flipping every group changes nothing, so the last one stays
        bits = np.arange(2 ** (n_groups - 1))[:, None] >> np.arange(n_groups) & 1
    else:
        bits = np.random.default_rng(_SEED).integers(2, size=(N_FLIPS, n_groups), dtype=np.int8)
        bits[0] = 0
    return (1 - 2 * bits).astype(np.float32)


def flip_p_value(statistics: NDArray, n_groups: int) -> float:
    """Give the p-value of the first of the `statistics`, which is the observed one, among those of all flips."""
    observed = float(statistics[0])
    count = np.count_nonzero(statistics >= observed - _TIE * statistics.std())
    if count >= _FEWEST_BEYOND or len(statistics) < N_FLIPS:
        return count / len(statistics)
    # The tail of a quadratic form falls about exponentially, or faster.
    largest = np.sort(statistics[1:])[::-1][: _TAIL + 1].astype(np.float64)
    scale = (largest[:-1] - largest[-1]).mean()
    if scale <= 0:
        return count / len(statistics)
    fitted = (
        _FEWEST_BEYOND / len(statistics) * np.exp(min((largest[_FEWEST_BEYOND - 2] - observed) / scale, 0))
    )
    return max(float(fitted), 2.0 ** (1 - n_groups))


@dataclass(frozen=True)
class WeightedValues:
    """Values that are tested together, such as one network's map."""

    values: NDArray
    """(units, n)"""
    weights: NDArray
    """(n,) how much each column counts, once it is scaled to unit length."""


class SumTest:
    """The test of `contrasts` (k, p) in a `regression`, whose whitening it uses.

    `blocks` (units,) numbers the independent blocks from 0, and the flips follow those numbers.
    """

    def __init__(self, regression: Regression, contrasts: NDArray, blocks: NDArray) -> None:
        self._whiten = regression.whiten
        tested = regression.tested_basis(contrasts)
        nuisance = regression.nuisance_basis(contrasts)
        self._hollowing = Hollowing(nuisance, blocks)
        groups = blocks % MOST_GROUPS
        self._n_groups = int(groups.max()) + 1
        self._signs = _signs(self._n_groups)
        in_group = groups[:, None] == np.arange(self._n_groups)
        by_group = tested.T[:, :, None] * in_group
        self._by_group = self._hollowing.residuals(by_group)
        """(k, units, groups) each group's part of each tested column, without the nuisance."""

        # The statistic's standard deviation follows the size of H(x x'), and a flipped x loses more to the nuisance
        # than x does. Most of that is the length of the flipped column, which is cheap to find for every flip. The
        # rest varies little among flips, so a few of them stand for all.
        lost = self._signs @ (by_group.mT @ nuisance)
        products = np.eye(len(contrasts)) - np.einsum("cfr,dfr->fcd", lost, lost)
        self._sizes = np.maximum(np.linalg.norm(products, axis=(1, 2)), _NOTHING)
        few = np.unique(np.linspace(0, len(self._signs) - 1, _EXACT_SIZES).astype(int))
        shares = self._hollowing.sizes(self._signs[few][:, groups, None] * tested) / self._sizes[few]
        self._is_possible = bool(shares[0] > _NOTHING)
        self._sizes[0] *= max(shares[0], _NOTHING) / max(np.sqrt(np.mean(shares[1:] ** 2)), _NOTHING)

    @property
    def least_p(self) -> float:
        """The smallest p-value that the number of blocks allows; 1 if the design leaves nothing to compare."""
        return 2.0 ** (1 - self._n_groups) if self._is_possible else 1.0

    def products(self, sample: WeightedValues) -> NDArray:
        """Give T (groups, groups), whose entries add up to the statistic. Its diagonal is zero."""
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
        """Give the statistic under each flip (flips,), from its `products`. The first is the observed one."""
        return np.einsum("fg,fg->f", self._signs @ products.astype(np.float32), self._signs) / self._sizes

    def p_value(self, flipped: NDArray) -> float:
        """Give the p-value of one set of values from its `flipped` statistics, or of several from the sum of theirs."""
        return flip_p_value(flipped, self._n_groups) if self._is_possible else 1.0

    def adjusted_p_values(self, flipped: NDArray) -> NDArray:
        """Give family-wise p-values (sets,) for the `flipped` statistics (sets, flips) of several sets of values.

        All sets take the same flips, so the step-down maximum of Westfall and Young (1993) allows for their
        dependence, which is strong in real data.
        """
        deviations = np.sqrt(np.square(flipped).mean(axis=1, keepdims=True))
        standardised = flipped / np.where(deviations > 0, deviations, np.inf)
        rising = np.argsort(standardised[:, 0], kind="stable")
        p = np.array([self.p_value(maxima) for maxima in np.maximum.accumulate(standardised[rising])])
        adjusted = np.empty(len(p))
        adjusted[rising] = np.maximum.accumulate(p[::-1])[::-1]
        return adjusted
