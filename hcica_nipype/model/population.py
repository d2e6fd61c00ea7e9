"""From subjects' maps to the population's: the regression on the design, then the mixture."""

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.inference.regression import Regression, precision_weights
from hcica_nipype.model.blocks import release
from hcica_nipype.model.mixture import Observed
from hcica_nipype.model.result import Fit, FitSettings


def subject_weights(maps: NDArray, settings: FitSettings, voxels: NDArray | None = None) -> NDArray:
    """(subjects,) for one network's `maps` (subjects, voxels)."""
    weights = precision_weights(maps, voxels) if settings.weighted else np.ones(len(maps))
    release(maps)
    return weights


def summarise(
    responses: NDArray, weights: NDArray, centred: NDArray, courses: list[NDArray], settings: FitSettings
) -> Fit:
    """The fit whose population maps and effects are least-squares estimates from `responses` (q, N, V)."""
    q, n_subjects, n_voxels = responses.shape
    variance = np.empty(q)
    population = np.empty((q, n_voxels), responses.dtype)
    effects = np.empty((centred.shape[1], q, n_voxels), responses.dtype)
    for network in range(q):
        estimates = Regression(centred, weights[network]).fit(responses[network])
        population[network], effects[:, network] = estimates.mean, estimates.effects
        variance[network] = estimates.variance.mean()
        release(responses)
    observed = Observed(population, variance / n_subjects)
    mixture = observed.fit(settings.n_states)
    observed.subspace = settings.e_step == "subspace"
    observed.e_step(mixture)
    return Fit(
        settings=settings,
        population=population,
        activation=observed.activation(),
        effects=effects,
        responses=responses,
        weights=weights,
        own_share=np.ones(q),
        subject_variance=variance,
        mixture=mixture,
        time_courses=courses,
    )
