"""Permutation tests of a weighted regression, for one network and one hypothesis."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.errors import InputError
from hcica_nipype.stats.clusters import Enhancement

BATCH = 12
"""Permutations that share one pass over the residuals."""

_WIDTH = 128  # voxels in a block
_STREAM = 0x7065726D  # keeps these draws apart from others with the same seed
_VANISHED = 1e-8  # what is left of a column that a permutation turns into one of the reduced model's
_TIE = 1e-6  # relative. A permutation that leaves the design as it is must count, however it was rounded.


def draw_permutations(n_subjects: int, seed: int, numbers: Iterable[int]) -> NDArray:
    """(len(numbers), subjects). Each depends on the seed and on its own number alone."""
    return np.array([np.random.default_rng([seed, _STREAM, n]).permutation(n_subjects) for n in numbers])


def draw_signs(n_blocks: int, seed: int, numbers: Iterable[int]) -> NDArray:
    """(len(numbers), blocks) of 1 and -1. Each row depends on the seed and on its own number alone."""
    return np.array([np.random.default_rng([seed, _STREAM, n]).choice([1, -1], n_blocks) for n in numbers])


def corrected_p(observed: NDArray, maxima: NDArray) -> NDArray:
    """(1 + the number of null `maxima` (n,) that reach each `observed` value) / (1 + n)."""
    below = np.searchsorted(np.sort(maxima), observed * (1 - _TIE))
    return (1 + len(maxima) - below) / (1 + len(maxima))


def _basis(centred: NDArray, roots: NDArray, hypothesis: NDArray) -> NDArray:
    """Orthonormal (subjects, p + 1): the whitened reduced model, then what the `hypothesis` (k, p) adds."""
    design = roots * np.column_stack([np.ones(len(centred)), centred])
    size = np.linalg.norm(design, axis=0)
    basis, triangle = np.linalg.qr(design / size)
    # The estimates of the hypothesis are tested' basis' y.
    tested = np.linalg.solve(triangle.T, (np.pad(hypothesis, ((0, 0), (1, 0))) / size).T)
    rotation, scale = np.linalg.qr(tested, mode="complete")
    rotation[:, 0] *= np.sign(scale[0, 0])
    return basis @ rotation[:, ::-1]


def check_finite(residuals: NDArray) -> None:
    if not np.isfinite(residuals.sum(dtype=np.float64)):
        raise InputError("The subjects' maps or weights hold NaN or infinity. Fit the model again.")


class ResamplingTest(ABC):
    """Maps of a statistic under rearrangements of the data that the null hypothesis allows, and their maxima."""

    _enhancement: Enhancement | None

    @abstractmethod
    def draw(self, seed: int, numbers: Iterable[int]) -> NDArray:
        """The rearrangements with these `numbers`."""

    @abstractmethod
    def heights(self, draws: NDArray) -> NDArray:
        """(len(draws), voxels) t, or the root of F."""

    @abstractmethod
    def _observed_heights(self) -> NDArray: ...

    def scores(self, heights: NDArray) -> list[NDArray]:
        """|height| and, with an enhancement, its TFCE."""
        return [np.abs(heights)] + ([] if self._enhancement is None else [self._enhancement(heights)])

    def observed(self) -> NDArray:
        """(kinds, voxels) the data's own |height| and, with an enhancement, its TFCE."""
        return np.array(self.scores(self._observed_heights()), np.float64)

    def maxima(self, draws: NDArray, threads: int = 1) -> NDArray:
        """(kinds, n) the largest of each score in each of the `draws`."""

        def of_batch(first: int) -> list[list[float]]:
            batch = self.heights(draws[first : first + BATCH])
            return [[scores.max() for scores in self.scores(heights)] for heights in batch]

        with ThreadPoolExecutor(threads) as pool:
            batches = list(pool.map(of_batch, range(0, len(draws), BATCH)))
        return np.concatenate(batches, dtype=np.float64).T


class PermutationTest(ResamplingTest):
    """Permutes what the hypothesis adds to the whitened design (the Smith method in Winkler et al. 2014).

    The permuted columns are made orthogonal to the rest of the design again, so with Gaussian errors every
    permuted map has exactly the null distribution of the observed one. Permuted residuals (Freedman-Lane)
    do not, and with unequal weights in a small study their maxima are too low.

    Parameters
    ----------
    maps, centred, weights
        (subjects, voxels), (subjects, p) and (subjects,).
    hypothesis
        A contrast (p,) for a two-sided t test, or several (k, p) for an F test.
    enhancement
        A space's. Without it there is no TFCE.
    """

    def __init__(
        self,
        maps: NDArray,
        centred: NDArray,
        weights: NDArray,
        hypothesis: NDArray,
        enhancement: Enhancement | None,
    ) -> None:
        n_subjects, self._n_voxels = maps.shape
        self._signed = hypothesis.ndim == 1
        self._enhancement = enhancement
        roots = np.sqrt(weights, dtype=np.float64)[:, None]
        rows = np.atleast_2d(hypothesis)
        basis = _basis(centred, roots, rows)
        reduced = basis[:, : -len(rows)]
        self._reduced = reduced
        self._tested = basis[:, -len(rows) :]
        self._dof = n_subjects - basis.shape[1]
        self._residuals = np.zeros((-(-self._n_voxels // _WIDTH), n_subjects, _WIDTH), np.float32)
        maps = np.asarray(maps)
        for block, first in zip(self._residuals, range(0, self._n_voxels, _WIDTH), strict=True):
            scaled = roots * maps[:, first : first + _WIDTH]
            block[:, : scaled.shape[1]] = scaled - reduced @ (reduced.T @ scaled)
        check_finite(self._residuals)

    def draw(self, seed: int, numbers: Iterable[int]) -> NDArray:
        return draw_permutations(len(self._tested), seed, numbers)

    def _observed_heights(self) -> NDArray:
        return self.heights(np.arange(len(self._tested))[None])[0]

    def heights(self, draws: NDArray) -> NDArray:
        """(n, voxels) t, or the root of F, when subject i takes the tested columns of ``draws[:, i]``."""
        from hcica_nipype.kernels.permuting import permuted_heights

        moved = self._tested[draws]
        moved -= self._reduced @ (self._reduced.T @ moved)
        left, sizes, right = np.linalg.svd(moved, full_matrices=False)
        left *= sizes[:, None] > _VANISHED
        bases = np.ascontiguousarray((left @ right).mT)
        out = np.empty((len(bases), len(self._residuals) * _WIDTH), np.float32)
        permuted_heights(self._residuals, bases, self._dof, self._signed, out)
        return out[:, : self._n_voxels]
