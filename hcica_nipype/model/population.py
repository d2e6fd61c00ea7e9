"""Estimate the population maps and covariate effects from the subjects' maps, and weight subjects and voxels."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.design.design import Design
from hcica_nipype.model.layout.chunks import release
from hcica_nipype.model.layout.passes import over_networks
from hcica_nipype.model.mixture import NoisyMaps
from hcica_nipype.model.result import Fit
from hcica_nipype.settings import FitSettings
from hcica_nipype.stats.sandwich import Covariance
from hcica_nipype.stats.working import regression_for_design, working_covariance

SAMPLED_VOXELS = 5000
"""The largest number of voxels that the test of a network's whole map uses. Larger maps are sampled."""

# This fraction of the weight in the whole-map test is spread evenly over all voxels.
_BACKGROUND_SHARE = 0.5
_PEAK_QUANTILE = 0.995
_EDGE = 1 / 3  # of a network's peak height
# A network needs this many voxels for them to get extra weight when subjects' variances are estimated.
_FEWEST_VOXELS = 50


def above(population: NDArray, fraction: float) -> NDArray:
    """Mark the voxels where a `population` map (voxels,) exceeds its median by more than a `fraction` of its peak."""
    heights = population - np.median(population)
    return heights > fraction * np.quantile(heights, _PEAK_QUANTILE)


def in_network(population: NDArray) -> NDArray:
    """Mark the voxels inside a network: those where its population map is above a third of its peak height."""
    return above(population, _EDGE)


def network_edge(maps: NDArray) -> NDArray:
    """Return the value (q, 1) above which each of the `maps` (q, voxels) is `in_network`."""
    median, peak = np.quantile(maps, [0.5, _PEAK_QUANTILE], axis=1, keepdims=True).astype(maps.dtype)
    return median + _EDGE * (peak - median)


def weighted_voxels(population: NDArray) -> tuple[NDArray, NDArray]:
    """Choose the voxels for the test of a network's whole map, and return their indices and weights.

    The weights add up to about 1. A voxel gets more weight where the `population` map is high, because most effects lie
    there, but the background gets some too. From a large map a systematic sample is taken, in which a voxel's inclusion
    probability is proportional to its weight.
    """
    heights = np.maximum(population - np.median(population), 0).astype(np.float64)
    weights = _BACKGROUND_SHARE + (1 - _BACKGROUND_SHARE) * heights / (heights.mean() or 1.0)
    weights /= weights.sum()
    if len(weights) <= SAMPLED_VOXELS:
        return np.arange(len(weights)), weights
    # Voxels whose inclusion probability would exceed 1 are all taken, and the others share the remaining places.
    inclusion = SAMPLED_VOXELS * weights
    while inclusion.max() > 1:
        is_certain = inclusion >= 1
        others = (SAMPLED_VOXELS - is_certain.sum()) * weights / weights[~is_certain].sum()
        inclusion = np.where(is_certain, 1, others)
    voxels = np.searchsorted(np.cumsum(inclusion), np.arange(SAMPLED_VOXELS) + 0.5)
    return voxels, weights[voxels] / inclusion[voxels]


def subject_covariance(
    maps: NDArray,
    design: Design,
    settings: FitSettings,
    population: NDArray | None = None,
    usable: NDArray | None = None,
) -> Covariance:
    """Estimate the subjects' regression weights, and any dependence between them, from one network's maps.

    `maps` has a row for each subject or visit, and `usable` (voxels,) marks the voxels to use, by default all. A
    subject can be noisy in the background and typical inside the network. Weights that suit only one of these regions
    give too many false positives in the other. So if the `population` map is given, voxels inside the network get half
    of the weight.
    """
    voxels = np.arange(maps.shape[1]) if usable is None else np.flatnonzero(usable)
    if population is not None:
        inside = voxels[in_network(population)[voxels]]
        if len(inside) >= _FEWEST_VOXELS:
            # Repeat the network's voxels until they are as many as all voxels together.
            voxels = np.concatenate([voxels, np.sort(np.resize(inside, len(voxels)))])
    covariance = working_covariance(maps, design, voxels, weighted=settings._weighted)
    release(maps)
    return covariance


def summarise(
    unmixed: NDArray,
    covariances: Sequence[Covariance],
    design: Design,
    courses: list[NDArray],
    settings: FitSettings,
    observed: NoisyMaps | None = None,
) -> Fit:
    """Build a `Fit` from the subjects' maps `unmixed` (q, subjects, voxels).

    The effects are least-squares estimates, with each network's subject weights from `covariances`. So are the
    population maps, unless they are given as `observed`. A Gaussian mixture is then fitted to the population maps, to
    give the probabilities of activation.
    """
    q, _, n_voxels = unmixed.shape
    variance = np.empty(q)
    counts = np.empty(q)
    population = np.empty((q, n_voxels), unmixed.dtype)
    effects = np.empty((len(design.columns), q, n_voxels), unmixed.dtype)

    def regress(network: int) -> None:
        regression = regression_for_design(design, covariances[network])
        counts[network] = regression.effective_count
        estimates = regression.fit(unmixed[network])
        population[network] = estimates.mean
        effects[:, network] = estimates.effects
        variance[network] = estimates.variance.mean()

    over_networks(regress, range(q), unmixed)
    # A population map is a mean, so its noise variance is the subjects' variance over their effective number.
    observed = observed or NoisyMaps(population, variance / counts)
    mixture = observed.fit(settings.n_states)
    observed.subspace = settings.e_step == "subspace"
    observed.e_step(mixture)
    return Fit(
        settings=settings,
        population=observed.maps,
        activation=observed.activation(),
        effects=effects,
        unmixed=unmixed,
        weights=np.array([covariance.weights for covariance in covariances]),
        shared=np.array([covariance.shared for covariance in covariances]),
        own_share=np.ones(q),
        subject_variance=variance,
        mixture=mixture,
        time_courses=courses,
    )
