"""Unmix a network again, so that only voxels without a covariate effect set each subject's scale and rotation."""

from functools import partial

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.kernels.parallel import on_spare_threads
from hcica_nipype.model.layout.chunks import CHUNK, slabs, to_chunks
from hcica_nipype.model.layout.passes import covariance_with
from hcica_nipype.model.sparse.alignment import diagonal_loading
from hcica_nipype.model.sparse.support import Support
from hcica_nipype.model.stack import Stack

_VOXELS_AT_A_TIME = 8 * CHUNK
_SUBJECTS_AT_A_TIME = 8


def _sums_over(stack: Stack, voxels: NDArray, maps: NDArray) -> tuple[NDArray, NDArray]:
    """Sum the products of each subject's data with themselves and with `maps`, over the marked `voxels` only.

    The results are (subjects, dimensions, dimensions) and (subjects, dimensions, len(maps)).
    """
    k = stack.n_dimensions
    squares = np.zeros((stack.n_subjects, k, k))
    products = np.zeros((stack.n_subjects, k, len(maps)))
    marked = to_chunks(voxels)

    def add(slab: NDArray, chunk: NDArray, lane: NDArray, values: NDArray, first: int) -> None:
        subjects = slice(first, first + _SUBJECTS_AT_A_TIME)
        data = slab[chunk, subjects, :k, lane].swapaxes(0, 1)
        squares[subjects] += data.mT @ data
        products[subjects] += data.mT @ values

    groups = range(0, stack.n_subjects, _SUBJECTS_AT_A_TIME)
    for span, slab in slabs(stack.data):
        chunks, lanes = np.nonzero(marked[span])
        for first in range(0, len(chunks), _VOXELS_AT_A_TIME):
            chunk = chunks[first : first + _VOXELS_AT_A_TIME]
            lane = lanes[first : first + _VOXELS_AT_A_TIME]
            values = maps[:, (span.start + chunk) * CHUNK + lane].T
            on_spare_threads(partial(add, slab, chunk, lane, values), groups)
    return squares, products


class Refit:
    """This class computes a new unmixing for a network, leaving out the voxels in which covariates have an effect.

    `maps` holds the population maps and `instruments` the result of `instruments_for`. Both are (q, voxels).
    """

    def __init__(self, stack: Stack, maps: NDArray, instruments: NDArray) -> None:
        self._stack = stack
        self._maps = maps
        self._instruments = instruments
        self._cross_instruments = covariance_with(stack, to_chunks(instruments), stack.n_dimensions)[0]

    def unmixing_without(self, network: int, support: Support, first: NDArray) -> tuple[NDArray, NDArray]:
        """Return each subject's unmixing weights (subjects, dimensions) and offset (subjects,) for one network.

        Let Z be a subject's whitened data, P the network's population map and T the instruments. Over the voxels that
        `support` does not exclude, the weights w change the map of the `first` stage's weights as little as possible,
        under the constraint Cov(w'Z, T) = Cov(P + the subject's effects in those voxels, T). Bringing the map near to P
        instead would shrink all of it but the peaks, and more so in a noisier subject.

        The sums over all voxels are already known, so only the excluded voxels are read, and their sums are subtracted.
        """
        stack = self._stack
        excluded = support.excluded
        identity = np.eye(stack.n_dimensions)
        n_kept = stack.n_voxels - np.count_nonzero(excluded)

        # Moments over the kept voxels. The columns are P, then T; over all voxels the data are white and centred.
        columns = np.vstack([self._maps[network], self._instruments])
        kept_columns = columns[:, ~excluded]
        column_means = kept_columns.mean(axis=1, dtype=np.float64)
        kept_instruments = kept_columns[1:] - column_means[1:, None]
        kept_effects = support.effects[:, ~excluded]
        of_population = kept_columns[0] @ kept_instruments.T / n_kept
        of_effects = kept_effects @ kept_instruments.T / n_kept
        target_covariances = of_population + support.covariates @ of_effects
        target_means = column_means[0] + support.covariates @ kept_effects.mean(axis=1)
        squares, products = _sums_over(stack, excluded, np.vstack([columns[1:], np.ones_like(columns[0])]))
        data_means = -products[..., -1:] / n_kept
        covariance = (stack.n_voxels * identity - squares) / n_kept - data_means * data_means.mT
        covariance += diagonal_loading(stack)[..., None] * identity
        cross = (stack.n_voxels * self._cross_instruments - products[..., :-1]) / n_kept
        cross -= data_means * column_means[1:]

        # Take the step that meets the constraints with the least squared change in the map.
        directions = np.linalg.solve(covariance, cross)
        step = np.linalg.solve(
            cross.mT @ directions, target_covariances[..., None] - cross.mT @ first[..., None]
        )
        rows = first + (directions @ step)[..., 0]
        return rows, target_means - (rows * data_means[..., 0]).sum(axis=1)
