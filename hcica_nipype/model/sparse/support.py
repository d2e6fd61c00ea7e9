"""Where may a covariate act on a network? Only the other voxels may set a subject's scale and rotation.

An unmixing that is fitted to all voxels takes part of a real effect for a change of scale, and shows that part,
reversed, in the rest of the network. Every subject's maps are then off by a small mix of the population
maps, so the effect maps are too. This module finds that mix from the voxels without an effect, and those
voxels from the mix, in turn. It works on effect maps alone; the subjects are then unmixed again.
"""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import special

from hcica_nipype.stats.regression import Regression, spread

Smoother = Callable[[NDArray], NDArray]
"""Pools maps (n, voxels) over neighbouring voxels."""

# False discovery rates. A few voxels set aside in vain cost little, so these are looser than a test's.
_GATE = 0.05  # among all voxels
_POOLED_GATE = 0.02
_SUSPECT = 0.1  # among the network's own voxels, which set its scale; among all, once the gate is open
_FRINGE = 0.1  # uncorrected p of voxels that join a neighbouring discovery
_MOST = 0.5  # share of all voxels that may be set aside


def critical_f(f: NDArray, columns: int, dof: int, rate: float) -> float:
    """The F from which Benjamini-Hochberg finds discoveries at this `rate`; infinite if it finds none."""
    ordered = np.sort(f)
    count = len(f)
    while count:  # the number of discoveries is the largest count that its own threshold lets through
        critical = special.fdtri(columns, dof, 1 - rate * count / len(f))
        before = count
        count = len(f) - int(np.searchsorted(ordered, critical))
        if count == before:
            return float(critical)
    return np.inf


class Evidence:
    """One network's effects, term by term, with their variance in single voxels and in pools of voxels.

    Effects that are too weak to see in a voxel but cover much of a network do the most harm to its scale,
    and those are the ones that pooling shows. `own` (voxels,) is the network's population map.
    """

    def __init__(
        self,
        unmixed: NDArray,
        own: NDArray,
        regression: Regression,
        terms: Sequence[Sequence[int]],
        smoothers: Sequence[Smoother],
    ) -> None:
        self._smoothers: list[Smoother] = [lambda maps: maps, *smoothers]
        self._own = own - np.median(own)
        self._active = self._own > np.quantile(self._own, 0.995) / 3
        self._dof = regression.dof
        estimates = regression.fit(unmixed)
        self.effect_sizes = (estimates.effects / np.sqrt(estimates.variance)).astype(own.dtype)
        self._effects = [regression.standardised(estimates.effects, term).astype(own.dtype) for term in terms]
        self._variances = [estimates.variance] + [regression.fit(one(unmixed)).variance for one in smoothers]

    def _f(self, effects: NDArray, level: int) -> NDArray:
        return (self._smoothers[level](effects) ** 2).mean(axis=0) / self._variances[level]

    def _discoveries(self, effects: NDArray, level: int, rate: float) -> NDArray:
        f = self._f(effects, level)
        found = f >= critical_f(f, len(effects), self._dof, rate)
        if level < 2:  # the widest pools are too few within a network
            found |= self._active & (f >= critical_f(f[self._active], len(effects), self._dof, _SUSPECT))
        return found

    def is_detected(self, term: int) -> bool:
        levels = range(len(self._smoothers))
        return any(
            self._discoveries(self._effects[term], n, _POOLED_GATE if n else _GATE).any() for n in levels
        )

    def _suspects(self, effects: NDArray) -> NDArray:
        """From fine to coarse. What is found is blanked, so a strong effect does not spill over its neighbours."""
        found = np.zeros(effects.shape[1], bool)
        for level in range(len(self._smoothers)):
            found |= self._discoveries(effects * ~found, level, _SUSPECT)
        if len(self._smoothers) > 1:
            fringe = self._f(effects, 0) > special.fdtri(len(effects), self._dof, 1 - _FRINGE)
            for _ in range(2):
                found |= fringe & (self._smoothers[1](found[None].astype(effects.dtype))[0] > 0.5)
        return found

    def _majority_scale(self, effects: NDArray) -> NDArray:
        """The multiple of the population map that the effects follow in most of the network."""
        level = min(1, len(self._smoothers) - 1)
        smooth = self._smoothers[level]
        deviation = np.sqrt(self._variances[level])
        values = smooth(effects) / deviation
        shape = smooth(self._own[None])[0] / deviation
        voters = np.flatnonzero(self._active & (shape > 0))
        if not len(voters):
            return np.zeros(len(effects))
        voters = voters[spread(len(voters), 2000)]
        chosen = voters[spread(len(voters), 100)]
        candidates = np.column_stack([np.zeros(len(effects)), values[:, chosen] / shape[chosen]])
        misfit = ((values[:, None, voters] - candidates[..., None] * shape[voters]) ** 2).mean(axis=0)
        return candidates[:, np.argmax(np.exp(-misfit / 4).sum(axis=1))]

    def support(self, terms: Sequence[int], population: NDArray) -> NDArray:
        """(voxels,) where one of `terms` may act. `population` is (q, voxels)."""
        regressors = np.vstack([population, np.ones_like(self._own)])
        effects = [self._effects[term] for term in terms]
        left = [one - np.outer(self._majority_scale(one), self._own).astype(one.dtype) for one in effects]
        found = np.zeros(len(self._own), bool)
        for _ in range(5):
            before = found
            found = np.logical_or.reduce([self._suspects(one) for one in left])
            if found.mean() > _MOST:  # the premise has failed: set aside the worse half only
                size = self._f(np.vstack(left), 0)
                found = size > np.quantile(size, 1 - _MOST)
            if (found == before).all():
                break
            kept = regressors * ~found
            inverse = np.linalg.pinv((kept @ kept.T).astype(np.float64), rcond=1e-6, hermitian=True)
            left = [one - ((one @ kept.T) @ inverse).astype(one.dtype) @ regressors for one in effects]
        return found
