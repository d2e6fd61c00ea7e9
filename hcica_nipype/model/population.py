"""From subjects' maps to the population's: the regression on the design, then the mixture."""

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.model.layout.blocks import release
from hcica_nipype.model.mixture import Observed
from hcica_nipype.model.result import Fit
from hcica_nipype.settings import FitSettings
from hcica_nipype.stats.regression import Regression, precision_weights


def subject_weights(maps: NDArray, settings: FitSettings, voxels: NDArray | None = None) -> NDArray:
    """(subjects,) for one network's `maps` (subjects, voxels)."""
    weights = precision_weights(maps, voxels) if settings._weighted else np.ones(len(maps))
    release(maps)
    return weights


def summarise(
    unmixed: NDArray, weights: NDArray, centred: NDArray, courses: list[NDArray], settings: FitSettings
) -> Fit:
    """The fit whose population maps and effects are least-squares estimates from `unmixed` (q, N, V)."""
    q, n_subjects, n_voxels = unmixed.shape
    variance = np.empty(q)
    population = np.empty((q, n_voxels), unmixed.dtype)
    effects = np.empty((centred.shape[1], q, n_voxels), unmixed.dtype)
    for network in range(q):
        estimates = Regression(centred, weights[network]).fit(unmixed[network])
        population[network] = estimates.mean
        effects[:, network] = estimates.effects
        variance[network] = estimates.variance.mean()
        release(unmixed)
    observed = Observed(population, variance / n_subjects)
    mixture = observed.fit(settings.n_states)
    observed.subspace = settings.e_step == "subspace"
    observed.e_step(mixture)
    return Fit(
        settings=settings,
        population=population,
        activation=observed.activation(),
        effects=effects,
        unmixed=unmixed,
        weights=weights,
        own_share=np.ones(q),
        subject_variance=variance,
        mixture=mixture,
        time_courses=courses,
    )
