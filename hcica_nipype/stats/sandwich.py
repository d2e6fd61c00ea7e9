"""Fit regressions to dependent scans, such as repeated visits or family members, with cluster-robust variances.

A unit is one row of the design: a subject, or a subject's visit. A block is a set of units that may be correlated,
and different blocks are independent.

The data are whitened by a working (assumed) covariance, which makes the estimates efficient if it is right. Their
variance comes from the bias-reduced sandwich estimator (CR2; Bell and McCaffrey 2002), which stays valid if it is
wrong. The degrees of freedom are Satterthwaite's or, for several contrasts, those of the approximate Hotelling test
(HTZ; Pustejovsky and Tipton 2018). Both depend only on the design and the working covariance.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.stats.noise import LEAST_VARIANCE, Noise
from hcica_nipype.stats.regression import Estimates, Regression, voxel_spans

_NULL = 1e-9  # a smaller value of 1 − leverage counts as zero: the design fits those data exactly
_LEAST_DOF = 0.1  # lower limit of the degrees of freedom, at which any p is near 1


@dataclass(frozen=True)
class Covariance:
    """Hold the working (assumed) covariance between the rows of the design, which are subjects or visits.

    It is the same in all voxels, apart from a scale factor for each voxel.
    """

    weights: NDArray
    """Each subject's or visit's weight: one over the part of its variance that it shares with no other."""
    shared: NDArray
    """The variance (groupings, observations) that each observation shares with its subject or family."""

    @classmethod
    def independent(cls, weights: NDArray) -> "Covariance":
        """Return the covariance of independent subjects whose inverse variances are `weights`."""
        return cls(weights, np.empty((0, len(weights))))


def _inverse_roots(blocks: NDArray, matrices: Callable[[NDArray], NDArray], null: float = 0.0) -> Any:
    """Build a sparse block-diagonal matrix (units, units) from the inverse square root of each block's matrix.

    A unit is a subject or visit, and `blocks` (units,) gives each unit's independent subject or family (block).
    `matrices` takes the unit indices (n, m) of n blocks of size m, and returns their symmetric matrices (n, m, m).
    Eigenvalues up to `null` are left out, as in a pseudo-inverse.
    """
    from scipy.sparse import coo_array  # slow to import

    order = np.argsort(blocks, kind="stable")
    sizes = np.bincount(blocks)[blocks[order]]
    entries = []
    # Blocks of one size are decomposed in one call, which is much faster than a loop over blocks.
    for size in np.unique(sizes):
        members = order[sizes == size].reshape(-1, size)
        values, vectors = np.linalg.eigh(matrices(members))
        scales = np.where(values > null, values, np.inf) ** -0.5
        roots = vectors * scales[:, None] @ vectors.mT
        entries.append(
            [array.ravel() for array in np.broadcast_arrays(roots, members[..., None], members[:, None])]
        )
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    return coo_array((values, (rows, columns)), shape=(len(blocks),) * 2).tocsr()


class Sandwich:
    """Compute the cluster-robust (CR2 sandwich) variance of k contrasts, and its degrees of freedom.

    A block is a set of dependent scans. Its *score* (k,) is its contribution to the error of the contrasts'
    standardised effects. The sandwich variance is the sum over blocks of score × score'.

    `adjusted` (units, k) is the contrasts' orthonormal basis, multiplied within each block by (I − H)^(-1/2), where
    H is the hat matrix. A score is the product of the block's rows of `adjusted` with its residuals. `basis` is the
    orthonormal basis of the whitened design, and `blocks` (units,) gives each unit's block.
    """

    def __init__(self, adjusted: NDArray, basis: NDArray, blocks: NDArray) -> None:
        from scipy.sparse import coo_array

        n_units, self.k = adjusted.shape
        self.n_blocks = int(blocks.max()) + 1
        rows = blocks[:, None] * self.k + np.arange(self.k)
        columns = np.repeat(np.arange(n_units), self.k)
        shape = self.n_blocks * self.k, n_units
        self._to_scores = coo_array((adjusted.ravel(), (rows.ravel(), columns)), shape=shape).tocsr()
        # Residuals are correlated even if the errors are independent, because all blocks share one fitted design.
        # leak (blocks, k, p + 1) measures this: the scores of two blocks g and h have the covariance
        # −leak[g] leak[h]'. The covariance of block g's score with itself is _block_covariance[g].
        self.leak = self.scores(basis)
        self._leak_squared = self.leak @ self.leak.mT
        self._block_covariance = self.scores(adjusted) - self._leak_squared
        self.expected = self._block_covariance.sum(axis=0)
        """The sandwich's expected value (k, k) is the identity, unless one subject or family determines a contrast."""

    def scores(self, residuals: NDArray) -> NDArray:
        """Return each subject's or family's contribution (blocks, k, voxels) to the error of the k tested effects.

        `residuals` (subjects or visits, voxels) must be whitened.
        """
        return (self._to_scores @ residuals).reshape(self.n_blocks, self.k, -1)

    @property
    def is_unbiased(self) -> bool:
        """Tell whether the sandwich is unbiased, which fails if one subject or family determines a contrast."""
        return bool(np.linalg.eigvalsh(self.expected)[0] > 1 - 1e-6)

    @cached_property
    def wishart_dof(self) -> float:
        """Return the degrees of freedom of the Wishart distribution that approximates the sandwich variance.

        They match its mean and total variance: dof = k (k + 1) / (sum of the variances of its k × k entries). This
        assumes that the sandwich is unbiased.
        """

        def within_blocks(matrices: NDArray) -> float:
            return float((matrices * matrices.mT).sum() + np.square(np.einsum("gss->g", matrices)).sum())

        products = np.tensordot(self.leak, self.leak, axes=(0, 0))
        all_pairs = (products * products.transpose(2, 1, 0, 3)).sum() + np.square(products).sum()
        # The sum over all pairs of blocks is wrong where a block is paired with itself, so those terms are
        # replaced.
        variance = all_pairs - within_blocks(self._leak_squared) + within_blocks(self._block_covariance)
        return float(self.k * (self.k + 1) / variance)

    @property
    def dof(self) -> float:
        """Return the degrees of freedom of the cluster-robust t test, or of the F test's denominator."""
        return max(self.wishart_dof - self.k + 1, _LEAST_DOF)

    @property
    def hotelling_factor(self) -> float:
        """Return the factor on the sandwich variance that converts Hotelling's T² / k to an F statistic."""
        return self.wishart_dof / self.dof if self.k > 1 else 1.0

    def spectrum(self, direction: NDArray) -> NDArray:
        """Return the weights, one per subject or family, that describe a sandwich variance's sampling distribution.

        If the whitened errors are independent with variance 1, the estimated variance of the combination
        `direction` (k,) of the effects is a sum of squared standard normal variables with these weights.
        """
        leak = direction @ self.leak
        covariance = -leak @ leak.T
        np.fill_diagonal(covariance, direction @ self._block_covariance @ direction)
        return self.hotelling_factor * np.maximum(np.linalg.eigvalsh(covariance), 0)

    @property
    def trace_dof(self) -> float:
        """Return Satterthwaite's degrees of freedom for the sum of the k effects' sandwich variances."""
        all_pairs = np.square(np.einsum("gsa,gsb->ab", self.leak, self.leak)).sum()
        variance = all_pairs - np.square(self._leak_squared).sum() + np.square(self._block_covariance).sum()
        return float(np.trace(self.expected) ** 2 / variance)


class BlockRegression(Regression):
    """Fit a regression to dependent scans by generalised least squares, and test it with sandwich variances.

    `centred` (units, p) holds the mean-centred covariates. `groups` (groupings, units) gives each unit's group,
    counted from 0, in each grouping. The groupings are nested from narrow to wide, such as subjects and then
    families, and the groups of the last are the independent blocks. `covariance` is the working covariance.
    """

    def __init__(self, centred: NDArray, groups: NDArray, covariance: Covariance) -> None:
        self.blocks = groups[-1]

        def working(members: NDArray) -> NDArray:
            """Return the working covariances (n, m, m) of n subjects or families, given their rows' indices (n, m)."""
            matrices = np.eye(members.shape[1]) / covariance.weights[members, None]
            for group, shared in zip(groups[:, members], covariance.shared[:, members], strict=True):
                matrices += (group[..., None] == group[:, None]) * shared[..., None]
            return matrices

        self._whitener = _inverse_roots(self.blocks, working)
        super().__init__(centred)

    def whiten(self, maps: NDArray) -> NDArray:
        """Decorrelate `maps` (subjects or visits, voxels) by the working covariance's inverse square root."""
        return self._whitener @ np.asarray(maps, np.float64)

    @property
    def effective_count(self) -> float:
        return float(1 / np.square(self.to_coefficients[0]).sum())

    @cached_property
    def _adjustment(self) -> Any:
        """Return the CR2 correction: a sparse matrix that holds (I − H)^(-1/2) for each subject or family.

        H is the hat matrix. Residuals are smaller than the true errors, and this restores their variance.
        """

        def residual_maker(members: NDArray) -> NDArray:
            return np.eye(members.shape[1]) - self.basis[members] @ self.basis[members].mT

        return _inverse_roots(self.blocks, residual_maker, _NULL)

    def sandwich(self, contrasts: NDArray) -> Sandwich:
        """Return the cluster-robust variance estimator for `contrasts` (k, p)."""
        return Sandwich(self._adjustment @ self.tested_basis(contrasts), self.basis, self.blocks)

    def _summed(self, sandwich: Sandwich, maps: NDArray, subscripts: str) -> NDArray:
        """Sum the products of each subject's or family's score with itself, giving each voxel's sandwich variance.

        `subscripts` tells `numpy.einsum` whether to return the whole covariance (k, k, voxels) or its trace
        (voxels,).
        """
        scores = (sandwich.scores(self.residuals(maps[:, span])) for span in voxel_spans(maps))
        return np.concatenate([np.einsum(subscripts, chunk, chunk) for chunk in scores], axis=-1)

    def dof_of(self, contrasts: NDArray) -> float:
        return self.sandwich(contrasts).dof

    def noise(self, estimates: Estimates, contrasts: NDArray) -> Noise:
        """Return the cluster-robust covariance of the standardised `contrasts` (k, p) in each voxel, for their test."""
        sandwich = self.sandwich(contrasts)
        covariance = sandwich.hotelling_factor * self._summed(sandwich, estimates.maps, "gsv,gtv->stv")
        variance = np.maximum(np.trace(covariance) / sandwich.k, LEAST_VARIANCE)
        return Noise(variance, sandwich.dof, covariance if sandwich.k > 1 else None, sandwich.spectrum)

    def mean_noise(self, estimates: Estimates, columns: Sequence[int]) -> Noise:
        """Return the cluster-robust variance in each voxel, averaged over the `columns` of one term of the design."""
        sandwich = self.sandwich(self.rows(columns))
        expected = np.trace(sandwich.expected)
        if expected < _NULL:
            # Single blocks determine the whole term, so the sandwich is zero. Rely on the working covariance.
            return super().mean_noise(estimates, columns)
        variance = self._summed(sandwich, estimates.maps, "gsv,gsv->v") / expected
        return Noise(np.maximum(variance, LEAST_VARIANCE), sandwich.trace_dof)
