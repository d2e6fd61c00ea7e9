"""Regression of units that depend on each other within blocks: a subject's visits, or a family's members.

The data are whitened by a working covariance, which makes the estimates efficient where it is right. Their
variance comes from the bias-reduced sandwich (CR2; Bell and McCaffrey 2002), which holds where it is wrong.
The degrees of freedom are Satterthwaite's and, for several contrasts, those of the approximate Hotelling test
(HTZ; Pustejovsky and Tipton 2018). Both depend on the design and the working covariance alone.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.stats.noise import LEAST_VARIANCE, Noise
from hcica_nipype.stats.regression import Estimates, Regression, voxel_spans

_NULL = 1e-9  # of one less a leverage: the design fits that direction of a block exactly
_LEAST_DOF = 0.1  # a test with fewer has p near 1


@dataclass(frozen=True)
class Covariance:
    """The working covariance of the units, up to a factor that each voxel has of its own."""

    weights: NDArray
    """(units,) one over the variance that a unit shares with no other."""
    shared: NDArray
    """(groupings, units) the variance that a unit shares with the others of its group, in each grouping."""

    @classmethod
    def independent(cls, weights: NDArray) -> "Covariance":
        return cls(weights, np.empty((0, len(weights))))


def _inverse_roots(blocks: NDArray, matrices: Callable[[NDArray], NDArray], null: float = 0.0) -> Any:
    """Sparse (units, units): each block's symmetric inverse root, without the eigenvalues up to `null`.

    `matrices` takes the members (n, m) of n blocks of one size, and gives their matrices (n, m, m).
    """
    from scipy.sparse import coo_array  # slow to import

    order = np.argsort(blocks, kind="stable")
    sizes = np.bincount(blocks)[blocks[order]]
    entries = []
    for size in np.unique(sizes):
        members = order[sizes == size].reshape(-1, size)
        values, vectors = np.linalg.eigh(matrices(members))
        scales = np.where(values > null, values, np.inf) ** -0.5
        roots = vectors * scales[:, None] @ vectors.mT
        entries.append(
            [one.ravel() for one in np.broadcast_arrays(roots, members[..., None], members[:, None])]
        )
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    return coo_array((values, (rows, columns)), shape=(len(blocks),) * 2).tocsr()


class Sandwich:
    """For k contrasts. A block's *score* is its share (k,) of their standardised effects' error.

    `adjusted` (units, k) is the contrasts' orthonormal basis times each block's inverse root of I − H, so a
    score is the block's rows of it times its residuals. `basis` is that of the whitened design.
    """

    def __init__(self, adjusted: NDArray, basis: NDArray, blocks: NDArray) -> None:
        from scipy.sparse import coo_array

        n_units, self.k = adjusted.shape
        self.n_blocks = int(blocks.max()) + 1
        rows = blocks[:, None] * self.k + np.arange(self.k)
        columns = np.repeat(np.arange(n_units), self.k)
        shape = self.n_blocks * self.k, n_units
        self._to_scores = coo_array((adjusted.ravel(), (rows.ravel(), columns)), shape=shape).tocsr()
        # With white errors, the covariance of the scores of blocks g and h is -leak_g leak_h', and own_g if g is h.
        self.leak = self.scores(basis)
        self._own_leak = self.leak @ self.leak.mT
        self._own = self.scores(adjusted) - self._own_leak
        self.expected = self._own.sum(axis=0)
        """(k, k) the sandwich's mean: the identity, unless one block alone decides some contrast."""

    def scores(self, residuals: NDArray) -> NDArray:
        """(blocks, k, voxels) of whitened `residuals` (units, voxels)."""
        return (self._to_scores @ residuals).reshape(self.n_blocks, self.k, -1)

    @property
    def is_unbiased(self) -> bool:
        return bool(np.linalg.eigvalsh(self.expected)[0] > 1 - 1e-6)

    @cached_property
    def wishart_dof(self) -> float:
        """Of the Wishart distribution with an unbiased sandwich's mean and total variance."""

        def within_blocks(matrices: NDArray) -> float:
            return float((matrices * matrices.mT).sum() + np.square(np.einsum("gss->g", matrices)).sum())

        products = np.tensordot(self.leak, self.leak, axes=(0, 0))
        all_pairs = (products * products.transpose(2, 1, 0, 3)).sum() + np.square(products).sum()
        variance = all_pairs - within_blocks(self._own_leak) + within_blocks(self._own)
        return float(self.k * (self.k + 1) / variance)

    @property
    def dof(self) -> float:
        """Of the t test, or of the F test's denominator."""
        return max(self.wishart_dof - self.k + 1, _LEAST_DOF)

    @property
    def hotelling_factor(self) -> float:
        """What the sandwich is multiplied by for an F statistic."""
        return self.wishart_dof / self.dof if self.k > 1 else 1.0

    def spectrum(self, direction: NDArray) -> NDArray:
        """With white errors, the variance along a `direction` (k,) is a sum of squared normals with these weights."""
        leak = direction @ self.leak
        covariance = -leak @ leak.T
        np.fill_diagonal(covariance, direction @ self._own @ direction)
        return self.hotelling_factor * np.maximum(np.linalg.eigvalsh(covariance), 0)

    @property
    def trace_dof(self) -> float:
        """Satterthwaite's, of the sandwich's trace."""
        all_pairs = np.square(np.einsum("gsa,gsb->ab", self.leak, self.leak)).sum()
        variance = all_pairs - np.square(self._own_leak).sum() + np.square(self._own).sum()
        return float(np.trace(self.expected) ** 2 / variance)


class BlockRegression(Regression):
    """`groups` (groupings, units) numbers each unit's group from 0. They are nested, and the last are the blocks."""

    def __init__(self, centred: NDArray, groups: NDArray, covariance: Covariance) -> None:
        self.blocks = groups[-1]

        def working(members: NDArray) -> NDArray:
            matrices = np.eye(members.shape[1]) / covariance.weights[members, None]
            for group, shared in zip(groups[:, members], covariance.shared[:, members], strict=True):
                matrices += (group[..., None] == group[:, None]) * shared[..., None]
            return matrices

        self._whitener = _inverse_roots(self.blocks, working)
        super().__init__(centred)

    def whiten(self, maps: NDArray) -> NDArray:
        return self._whitener @ np.asarray(maps, np.float64)

    @property
    def effective_count(self) -> float:
        return float(1 / np.square(self.to_coefficients[0]).sum())

    @cached_property
    def _adjustment(self) -> Any:
        """Sparse (units, units): it gives each block's residuals the variance of their errors."""

        def residual_maker(members: NDArray) -> NDArray:
            return np.eye(members.shape[1]) - self.basis[members] @ self.basis[members].mT

        return _inverse_roots(self.blocks, residual_maker, _NULL)

    def sandwich(self, contrasts: NDArray) -> Sandwich:
        return Sandwich(self._adjustment @ self.tested_basis(contrasts), self.basis, self.blocks)

    def _summed(self, sandwich: Sandwich, maps: NDArray, subscripts: str) -> NDArray:
        """Products of the blocks' scores, summed as `numpy.einsum` is told."""
        scores = (sandwich.scores(self.residuals(maps[:, span])) for span in voxel_spans(maps))
        return np.concatenate([np.einsum(subscripts, own, own) for own in scores], axis=-1)

    def dof_of(self, contrasts: NDArray) -> float:
        return self.sandwich(contrasts).dof

    def noise(self, estimates: Estimates, contrasts: NDArray) -> Noise:
        sandwich = self.sandwich(contrasts)
        covariance = sandwich.hotelling_factor * self._summed(sandwich, estimates.maps, "gsv,gtv->stv")
        variance = np.maximum(np.trace(covariance) / sandwich.k, LEAST_VARIANCE)
        return Noise(variance, sandwich.dof, covariance if sandwich.k > 1 else None, sandwich.spectrum)

    def mean_noise(self, estimates: Estimates, columns: Sequence[int]) -> Noise:
        sandwich = self.sandwich(self.rows(columns))
        expected = np.trace(sandwich.expected)
        if (
            expected < _NULL
        ):  # single blocks decide the whole term, so only the working covariance can judge it
            return super().mean_noise(estimates, columns)
        variance = self._summed(sandwich, estimates.maps, "gsv,gsv->v") / expected
        return Noise(np.maximum(variance, LEAST_VARIANCE), sandwich.trace_dof)
