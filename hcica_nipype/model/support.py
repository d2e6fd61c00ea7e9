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

from hcica_nipype.inference.regression import Regression

Smoother = Callable[[NDArray], NDArray]
"""Pools maps (n, voxels) over neighbouring voxels."""

GATE = 0.05
"""False discovery rate at which a term must show somewhere in the fit without covariates."""

_POOLED_GATE = 0.02
_SUSPECT = 0.2  # false discovery rate at which voxels are set aside: a few too many cost little
_MOST = 0.5  # of all voxels


def critical_f(f: NDArray, columns: int, dof: int, rate: float) -> float:
    """The smallest F that Benjamini-Hochberg calls a discovery at this `rate`; infinite if there is none."""
    candidates = np.sort(f[f >= special.fdtri(columns, dof, 1 - rate)])[::-1]
    ranks = np.arange(1, len(candidates) + 1)
    passed = np.flatnonzero(special.fdtrc(columns, dof, candidates) <= rate * ranks / len(f))
    return float(candidates[passed[-1]]) if len(passed) else np.inf


class Evidence:
    """One network's effects, term by term, with their variance in single voxels and in pools of voxels.

    Effects that are too weak to see in a voxel but cover much of a network do the most harm to its scale,
    and those are the ones that pooling shows.
    """

    def __init__(
        self,
        responses: NDArray,
        regression: Regression,
        terms: Sequence[Sequence[int]],
        smoothers: Sequence[Smoother],
    ) -> None:
        self.smoothers: list[Smoother] = [lambda maps: maps, *smoothers]
        self.dof = regression.dof
        estimates = regression.fit(responses)
        self.effects = [
            regression.standardised(estimates.effects, term).astype(responses.dtype) for term in terms
        ]
        self.variances = [estimates.variance] + [
            regression.fit(smooth(responses)).variance for smooth in smoothers
        ]

    def _discoveries(self, pooled: NDArray, level: int, rate: float) -> NDArray:
        f = (pooled**2).mean(axis=0) / self.variances[level]
        return f >= critical_f(f, len(pooled), self.dof, rate)

    def shows(self, term: int) -> bool:
        return any(
            self._discoveries(smooth(self.effects[term]), level, _POOLED_GATE if level else GATE).any()
            for level, smooth in enumerate(self.smoothers)
        )

    def _suspects(self, effects: NDArray) -> NDArray:
        """From fine to coarse. What is found is blanked, so a strong effect does not spill over its neighbours."""
        found = np.zeros(effects.shape[1], bool)
        for level, smooth in enumerate(self.smoothers):
            found |= self._discoveries(smooth(effects * ~found), level, _SUSPECT)
        return found

    def _majority_scale(self, effects: NDArray, own: NDArray) -> NDArray:
        """The multiple of the population map `own` that the effects follow in most of the network."""
        level = min(1, len(self.smoothers) - 1)
        smooth, deviation = self.smoothers[level], np.sqrt(self.variances[level])
        values, shape = smooth(effects) / deviation, smooth(own[None])[0] / deviation
        voters = np.flatnonzero((own > np.quantile(own, 0.995) / 3) & (shape > 0))
        if not len(voters):
            return np.zeros(len(effects))
        voters = voters[np.linspace(0, len(voters) - 1, min(len(voters), 2000)).astype(int)]
        chosen = voters[:: max(1, len(voters) // 100)]
        candidates = np.column_stack([np.zeros(len(effects)), values[:, chosen] / shape[chosen]])
        misfit = ((values[:, None, voters] - candidates[..., None] * shape[voters]) ** 2).mean(axis=0)
        return candidates[:, np.argmax(np.exp(-misfit / 4).sum(axis=1))]

    def support(self, terms: Sequence[int], population: NDArray, network: int) -> NDArray:
        """(voxels,) where one of `terms` may act. `population` is (q, voxels)."""
        own = population[network] - np.median(population[network])
        regressors = np.vstack([population, np.ones_like(own)])
        effects = [self.effects[term] for term in terms]
        left = [one - np.outer(self._majority_scale(one, own), own).astype(one.dtype) for one in effects]
        found = np.zeros(len(own), bool)
        for _ in range(8):
            before, found = found, np.logical_or.reduce([self._suspects(one) for one in left])
            if found.mean() > _MOST:  # the premise has failed: set aside the worse half only
                size = sum((one**2).sum(axis=0) for one in left) / self.variances[0]
                found = size > np.quantile(size, 1 - _MOST)
            if (found == before).all():
                break
            kept = regressors * ~found
            inverse = np.linalg.pinv((kept @ kept.T).astype(np.float64), rcond=1e-6, hermitian=True)
            left = [one - ((one @ kept.T) @ inverse).astype(one.dtype) @ regressors for one in effects]
        return found
