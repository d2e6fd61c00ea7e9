"""Unmix a subject who was not in the fit, as the fit's model unmixed its own subjects.

The fit does not change, and other new subjects play no part. A new subject's covariates are not known, so the
model's prediction of its maps is the population maps.
"""

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.kernels.parallel import one_blas_thread
from hcica_nipype.model.courses import courses_of
from hcica_nipype.model.dual_regression import two_stages
from hcica_nipype.model.ica import nearest_orthogonal
from hcica_nipype.model.layout.chunks import from_chunks, to_chunks
from hcica_nipype.model.layout.passes import covariance_with
from hcica_nipype.model.published import whitening_gains
from hcica_nipype.model.result import Fit
from hcica_nipype.model.sparse.alignment import Population, implied_courses
from hcica_nipype.model.stack import Stack


def _unmix_sparse(stack: Stack, population: NDArray, fit: Fit) -> tuple[NDArray, NDArray]:
    """Return a new subject's maps and time courses, computed as in the sparse model's first stage.

    The second stage (the refit) needs the subject's covariates, and is left out.
    """
    means = population.mean(axis=1, keepdims=True)
    chunks = to_chunks(population - means, stack.data.dtype)
    k = stack.n_dimensions
    unmixing = Population(chunks, *covariance_with(stack, chunks, k)).unmixing(stack)
    maps = unmixing[0] @ from_chunks(stack.data[:, 0, :k], stack.n_voxels) + means
    courses = implied_courses(stack, unmixing) if fit.values_follow_design else courses_of(stack, population)
    return maps, courses[0]


def _unmix_published(stack: Stack, population: NDArray, fit: Fit) -> tuple[NDArray, NDArray]:
    """Run the paper's EM for the subject's orthogonal mixing matrix A, with all other parameters held fixed.

    With whitened data y and population maps m, the E-step gives the subject's maps E[s] = w A'y + (1 - w) m, where
    w is the fit's `own_share`. The M-step makes E[y s'] E[s s']⁻¹ orthogonal.
    """
    q = len(population)
    gains = whitening_gains(stack)[0]
    data = gains[:, None] * from_chunks(stack.data[:, 0, :q], stack.n_voxels)
    data_weight = fit.own_share[:, None]
    posterior_covariance = np.diag(fit.own_share * (1 - fit.own_share) * fit.subject_variance)

    def expected_maps(mixing: NDArray) -> NDArray:
        return data_weight * (mixing.T @ data) + (1 - data_weight) * population

    mixing = nearest_orthogonal(data @ population.T)
    # The EM is slow, and stops before its fixed point. The new subject gets as many steps as the others had.
    for _ in range(len(fit.change)):
        maps = expected_maps(mixing)
        data_by_maps = data @ maps.T / stack.n_voxels
        maps_by_maps = maps @ maps.T / stack.n_voxels + posterior_covariance
        mixing = nearest_orthogonal(np.linalg.solve(maps_by_maps, data_by_maps.T).T)
    return expected_maps(mixing), stack.bases[0][:, :q] / gains @ mixing


@one_blas_thread
def unmix_subject(stack: Stack, fit: Fit, has_signal: NDArray) -> tuple[NDArray, NDArray]:
    """Return the maps (networks, voxels) and time courses (volumes, networks) of the `stack`'s one subject.

    `has_signal` (voxels,) marks the fit's voxels that the subject has. In the others, the subject gets the values
    of the population maps.
    """
    population = fit.population.compress(has_signal, axis=1)
    if fit.settings.model == "published":
        maps, courses = _unmix_published(stack, population, fit)
    elif fit.settings.model == "dual-regression":
        # Older stored fits lack the group maps. The mean of the subjects' maps is the nearest that they have.
        group_maps = fit.group_maps.compress(has_signal, axis=1) if fit.group_maps.size else population
        (courses,), unmixed = two_stages(stack, group_maps, np.empty)
        maps = unmixed[:, 0]
    else:
        maps, courses = _unmix_sparse(stack, population, fit)
    all_voxels = fit.population.copy()
    all_voxels[:, has_signal] = maps
    return all_voxels, courses
