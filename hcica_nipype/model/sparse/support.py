"""Where may a covariate act on a network? Only the other voxels may set a subject's scale and rotation.

An unmixing that is fitted to all voxels takes part of a real effect for a change of scale, and puts that part,
reversed, into the rest of the network. Every subject's maps are then off by a small mix of the population
maps, so the effect maps are too. This module finds that mix from the voxels without an effect, and those
voxels from the mix, in turn. It works on effect maps alone; the subjects are then unmixed again.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.model.sparse.evidence import Evidence

_ROUNDS = 5
_MOST = 0.5  # share of all voxels that may be set aside
_LEAST_REFERENCE = 0.05  # share of the say in a network's scale that one term must leave
_LEAST_JOINT_REFERENCE = 0.2  # and that several must


@dataclass(frozen=True)
class Support:
    """Where the design acts on one network, with m of its columns."""

    excluded: NDArray
    """(voxels,) those that must not set the scale."""
    covariates: NDArray
    """(subjects, m)"""
    effects: NDArray
    """(m, voxels) per unit of those covariates; zero outside the region of their term."""


def _leaves_enough(evidence: Evidence, region: NDArray, least: float) -> bool:
    return bool(region.mean() <= _MOST and evidence.say[~region].sum() >= least)


def _region(evidence: Evidence, term: int, effects: NDArray) -> NDArray:
    """The widest region of suspects that leaves a reference; failing that, the strongest voxels that do."""
    for region in reversed(evidence.suspects(term, effects)):
        if _leaves_enough(evidence, region, _LEAST_REFERENCE):
            return region
    count = min(region.sum(), int(_MOST * len(region)))
    strongest = np.argsort(-evidence.f(term, effects, 0), kind="stable")[:count]
    affordable = np.cumsum(evidence.say[strongest]) <= 1 - _LEAST_REFERENCE
    return np.isin(np.arange(len(region)), strongest[affordable])


def _term_region(
    evidence: Evidence, term: int, scale: NDArray, regressors: NDArray, instruments: NDArray
) -> tuple[NDArray, NDArray]:
    """(voxels,) where the term may act, and its standardised effects less the mix of population maps."""
    effects = evidence.effects[term]
    corrected = effects - np.outer(scale, evidence.heights).astype(effects.dtype)
    region = np.zeros(effects.shape[1], bool)
    for _ in range(_ROUNDS):
        before = region
        region = _region(evidence, term, corrected)
        if (region == before).all():
            break
        kept = instruments * ~region
        mix = (effects @ kept.T) @ np.linalg.pinv((regressors @ kept.T).astype(np.float64), rcond=1e-6)
        corrected = effects - mix.astype(effects.dtype) @ regressors
    return region, corrected


def find_support(
    evidence: Evidence, scales: Mapping[int, NDArray], population: NDArray, instruments: NDArray
) -> Support:
    """For the detected terms, with a first guess at their `scales`. `population` and `instruments` are (q, voxels).

    Each term is measured against the voxels that it leaves alone. Their regions are excluded from the smallest
    up, for as long as enough of the network is left; the refit allows for the effects in any that stay.
    """
    constant = np.ones_like(population[:1])
    regressors = np.vstack([population, constant])
    instruments = np.vstack([instruments, constant])
    regions = []
    effects = []
    for term, scale in scales.items():
        region, corrected = _term_region(evidence, term, scale, regressors, instruments)
        regions.append(region)
        effects.append(corrected * region)

    smallest, *others = sorted(regions, key=lambda region: evidence.say[region].sum())
    excluded = smallest
    for region in others:
        if _leaves_enough(evidence, excluded | region, _LEAST_JOINT_REFERENCE):
            excluded = excluded | region
    return Support(excluded, np.hstack([evidence.covariates(term) for term in scales]), np.vstack(effects))
