"""Find the voxels of a network in which covariates may have an effect, so that the refit can leave them out.

An unmixing that is fitted to all voxels mistakes part of a real effect for a change of scale, and puts that part into
the rest of the network with the opposite sign. Every subject's maps, and so the effect maps, are then biased by a small
mix of the population maps. This module alternates between two steps: it estimates that mix from the voxels without an
effect, and it finds those voxels after subtracting the mix. It works on the effect maps alone.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.model.sparse.evidence import Evidence

_ROUNDS = 5
_MOST_EXCLUDED = 0.5  # the largest fraction of all voxels that may be left out of the refit
# The voxels that remain (the reference) must have this fraction of the weight in the network's scale, after one
# term's region is left out, and after several terms' regions are.
_LEAST_REFERENCE = 0.05
_LEAST_JOINT_REFERENCE = 0.2
# Sparseness falls from 1 to 0 as F outside the networks rises between these two multiples of chance.
_INFLATION_LIMITS = (1.2, 1.5)


@dataclass(frozen=True)
class Support:
    """A support says where covariates affect one network, and by how much. It covers the m detected design columns."""

    excluded: NDArray
    """Marks the voxels (voxels,) that are left out when each subject's scale is estimated."""
    covariates: NDArray
    """The standardised covariates (subjects, m) of the terms whose effect was detected."""
    effects: NDArray
    """The effects (m, voxels) per unit of those covariates. They are zero outside the region of their term."""
    local_effects: NDArray
    """The effects (p, voxels) of all design columns that could leak into a time course. See `Evidence.local_part`."""


def _leaves_enough(evidence: Evidence, region: NDArray, least: float) -> bool:
    """Return whether enough of the network lies outside `region` to estimate each subject's scale from it."""
    return bool(region.mean() <= _MOST_EXCLUDED and evidence.scale_weights[~region].sum() >= least)


def _region(evidence: Evidence, term: int, effects: NDArray) -> NDArray:
    """Return the widest candidate region (voxels,) of a term's effect that leaves enough voxels to estimate the scale.

    If even the narrowest leaves too few, return as many of the voxels with the strongest effect as can be spared.
    """
    for region in reversed(evidence.candidate_regions(term, effects)):
        if _leaves_enough(evidence, region, _LEAST_REFERENCE):
            return region
    count = min(region.sum(), int(_MOST_EXCLUDED * len(region)))
    strongest = np.argsort(-evidence.f(term, effects, 0), kind="stable")[:count]
    affordable = np.cumsum(evidence.scale_weights[strongest]) <= 1 - _LEAST_REFERENCE
    return np.isin(np.arange(len(region)), strongest[affordable])


def _term_region(
    evidence: Evidence, term: int, scale: NDArray, regressors: NDArray, instruments: NDArray
) -> tuple[NDArray, NDArray]:
    """Find the voxels in which one term may have an effect, and remove the scale bias from its effect maps.

    Return the region (voxels,), and the standardised effects (columns, voxels) minus the estimated mix of population
    maps. `scale` is the first estimate of that bias.
    """
    effects = evidence.effects[term]
    corrected = effects - np.outer(scale, evidence.heights).astype(effects.dtype)
    region = np.zeros(effects.shape[1], bool)
    for _ in range(_ROUNDS):
        before = region
        region = _region(evidence, term, corrected)
        if (region == before).all():
            break
        # Regress the effects on the population maps outside the region, by instrumental variables.
        kept = instruments * ~region
        mix = (effects @ kept.T) @ np.linalg.pinv((regressors @ kept.T).astype(np.float64), rcond=1e-6)
        corrected = effects - mix.astype(effects.dtype) @ regressors
    return region, corrected


def sparseness(networks: Sequence[Evidence], term: int) -> float:
    """Return how far a term's effects leave most voxels of the `networks` alone, from 0 (not at all) to 1.

    If a term has an effect everywhere, no voxels can show the bias in a network's scale, and its estimate is a guess
    that changes with one subject more or less.
    """
    inflations = [one.inflation(term, one.f(term, one.effects[term], 0)) for one in networks]
    return float(np.interp(np.mean(inflations), _INFLATION_LIMITS, (1, 0)))


def find_support(
    evidence: Evidence,
    scales: Mapping[int, NDArray],
    population: NDArray,
    instruments: NDArray,
    sparse: Mapping[int, float],
) -> Support:
    """Find the voxels to leave out of one network's refit, and the effects of the detected terms.

    `scales` holds a first estimate of each detected term's scale bias. `population` and `instruments` are (q, voxels).
    Each term's effect is measured against the voxels that it does not affect. The terms' regions are excluded from the
    smallest up, for as long as enough of the network is left. The refit allows for the effects in any region that
    stays. `sparse` holds each detected term's `sparseness`, which weights the correction of its local effects.
    """
    constant = np.ones_like(population[:1])
    regressors = np.vstack([population, constant])
    instruments = np.vstack([instruments, constant])
    regions = []
    effects = []
    local_effects = []
    for term, scale in scales.items():
        region, corrected = _term_region(evidence, term, scale, regressors, instruments)
        regions.append(region)
        effects.append(corrected * region)
        trusted = sparse[term] * corrected + (1 - sparse[term]) * evidence.effects[term]
        local_effects.append(evidence.local_part(term, trusted))

    smallest, *others = sorted(regions, key=lambda region: evidence.scale_weights[region].sum())
    excluded = smallest
    for region in others:
        if _leaves_enough(evidence, excluded | region, _LEAST_JOINT_REFERENCE):
            excluded = excluded | region
    covariates = np.hstack([evidence.covariates(term) for term in scales])
    return Support(excluded, covariates, np.vstack(effects), np.sum(local_effects, axis=0))
