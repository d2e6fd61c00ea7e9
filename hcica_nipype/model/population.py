"""From subjects' maps to the population's: the regression on the design, then the mixture."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.design.design import Design
from hcica_nipype.model.layout.blocks import release
from hcica_nipype.model.layout.passes import over_networks
from hcica_nipype.model.mixture import Observed
from hcica_nipype.model.result import Fit
from hcica_nipype.settings import FitSettings
from hcica_nipype.stats.sandwich import Covariance
from hcica_nipype.stats.working import regression_on, working_covariance

SAMPLED_VOXELS = 5000
"""The most voxels of a network that the test of its whole map uses."""

_BACKGROUND_SHARE = 0.5  # of the weight in that test, which is spread evenly over all voxels
_PEAK_QUANTILE = 0.995
_FEWEST_VOXELS = 50  # in a network, for it to have a say of its own in the weights


def above(population: NDArray, share: float) -> NDArray:
    """(voxels,) where a `population` map rises from its background by more than this `share` of its peak."""
    heights = population - np.median(population)
    return heights > share * np.quantile(heights, _PEAK_QUANTILE)


def in_network(population: NDArray) -> NDArray:
    return above(population, 1 / 3)


def weighted_voxels(population: NDArray) -> tuple[NDArray, NDArray]:
    """Give the voxels that stand for a network's whole map, and their weights, which add up to 1.

    A voxel counts more where the `population` map is high, as most effects lie there, but the background counts
    too. Of a large map, a systematic sample is taken, in which a voxel's chance follows its weight.
    """
    heights = np.maximum(population - np.median(population), 0).astype(np.float64)
    weights = _BACKGROUND_SHARE + (1 - _BACKGROUND_SHARE) * heights / (heights.mean() or 1.0)
    weights /= weights.sum()
    if len(weights) <= SAMPLED_VOXELS:
        return np.arange(len(weights)), weights
    # The voxels that are too heavy to be left to chance are all taken, and the others share the remaining places.
    chances = SAMPLED_VOXELS * weights
    while chances.max() > 1:
        is_certain = chances >= 1
        others = (SAMPLED_VOXELS - is_certain.sum()) * weights / weights[~is_certain].sum()
        chances = np.where(is_certain, 1, others)
    voxels = np.searchsorted(np.cumsum(chances), np.arange(SAMPLED_VOXELS) + 0.5)
    return voxels, weights[voxels] / chances[voxels]


def subject_covariance(
    maps: NDArray,
    design: Design,
    settings: FitSettings,
    population: NDArray | None = None,
    usable: NDArray | None = None,
) -> Covariance:
    """For one network's `maps` (units, voxels), from all voxels or from the `usable` ones.

    A subject can be noisy in the background and typical in the network, and weights that suit only one of the two
    make the tests anticonservative in the other. So, given the `population` map, the network has half of the say.
    """
    voxels = np.arange(maps.shape[1]) if usable is None else np.flatnonzero(usable)
    if population is not None:
        inside = voxels[in_network(population)[voxels]]
        if len(inside) >= _FEWEST_VOXELS:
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
) -> Fit:
    """The fit whose population maps and effects are least-squares estimates from `unmixed` (q, N, V)."""
    q, _, n_voxels = unmixed.shape
    variance = np.empty(q)
    counts = np.empty(q)
    population = np.empty((q, n_voxels), unmixed.dtype)
    effects = np.empty((len(design.columns), q, n_voxels), unmixed.dtype)

    def regress(network: int) -> None:
        regression = regression_on(design, covariances[network])
        counts[network] = regression.effective_count
        estimates = regression.fit(unmixed[network])
        population[network] = estimates.mean
        effects[:, network] = estimates.effects
        variance[network] = estimates.variance.mean()

    over_networks(regress, range(q), unmixed)
    observed = Observed(population, variance / counts)
    mixture = observed.fit(settings.n_states)
    observed.subspace = settings.e_step == "subspace"
    observed.e_step(mixture)
    return Fit(
        settings=settings,
        population=population,
        activation=observed.activation(),
        effects=effects,
        unmixed=unmixed,
        weights=np.array([one.weights for one in covariances]),
        shared=np.array([one.shared for one in covariances]),
        own_share=np.ones(q),
        subject_variance=variance,
        mixture=mixture,
        time_courses=courses,
    )
