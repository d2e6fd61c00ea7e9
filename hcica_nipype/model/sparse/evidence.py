"""The evidence that a term acts on a network, in single voxels and in pools of them."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import chain

import numpy as np
from numpy.typing import NDArray
from scipy import special

from hcica_nipype.kernels.parallel import on_spare_threads
from hcica_nipype.model.population import in_network
from hcica_nipype.model.sparse.instruments import instruments_for
from hcica_nipype.stats.regression import Regression
from hcica_nipype.stats.sandwich import BlockRegression

Smoother = Callable[[NDArray], NDArray]
"""Pools maps (n, voxels) over neighbouring voxels."""

# False discovery rates. A few voxels set aside in vain cost little, so these are looser than a test's.
GATE = 0.05  # among all voxels
POOLED_GATE = 0.02
SUSPECT = 0.1  # among the network's own voxels, which set its scale; among all, once the gate is open
CERTAIN = 0.002  # a term that passes this was not detected by chance
_FRINGE = 0.1  # uncorrected p of voxels that join a neighbouring discovery
_RIM = 0.2  # a voxel joins a region that holds this share of its pool: a soft effect reaches past its discoveries
_SUBJECTS_AT_A_TIME = 32


def critical_f(f: NDArray, columns: int, dof: float, rate: float) -> float:
    """The F from which Benjamini-Hochberg finds discoveries at this `rate`; infinite if it finds none."""
    passing = f
    while count := len(passing):  # the discoveries are the most that their own threshold lets through
        critical = special.fdtri(columns, dof, 1 - rate * count / len(f))
        passing = passing[passing >= critical]
        if len(passing) == count:
            return float(critical)
    return np.inf


def _pooled(unmixed: NDArray, smoothers: Sequence[Smoother]) -> Iterator[NDArray]:
    """`unmixed` (subjects, voxels) through each of the `smoothers`. Each result overwrites the one before."""
    pooled = np.empty(unmixed.shape, unmixed.dtype)

    def pool_some(pool: Smoother, first: int) -> None:
        subjects = slice(first, first + _SUBJECTS_AT_A_TIME)
        pooled[subjects] = pool(unmixed[subjects])

    for pool in smoothers:
        on_spare_threads(partial(pool_some, pool), range(0, len(unmixed), _SUBJECTS_AT_A_TIME))
        yield pooled


class Evidence:
    """One network's effects, term by term, with their variance in single voxels and in pools of voxels.

    Effects that are too weak to see in a voxel but cover much of a network do the most harm to its scale,
    and pooling reveals them. A `level` is 0 for single voxels, and counts the `smoothers` from 1.

    `unmixed` is (subjects, voxels) and `population` (voxels,).
    """

    def __init__(
        self,
        unmixed: NDArray,
        population: NDArray,
        regression: Regression,
        terms: Sequence[Sequence[int]],
        smoothers: Sequence[Smoother],
    ) -> None:
        self._smoothers: list[Smoother] = [lambda maps: maps, *smoothers]
        self.regression = regression
        self._terms = terms
        self.heights = population - np.median(population)
        self.in_network = in_network(population)
        say = self.heights * instruments_for(population[None])[0]
        self.say = say / max(say.sum(), np.finfo(np.float32).tiny)
        """(voxels,) each one's share in setting the network's scale."""
        estimates = regression.fit(unmixed)
        self.effect_sizes = (estimates.effects / np.sqrt(estimates.variance)).astype(unmixed.dtype)
        self.effects = [
            regression.standardised(estimates.effects, term).astype(unmixed.dtype) for term in terms
        ]
        pooled = map(regression.fit, _pooled(unmixed, smoothers))
        self._noises = [
            [regression.mean_noise(own, term) for term in terms] for own in chain([estimates], pooled)
        ]
        """By level and term."""

    def covariates(self, term: int) -> NDArray:
        """(subjects, columns) the coding of a term that goes with its standardised `effects`."""
        return self.regression.standardised_covariates(self._terms[term])

    def effects_on(self, values: NDArray, term: int) -> tuple[NDArray, float]:
        """The term's standardised effects (columns,) on any `values` (subjects,), and their variance."""
        estimates = self.regression.fit(values[:, None])
        effects = self.regression.standardised(estimates.effects, self._terms[term])
        return effects[:, 0], float(self.regression.mean_noise(estimates, self._terms[term]).variance[0])

    def pooled_z(self, term: int) -> tuple[NDArray, NDArray]:
        """The term's effects (columns, voxels) and the heights (voxels,), finely pooled, over the deviation."""
        level = min(1, len(self._smoothers) - 1)
        pool = self._smoothers[level]
        deviation = np.sqrt(self._noises[level][term].variance)
        return pool(self.effects[term]) / deviation, pool(self.heights[None])[0] / deviation

    def f(self, term: int, effects: NDArray, level: int) -> NDArray:
        return self._noises[level][term].f(self._smoothers[level](effects))

    def _discoveries(
        self, term: int, effects: NDArray, level: int, rate: float, rate_within: float = SUSPECT
    ) -> NDArray:
        f = self.f(term, effects, level)
        dof = self._noises[level][term].dof
        found = f >= critical_f(f, len(effects), dof, rate)
        if level < 2:  # the widest pools are too few within a network
            found |= self.in_network & (f >= critical_f(f[self.in_network], len(effects), dof, rate_within))
        return found

    def is_detected(self, term: int) -> bool:
        levels = range(len(self._smoothers))
        return any(
            self._discoveries(term, self.effects[term], n, POOLED_GATE if n else GATE).any() for n in levels
        )

    def is_beyond_doubt(self, term: int) -> bool:
        levels = range(len(self._smoothers))
        return any(self._discoveries(term, self.effects[term], n, CERTAIN, CERTAIN).any() for n in levels)

    def suspects(self, term: int, effects: NDArray) -> list[NDArray]:
        """Ever wider regions: the discoveries from fine to coarse, then their fringe, then a rim.

        What is found is blanked, so a strong effect does not spill over its neighbours.
        """
        found = np.zeros(effects.shape[1], bool)
        regions = []
        for level in range(len(self._smoothers)):
            found = found | self._discoveries(term, effects * ~found, level, SUSPECT)
            regions.append(found)
        if len(self._smoothers) == 1:
            return regions

        def nearby(voxels: NDArray) -> NDArray:
            return self._smoothers[1](voxels[None].astype(effects.dtype))[0]

        fringe = self.f(term, effects, 0) > special.fdtri(
            len(effects), self._noises[0][term].dof, 1 - _FRINGE
        )
        for _ in range(2):
            found = found | (fringe & (nearby(found) > 0.5))
        # Tests within blocks are precise, and a design has several. Their rims together would leave so little of a
        # network that the choice of it sets the scale.
        if isinstance(self.regression, BlockRegression):
            return [*regions, found]
        rim = nearby(found) > _RIM * nearby(np.ones_like(found))
        return [*regions, found, found | rim]
