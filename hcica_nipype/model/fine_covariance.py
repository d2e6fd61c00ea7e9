"""Summarise each subject's data by a covariance matrix that is finer than the networks' connectivity.

Age and diagnosis change how parts of networks go together, and not only whole networks. The covariance of a subject's
data in the group's leading principal components holds such changes. It does not depend on how ICA rotates those
components, and so not on the seed. It serves only the test of whether a covariate matters at all.

The finer a covariance, the more it reflects scan length and noise. So there are at most two components for each
network, they must be ones that the subjects share, and each subject's noise floor is subtracted.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.model.layout.chunks import to_chunks
from hcica_nipype.model.layout.passes import covariance_with
from hcica_nipype.model.order.sharing import inverse_root, widely_held_components
from hcica_nipype.model.stack import Stack

COMPONENTS_A_NETWORK = 2
MOST_COMPONENTS = 60
SHRINKAGE = 0.5
"""The weight of the identity in each covariance. It is the same for all, so that scan length cannot act through it."""

_SAMPLED_VOXELS = 8000  # a larger mask is sampled at between this many voxels and twice as many
_FEWEST_COMPONENTS = 3


@dataclass(frozen=True)
class FineCovariance:
    """This class holds each subject's covariance in m principal components of the group. It may be empty."""

    covariances: NDArray = field(default_factory=lambda: np.empty((0, 0, 0)))
    """The covariances (subjects or visits, m, m) of the components' time courses."""
    networks: NDArray = field(default_factory=lambda: np.empty((0, 0)))
    """The coordinates (q, m) of the population maps in the components."""

    def tangent_values(self, without: Sequence[int] = ()) -> NDArray | None:
        """Return the covariances as values (subjects, pairs of components) to test, or None if there are too few.

        The networks with the indices `without`, such as artefacts, are projected out first. Each covariance is then
        scaled, whitened by the subjects' mean and shrunk, and its matrix logarithm is taken. The diagonal is left out,
        because white noise changes mainly that.
        """
        covariances = self.covariances.astype(np.float64)
        if covariances.size and len(without):
            others = np.linalg.svd(self.networks[list(without)])[2][len(without) :]
            covariances = others @ covariances @ others.T
        size = covariances.shape[1]
        if size < _FEWEST_COMPONENTS:
            return None
        whitener = inverse_root(_with_unit_mean(covariances).mean(axis=0))
        values, vectors = np.linalg.eigh(_with_unit_mean(whitener @ covariances @ whitener))
        logarithms = vectors * np.log((1 - SHRINKAGE) * values + SHRINKAGE)[:, None] @ vectors.mT
        return logarithms[:, *np.triu_indices(size, 1)]


def _with_unit_mean(covariances: NDArray) -> NDArray:
    """Scale each of the `covariances` (subjects, m, m) to a mean variance of 1, which removes the scale of its file."""
    means = np.einsum("imm->i", covariances) / covariances.shape[1]
    return covariances / np.maximum(means, np.finfo(float).tiny)[:, None, None]


def fine_covariance(stack: Stack, population: NDArray) -> FineCovariance:
    """Compute each subject's covariance in the group's leading components. `population` is (q, voxels)."""
    q = len(population)
    k = stack.n_dimensions
    stride = max(1, stack.n_voxels // _SAMPLED_VOXELS)
    most = min(COMPONENTS_A_NETWORK * q, MOST_COMPONENTS)
    components = widely_held_components(stack, min(q, most), most, stride)
    loadings = covariance_with(stack, to_chunks(components), k, stride)[0]
    signal = np.maximum(stack.eigenvalues[:, :k] - stack.noise_floors[:, None], 0)
    covariances = (loadings * signal[..., None]).mT @ loadings
    centred = population - population.mean(axis=1, keepdims=True)
    return FineCovariance(covariances.astype(np.float32), centred @ components.T * stride / stack.n_voxels)
