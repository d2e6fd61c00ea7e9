"""Detect whether a term of the design affects a network, in single voxels and in smoothed maps."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import chain

import numpy as np
from numpy.typing import NDArray
from scipy import special

from hcica_nipype.kernels.parallel import on_spare_threads
from hcica_nipype.model.population import in_network
from hcica_nipype.model.sparse.instruments import instruments_for
from hcica_nipype.model.sparse.shrinkage import spike_and_slab
from hcica_nipype.stats.regression import Regression
from hcica_nipype.stats.sandwich import BlockRegression

Smoother = Callable[[NDArray], NDArray]
"""A function that smooths maps (n, voxels) over neighbouring voxels."""

# False discovery rates. Wrongly leaving a few voxels out of the refit costs little, so these are looser than a test's.
DETECTION_FDR = 0.05  # to detect a term among all voxels
SMOOTHED_DETECTION_FDR = 0.02  # to detect it in smoothed maps
REGION_FDR = 0.1  # to detect it inside the network, and then to outline its effect among all voxels
CERTAIN_FDR = 0.002  # a term that passes this was not detected by chance
# A voxel next to an effect's region joins it if its uncorrected p-value is below this.
_FRINGE_P = 0.1
# The region is then dilated to voxels with this fraction of their neighbourhood in it, because a smooth effect reaches
# beyond its significant voxels.
_DILATION_FRACTION = 0.2
_SUBJECTS_AT_A_TIME = 32


def critical_f(f: NDArray, columns: int, dof: float, rate: float) -> float:
    """Return the F threshold of the Benjamini-Hochberg procedure at false discovery rate `rate`.

    `f` holds F statistics with `columns` and `dof` degrees of freedom. The threshold is infinite if none is
    significant.
    """
    passing = f
    # Find the largest count k for which k values pass the threshold p = rate × k / len(f).
    while count := len(passing):
        critical = special.fdtri(columns, dof, 1 - rate * count / len(f))
        passing = passing[passing >= critical]
        if len(passing) == count:
            return float(critical)
    return np.inf


def _pooled(unmixed: NDArray, smoothers: Sequence[Smoother]) -> Iterator[NDArray]:
    """Yield the subjects' maps (subjects, voxels) smoothed by each of the `smoothers`.

    Each result overwrites the last.
    """
    pooled = np.empty(unmixed.shape, unmixed.dtype)

    def pool_some(pool: Smoother, first: int) -> None:
        subjects = slice(first, first + _SUBJECTS_AT_A_TIME)
        pooled[subjects] = pool(unmixed[subjects])

    for pool in smoothers:
        on_spare_threads(partial(pool_some, pool), range(0, len(unmixed), _SUBJECTS_AT_A_TIME))
        yield pooled


class Evidence:
    """This class holds each term's effects on one network, with their variances before and after smoothing.

    Effects that are too weak to see in one voxel, but cover much of a network, bias its scale the most, and smoothing
    reveals them. In the methods, `level` is 0 for no smoothing and counts the `smoothers` from 1, and `term` is an
    index into `terms`.

    `unmixed` (subjects, voxels) holds the subjects' maps, and `population` (voxels,) is the population map.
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
        scale_weights = self.heights * instruments_for(population[None])[0]
        self.scale_weights = scale_weights / max(scale_weights.sum(), np.finfo(np.float32).tiny)
        """Each voxel's weight (voxels,) in the estimate of the network's scale. The weights add up to 1."""
        estimates = regression.fit(unmixed)
        self.effect_sizes = (estimates.effects / np.sqrt(estimates.variance)).astype(unmixed.dtype)
        self.effects = [
            regression.standardised(estimates.effects, term).astype(unmixed.dtype) for term in terms
        ]
        smoothed_estimates = map(regression.fit, _pooled(unmixed, smoothers))
        self._noises = [
            [regression.mean_noise(at_level, term) for term in terms]
            for at_level in chain([estimates], smoothed_estimates)
        ]
        """The error variances, indexed by smoothing level and then by term."""

    def covariates(self, term: int) -> NDArray:
        """Return a term's covariates (subjects, columns), coded to match its standardised effects."""
        return self.regression.standardised_covariates(self._terms[term])

    def effects_on(self, values: NDArray, term: int) -> tuple[NDArray, float]:
        """Regress any `values` (subjects,) on the design. Return a term's standardised effects and their variance."""
        estimates = self.regression.fit(values[:, None])
        effects = self.regression.standardised(estimates.effects, self._terms[term])
        return effects[:, 0], float(self.regression.mean_noise(estimates, self._terms[term]).variance[0])

    def pooled_z(self, term: int) -> tuple[NDArray, NDArray]:
        """Return a term's effects (columns, voxels) and the population map (voxels,), in units of standard error.

        Both are first smoothed with the narrowest smoother, if there is one.
        """
        level = min(1, len(self._smoothers) - 1)
        pool = self._smoothers[level]
        standard_error = np.sqrt(self._noises[level][term].variance)
        return pool(self.effects[term]) / standard_error, pool(self.heights[None])[0] / standard_error

    def f(self, term: int, effects: NDArray, level: int) -> NDArray:
        """Return the F map (voxels,) of a term's standardised `effects` (columns, voxels) at a smoothing `level`."""
        return self._noises[level][term].f(self._smoothers[level](effects))

    def inflation(self, term: int, f: NDArray, level: int = 0) -> float:
        """Return the median of a term's F map outside the network, as a multiple of the median that chance gives."""
        by_chance = special.fdtri(len(self._terms[term]), self._noises[level][term].dof, 0.5)
        return float(np.median(f[~self.in_network]) / by_chance)

    def local_part(self, term: int, effects: NDArray) -> NDArray:
        """Return the part of a term's standardised `effects` (columns, voxels) that stands out in its map.

        Each voxel is weighted by its probability of an effect, before or after smoothing. A real covariate often has a
        faint effect everywhere, which hardly leaks into a time course, so F is first divided by its `inflation`. The
        result is (p, voxels), in the units of the design's columns, and is zero for the other terms.
        """
        probabilities = []
        for level in range(min(2, len(self._smoothers))):
            f = self.f(term, effects, level)
            f /= max(self.inflation(term, f, level), 1)
            probabilities.append(spike_and_slab(f, len(effects), self._noises[level][term].dof)[0])
        rows = self.regression.rows(self._terms[term])
        return rows.T @ self.regression.cholesky_factor(rows) @ (np.max(probabilities, axis=0) * effects)

    def _discoveries(
        self, term: int, effects: NDArray, level: int, rate: float, rate_within: float = REGION_FDR
    ) -> NDArray:
        """Mark the voxels that pass FDR `rate` among all voxels, or `rate_within` among the network's voxels."""
        f = self.f(term, effects, level)
        dof = self._noises[level][term].dof
        found = f >= critical_f(f, len(effects), dof, rate)
        if level < 2:  # after the widest smoothing, a network has too few independent values
            found |= self.in_network & (f >= critical_f(f[self.in_network], len(effects), dof, rate_within))
        return found

    def is_detected(self, term: int) -> bool:
        """Return whether the term has a significant voxel in this network, at any level of smoothing."""
        for level in range(len(self._smoothers)):
            rate = SMOOTHED_DETECTION_FDR if level else DETECTION_FDR
            if self._discoveries(term, self.effects[term], level, rate).any():
                return True
        return False

    def is_beyond_doubt(self, term: int) -> bool:
        """Return whether the term has a voxel that is significant even at a false discovery rate of 0.002."""
        levels = range(len(self._smoothers))
        return any(
            self._discoveries(term, self.effects[term], n, CERTAIN_FDR, CERTAIN_FDR).any() for n in levels
        )

    def candidate_regions(self, term: int, effects: NDArray) -> list[NDArray]:
        """Return ever wider masks (voxels,) of the region in which a term may have an effect.

        The first masks add the significant voxels at each level of smoothing. The next adds neighbouring voxels with a
        weaker effect, and the last is dilated. Voxels that are already found are set to zero before the next smoothing,
        so that a strong effect does not spill over into its neighbours.
        """
        found = np.zeros(effects.shape[1], bool)
        regions = []
        for level in range(len(self._smoothers)):
            found = found | self._discoveries(term, effects * ~found, level, REGION_FDR)
            regions.append(found)
        if len(self._smoothers) == 1:
            return regions

        def nearby(voxels: NDArray) -> NDArray:
            return self._smoothers[1](voxels[None].astype(effects.dtype))[0]

        fringe_f = special.fdtri(len(effects), self._noises[0][term].dof, 1 - _FRINGE_P)
        fringe = self.f(term, effects, 0) > fringe_f
        for _ in range(2):
            found = found | (fringe & (nearby(found) > 0.5))
        # With visits or families, effect regions are not dilated. Such designs have several precise tests, and their
        # dilated regions together would leave so few voxels that the choice of those would decide the scale.
        if isinstance(self.regression, BlockRegression):
            return [*regions, found]
        dilated = nearby(found) > _DILATION_FRACTION * nearby(np.ones_like(found))
        return [*regions, found, found | dilated]
