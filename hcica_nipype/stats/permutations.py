"""Run permutation tests that control the family-wise error rate, for one network and one hypothesis at a time."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.errors import InputError
from hcica_nipype.stats.clusters import Enhancement
from hcica_nipype.stats.regression import Regression

BATCH = 12
"""This many permutations are computed together, in one pass over the residuals."""

_WIDTH = 128  # voxels that the compiled kernel processes at a time
_STREAM = 0x7065726D  # keeps these draws apart from others with the same seed
_VANISHED = 1e-8  # a permuted column with a smaller norm outside the nuisance model is dropped
_TIE = 1e-6  # relative tolerance, so that a maximum equal to the observed value counts despite rounding


def draw_permutations(n_subjects: int, seed: int, numbers: Iterable[int]) -> NDArray:
    """Draw one random order of the subjects for each permutation number, as an array (len(numbers), subjects).

    Each order depends only on the seed and its number, so splitting the work among jobs does not change the result.
    """
    return np.array([np.random.default_rng([seed, _STREAM, n]).permutation(n_subjects) for n in numbers])


def draw_signs(n_blocks: int, seed: int, numbers: Iterable[int]) -> NDArray:
    """Draw a random sign, +1 or −1, for each block of dependent scans, as an array (len(numbers), blocks).

    Each row depends only on the seed and its number, so splitting the work among jobs does not change the result.
    """
    return np.array([np.random.default_rng([seed, _STREAM, n]).choice([1, -1], n_blocks) for n in numbers])


def corrected_p(observed: NDArray, maxima: NDArray) -> NDArray:
    """Return family-wise p-values of the `observed` statistics, given the largest statistic of each of n permutations.

    p = (1 + the number of maxima that are at least the observed value) / (1 + n)
    """
    below = np.searchsorted(np.sort(maxima), observed * (1 - _TIE))
    return (1 + len(maxima) - below) / (1 + len(maxima))


def check_finite(residuals: NDArray) -> None:
    """Raise an `InputError` if the residuals contain NaN or infinity."""
    if not np.isfinite(residuals.sum(dtype=np.float64)):
        raise InputError("The subjects' maps or weights hold NaN or infinity. Fit the model again.")


class ResamplingTest(ABC):
    """Recompute a statistic map under random rearrangements of the data, to get the null distribution of its maximum.

    This is the base class of the permutation test and of the wild bootstrap. A *height* is a voxel's t statistic,
    or the square root of its F statistic.
    """

    _enhancement: Enhancement | None
    _unchanged: NDArray
    """The one draw (1, n) that leaves the data as they were observed."""

    @abstractmethod
    def draw(self, seed: int, numbers: Iterable[int]) -> NDArray:
        """Return one random rearrangement of the data, a permutation or a set of signs, for each of the `numbers`."""

    @abstractmethod
    def heights(self, draws: NDArray) -> NDArray:
        """Return the statistic map of each rearrangement, (len(draws), voxels): t, or the square root of F."""

    def scores(self, heights: NDArray) -> list[NDArray]:
        """Return a list with the absolute values of a statistic map and, if TFCE is used, the map's TFCE scores."""
        scores = [np.abs(heights)]
        if self._enhancement is not None:
            scores.append(self._enhancement(heights))
        return scores

    def observed(self) -> NDArray:
        """Return the observed data's absolute statistic and, if TFCE is used, its TFCE scores: (1 or 2, voxels)."""
        return np.array(self.scores(self.heights(self._unchanged)[0]), np.float64)

    def maxima(self, draws: NDArray, threads: int = 1) -> NDArray:
        """Return the largest score over voxels for each permutation or bootstrap draw, as an array (1 or 2,
        len(draws)).

        The first row is for the absolute statistic, and the second, if there is one, for TFCE.
        """

        def batch_maxima(first: int) -> list[list[float]]:
            batch = self.heights(draws[first : first + BATCH])
            return [[scores.max() for scores in self.scores(heights)] for heights in batch]

        with ThreadPoolExecutor(threads) as pool:
            batches = list(pool.map(batch_maxima, range(0, len(draws), BATCH)))
        return np.concatenate(batches, dtype=np.float64).T


class PermutationTest(ResamplingTest):
    """Build the null distribution of a statistic map by permuting the tested covariates over subjects.

    This is the Smith method (Winkler et al. 2014). The tested columns of the weighted design are made orthogonal
    to the nuisance columns, permuted, and made orthogonal to them again. With Gaussian errors, every permuted map
    then has exactly the null distribution of the observed one. Permuting residuals (Freedman-Lane) lacks this
    property, and with unequal weights in a small study it gives maxima that are too low.

    Parameters
    ----------
    maps : (subjects, voxels) array
        The subjects' maps of one network.
    centred : (subjects, p) array
        The mean-centred covariates.
    weights : (subjects,) array
        The subjects' inverse variances.
    hypothesis : array
        One contrast (p,) for a two-sided t test, or several (k, p) for an F test.
    enhancement : Enhancement or None
        The TFCE settings, or None for no TFCE.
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
        self._unchanged = np.arange(n_subjects)[None]
        regression = Regression(centred, np.asarray(weights, np.float64))
        self._reduced = reduced = regression.nuisance_basis(np.atleast_2d(hypothesis))
        self._tested = regression.tested_basis(np.atleast_2d(hypothesis))
        self._dof = regression.dof
        # The nuisance model's residuals are stored in chunks of voxels, each contiguous in memory for the kernel.
        n_chunks = math.ceil(self._n_voxels / _WIDTH)
        self._residuals = np.zeros((n_chunks, n_subjects, _WIDTH), np.float32)
        maps = np.asarray(maps)
        for chunk, first in zip(self._residuals, range(0, self._n_voxels, _WIDTH), strict=True):
            scaled = regression.whiten(maps[:, first : first + _WIDTH])
            chunk[:, : scaled.shape[1]] = scaled - reduced @ (reduced.T @ scaled)
        check_finite(self._residuals)

    def draw(self, seed: int, numbers: Iterable[int]) -> NDArray:
        return draw_permutations(len(self._tested), seed, numbers)

    def heights(self, draws: NDArray) -> NDArray:
        """Compute the statistic map of each permutation: t for one contrast, or the square root of F for several.

        `draws` is (n, subjects). In each permutation, subject i gets the tested covariates of subject ``draws[:,
        i]``. The result is (n, voxels).
        """
        from hcica_nipype.kernels.permuting import permuted_heights

        permuted = self._tested[draws]
        permuted -= self._reduced @ (self._reduced.T @ permuted)
        # With the SVD U S V', the product U V' is the nearest matrix with orthonormal columns.
        left, singular_values, right = np.linalg.svd(permuted, full_matrices=False)
        left *= singular_values[:, None] > _VANISHED
        bases = np.ascontiguousarray((left @ right).mT)
        out = np.empty((len(bases), len(self._residuals) * _WIDTH), np.float32)
        permuted_heights(self._residuals, bases, self._dof, self._signed, out)
        return out[:, : self._n_voxels]
