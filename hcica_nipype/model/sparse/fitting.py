"""Fit the sparse model, in which each subject has an unconstrained unmixing and effects are zero in most voxels."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.design.design import Design
from hcica_nipype.model.courses import courses_of, courses_of_expected_maps
from hcica_nipype.model.layout.chunks import from_chunks, release, to_chunks
from hcica_nipype.model.layout.passes import Allocate, over_networks, unmix
from hcica_nipype.model.mixture import NoisyMaps, skew_signs
from hcica_nipype.model.population import subject_covariance, summarise, weighted_voxels
from hcica_nipype.model.result import Checkpoint, FirstStage, Fit
from hcica_nipype.model.separation import separate
from hcica_nipype.model.sparse.alignment import ANCHOR, GIVEN_ANCHOR, Population, align, implied_courses
from hcica_nipype.model.sparse.evidence import Evidence, Smoother, critical_f
from hcica_nipype.model.sparse.instruments import instruments_for
from hcica_nipype.model.sparse.refit import Refit
from hcica_nipype.model.sparse.scale import likeliest_scales
from hcica_nipype.model.sparse.shrinkage import shrinkage
from hcica_nipype.model.sparse.support import find_support, sparseness
from hcica_nipype.model.stack import Stack
from hcica_nipype.settings import FitSettings
from hcica_nipype.stats.regression import precision_weights
from hcica_nipype.stats.sandwich import Covariance
from hcica_nipype.stats.wald import term_f
from hcica_nipype.stats.working import regression_for_design


def _separated(population: Population, n_voxels: int, given: bool) -> tuple[Population, NDArray]:
    """Make the population maps as independent as possible, with variance 1 and positive skew.

    Return the updated `Population`, and its maps as (q, voxels). Networks that the user has `given` are only scaled.
    """
    maps = from_chunks(population.maps, n_voxels)
    if given:
        matrix = np.diag(np.diag(population.gram) ** -0.5)
    else:
        matrix = separate(maps)
        matrix *= skew_signs(matrix.astype(maps.dtype) @ maps)
    maps = matrix.astype(maps.dtype) @ maps
    return Population(to_chunks(maps), population.cross @ matrix.T, matrix @ population.gram @ matrix.T), maps


def _detect(
    unmixed: NDArray,
    maps: NDArray,
    covariances: Sequence[Covariance],
    design: Design,
    smoothers: Sequence[Smoother],
) -> dict[int, tuple[Evidence, list[int]]]:
    """Search every network for effects of the terms that are tested. Nuisance terms need no refit.

    For each network in which an effect is detected, return its `Evidence` and the indices of the detected terms.
    """
    terms = list(design.terms.values())
    tested = [index for index, label in enumerate(design.terms) if label in design.tested_terms]

    def search(network: int) -> tuple[Evidence, list[int]] | None:
        regression = regression_for_design(design, covariances[network])
        evidence = Evidence(unmixed[network], maps[network], regression, terms, smoothers)
        found = [term for term in tested if evidence.is_detected(term)]
        return (evidence, found) if found else None

    searched = over_networks(search, range(len(maps) if tested else 0), unmixed)
    return {network: result for network, result in enumerate(searched) if result}


def _first_stage(
    detected: Mapping[int, tuple[Evidence, list[int]]],
    covariances: Sequence[Covariance],
    design: Design,
    unmixed: NDArray,
    maps: NDArray,
) -> FirstStage:
    """Copy the first stage's results for the networks that are about to be refitted.

    The refit overwrites their maps, but only maps that do not depend on the design give a valid test for an effect.
    """
    if not detected:
        return FirstStage(
            weights=np.empty((0, len(design.units))), doubtful=np.empty((0, len(design.columns)), bool)
        )
    terms = list(design.terms.values())
    networks = np.array(list(detected), int)
    weights = np.array([covariances[network].weights for network in networks])
    doubtful = np.zeros((len(networks), len(design.columns)), bool)
    certain: set[int] = set()
    for row, (evidence, found) in zip(doubtful, detected.values(), strict=True):
        for term in found:
            if evidence.is_beyond_doubt(term):
                certain.update(terms[term])
            else:
                row[list(terms[term])] = True
    sizes = np.array([evidence.effect_sizes for evidence, _ in detected.values()])
    selections = [weighted_voxels(maps[network]) for network in networks]
    voxels = np.array([indices for indices, _ in selections])
    voxel_weights = np.array([weights_of_voxels for _, weights_of_voxels in selections])
    samples = np.empty((len(networks), unmixed.shape[1], voxels.shape[1]), unmixed.dtype)
    for sample, network, sampled_voxels in zip(samples, networks, voxels, strict=True):
        sample[:] = unmixed[network].take(sampled_voxels, axis=1)
        release(unmixed)
    certain_columns = np.array(sorted(certain), int)
    return FirstStage(networks, sizes, weights, doubtful, certain_columns, samples, voxels, voxel_weights)


def shrunk_effects(fit: Fit, design: Design) -> NDArray:
    """Return the posterior means of the effects (p, q, voxels) under a spike-and-slab prior.

    A term's effects in a network are zero unless it has a significant voxel there (FDR 0.05).
    """
    effects = np.zeros_like(fit.effects)

    def shrink(network: int) -> None:
        regression = fit.regression(design, network)
        estimates = regression.fit(fit.unmixed[network])
        for term in map(list, design.terms.values()):
            f, dof = term_f(regression, estimates, term)
            if np.isfinite(critical_f(f, len(term), dof, 0.05)):
                effects[term, network] = shrinkage(f, len(term), dof) * estimates.effects[term]

    # In the sparse model, a tested term has such a voxel only in a network that was refitted.
    is_known = fit.settings.model == "sparse" and not design.adjusted
    networks = fit.first_stage.networks.tolist() if is_known else range(len(fit.population))
    over_networks(shrink, networks, fit.unmixed)
    return effects


def fit_sparse(
    stack: Stack,
    design: Design,
    start: NDArray,
    settings: FitSettings,
    allocate: Allocate,
    checkpoint: Checkpoint | None,
    smoothers: Sequence[Smoother],
    given: bool,
) -> Fit:
    """Fit the sparse model from the initial maps `start` (q, voxels).

    The first stage does not use the covariates. Each network in which an effect is then detected is unmixed again, from
    the voxels without an effect. The design chooses those voxels, so a chance effect that is detected grows a little.
    The refit changes only that network's subject maps and effects. The population maps and the
    time courses are the first stage's, and so are the same for every formula. The effects are not yet shrunk.
    """
    # First stage: estimate the population maps and each subject's maps, without the covariates.
    population, history = align(stack, start, settings, checkpoint, GIVEN_ANCHOR if given else ANCHOR)
    population, maps = _separated(population, stack.n_voxels, given)
    unmixing = population.unmixing(stack)
    offsets = np.tile(-np.median(maps, axis=1), (stack.n_subjects, 1))  # puts the background at about zero
    variance_of_mean = 1 / (1 / population.subject_variances(unmixing)).sum(axis=0)
    without_covariates = NoisyMaps(maps + offsets[0][:, None], variance_of_mean)
    unmixed = allocate((len(maps), stack.n_subjects, stack.n_voxels), stack.data.dtype)
    unmix(stack, unmixing, offsets, unmixed)
    every_network = range(len(maps))

    def covariance_of(network: int, voxels: NDArray | None = None) -> Covariance:
        return subject_covariance(unmixed[network], design, settings, maps[network], voxels)

    covariances = over_networks(covariance_of, every_network, unmixed)

    # Second stage: the first took part of any real effect for a change of scale, which the refit corrects.
    detected = _detect(unmixed, maps, covariances, design, smoothers)
    first_stage = _first_stage(detected, covariances, design, unmixed, maps)
    guard_courses = []
    if detected:
        amplitudes = np.transpose([course.std(axis=0) for course in implied_courses(stack, unmixing)])
        precisions = over_networks(
            lambda network: precision_weights(unmixed[network]), every_network, unmixed
        )
        scales = likeliest_scales(detected, amplitudes, np.array(precisions))
        evidences = [evidence for evidence, _ in detected.values()]
        detected_terms = {term for _, found in detected.values() for term in found}
        sparse = {term: sparseness(evidences, term) for term in detected_terms}
        instruments = instruments_for(maps)
        refit = Refit(stack, maps, instruments)
        kept = {}
        local_effects = np.zeros((len(design.columns), *maps.shape), maps.dtype)

        def unmix_again(network: int) -> None:
            support = find_support(detected[network][0], scales[network], maps, instruments, sparse)
            unmixing[:, network], shifts = refit.unmixing_without(network, support, unmixing[:, network])
            offsets[:, network] += shifts
            kept[network] = ~support.excluded
            local_effects[:, network] = support.local_effects

        over_networks(unmix_again, detected, unmixed)
        guard_courses = courses_of_expected_maps(stack, maps, local_effects, design.centred)
        networks = first_stage.networks
        unmix(stack, unmixing[:, networks], offsets[:, networks], unmixed, networks)
        again = over_networks(lambda network: covariance_of(network, kept[network]), detected, unmixed)
        for network, covariance in zip(detected, again, strict=True):
            covariances[network] = covariance

    fit = summarise(unmixed, covariances, design, courses_of(stack, maps), settings, without_covariates)
    return replace(
        fit,
        first_stage=first_stage,
        guard_courses=guard_courses,
        log_likelihood=history[:, 0],
        change=history[:, 1],
        converged=bool(history[-1, 1] < settings.tolerance),
    )
