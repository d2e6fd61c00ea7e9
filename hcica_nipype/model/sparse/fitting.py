"""The sparse model: a free unmixing for each subject, and effects that are zero in most voxels."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.model.layout.blocks import from_blocks, release, to_blocks
from hcica_nipype.model.layout.passes import Allocate, unmix
from hcica_nipype.model.mixture import skewness
from hcica_nipype.model.population import subject_weights, summarise
from hcica_nipype.model.result import Checkpoint, FirstStage, Fit
from hcica_nipype.model.separation import separate
from hcica_nipype.model.sparse.alignment import Population, align, unmixing_without
from hcica_nipype.model.sparse.shrinkage import shrinkage
from hcica_nipype.model.sparse.support import Evidence, Smoother, critical_f
from hcica_nipype.model.stack import Stack
from hcica_nipype.settings import FitSettings
from hcica_nipype.stats.regression import Regression
from hcica_nipype.stats.wald import f_statistic


def _separated(population: Population, n_voxels: int) -> tuple[Population, NDArray]:
    """The population in its most independent frame, with variance 1 and positive skew; also as (q, voxels)."""
    maps = from_blocks(population.maps, n_voxels)
    matrix = separate(maps)
    matrix *= np.where(skewness(matrix.astype(maps.dtype) @ maps) < 0, -1, 1)[:, None]
    maps = matrix.astype(maps.dtype) @ maps
    return Population(to_blocks(maps), population.cross @ matrix.T, matrix @ population.gram @ matrix.T), maps


def _shrunk_effects(
    fit: Fit, centred: NDArray, terms: Sequence[Sequence[int]], networks: Iterable[int]
) -> NDArray:
    """Posterior means under the spike and slab; zero unless a term has a discovery in one of `networks`."""
    effects = np.zeros_like(fit.effects)
    for network in networks:
        regression = Regression(centred, fit.weights[network])
        estimates = regression.fit(fit.unmixed[network])
        for term in map(list, terms):
            f = f_statistic(regression, estimates, term)
            if np.isfinite(critical_f(f, len(term), regression.dof, 0.05)):
                effects[term, network] = shrinkage(f, len(term), regression.dof) * estimates.effects[term]
        release(fit.unmixed)
    return effects


def fit_sparse(
    stack: Stack,
    centred: NDArray,
    terms: Sequence[Sequence[int]],
    start: NDArray,
    settings: FitSettings,
    allocate: Allocate,
    checkpoint: Checkpoint | None,
    smoothers: Sequence[Smoother],
) -> Fit:
    """Fit without the covariates; then, where a term is detected, unmix again from the voxels that it leaves alone.

    The covariates never enter the target of the unmixing, so a subject's noise cannot be fitted into an
    effect. A network on which no term is detected keeps maps that owe nothing to the design.
    """
    population, history = align(stack, start, settings, checkpoint)
    population, maps = _separated(population, stack.n_voxels)
    unmixing = population.unmixing(stack)
    offsets = np.tile(-np.median(maps, axis=1), (stack.n_subjects, 1))  # puts the background at about zero
    unmixed = allocate((len(maps), stack.n_subjects, stack.n_voxels), stack.data.dtype)
    unmix(stack, unmixing, offsets, unmixed)
    weights = np.array([subject_weights(one, settings) for one in unmixed])

    excluded = {}
    sizes = []
    for network in range(len(maps) if terms else 0):
        regression = Regression(centred, weights[network])
        evidence = Evidence(unmixed[network], maps[network], regression, terms, smoothers)
        if detected := [term for term in range(len(terms)) if evidence.is_detected(term)]:
            excluded[network] = evidence.support(detected, maps)
            sizes.append(evidence.effect_sizes)
        release(unmixed)
    networks = np.array(list(excluded), int)
    first_stage = FirstStage(networks, np.array(sizes), weights[networks])
    if excluded:
        for network, voxels in excluded.items():
            unmixing[:, network], shifts = unmixing_without(stack, population, network, voxels)
            offsets[:, network] += shifts
        unmix(stack, unmixing[:, networks], offsets[:, networks], unmixed, networks)
        for network, voxels in excluded.items():
            weights[network] = subject_weights(unmixed[network], settings, np.flatnonzero(~voxels))

    courses = [
        b[:, : unmixing.shape[2]] @ np.linalg.pinv(w) for b, w in zip(stack.bases, unmixing, strict=True)
    ]
    fit = summarise(unmixed, weights, centred, courses, settings)
    return replace(
        fit,
        effects=_shrunk_effects(fit, centred, terms, excluded),
        first_stage=first_stage,
        log_likelihood=history[:, 0],
        change=history[:, 1],
        converged=bool(history[-1, 1] < settings.tolerance),
    )
