"""Make a first estimate of how much a covariate effect has biased the scale of a network's subject maps.

The bias adds a multiple of the population map to the effect map. The multiple on which most of the network's voxels
agree is the likeliest. That cannot tell a rise in one of two lobes from a fall in the other, so two cues break the tie:
a map that was scaled up has a smaller time course, and larger deviations from the mean map. A multiple that contradicts
these cues is possible only if the network's amplitude differs as well.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.model.population import above
from hcica_nipype.model.sparse.evidence import Evidence
from hcica_nipype.stats.regression import evenly_spaced

# Voxels above this fraction of the peak vote on the scale. It is low because an effect on a lobe's centre may leave
# only the lobe's edges unaffected.
_LOWEST_VOTER = 0.1
_VOTERS = 2000
_CANDIDATES = 100
# The variance of a voxel's z score about a candidate: 1 from the voxel's noise, and 1 from the candidate's.
_AGREEMENT_VARIANCE = 2
_MAJORITY_POWER = 3  # a scale on which twice as many voxels agree is 2**3 times as likely
# The relative error of the cues. They can choose among the candidates, but are too coarse to give the scale exactly.
_CUE_ERROR = 0.2
# The prior density of a real difference in amplitude, relative to the peak density if there is none.
_OTHER_STRENGTH = 0.003


def _votes(evidence: Evidence, term: int) -> tuple[NDArray, NDArray]:
    """Propose values for the bias in a network's scale, and measure how many of its voxels agree with each.

    A candidate is the ratio of the term's standardised effect to the population map in one voxel, or zero. Return the
    candidates (columns, n), and the fraction (n,) of the voxels that agree with each.
    """
    values, shape = evidence.pooled_z(term)
    none = np.zeros((len(values), 1))
    voters = np.flatnonzero(above(evidence.heights, _LOWEST_VOTER) & (shape > 0))
    if not len(voters):
        return none, np.ones(1)
    voters = voters[evenly_spaced(len(voters), _VOTERS)]
    proposers = voters[evenly_spaced(len(voters), _CANDIDATES)]
    candidates = np.hstack([none, values[:, proposers] / shape[proposers]])
    misfit = ((values[:, None, voters] - candidates[..., None] * shape[voters]) ** 2).mean(axis=0)
    return candidates, np.exp(-misfit / (2 * _AGREEMENT_VARIANCE)).mean(axis=1)


def _best_mix(pair: NDArray, evidence: Evidence) -> NDArray:
    """Return the weighted mean of two measurements (subjects, 2) that has the least residual variance."""
    first, second = evidence.regression.residuals(pair).T
    difference = second - first
    weight = np.clip(second @ difference / max(difference @ difference, np.finfo(float).tiny), 0, 1)
    return pair @ [weight, 1 - weight]


def likeliest_scales(
    detected: Mapping[int, tuple[Evidence, Sequence[int]]], amplitudes: NDArray, precisions: NDArray
) -> dict[int, dict[int, NDArray]]:
    """Estimate the multiple of the population map that a biased scale has added to each detected effect map.

    Return the multiples (columns,) by network and then by term, for standardised effects. `detected` gives each
    network's evidence and detected terms. The `amplitudes` of the time courses and the `precisions` (inverse variances)
    of the maps are (q, subjects).
    """
    votes = {
        (network, term): _votes(evidence, term)
        for network, (evidence, terms) in detected.items()
        for term in terms
    }
    cues = np.stack([-np.log(amplitudes), -np.log(precisions) / 2], axis=-1)
    cues -= cues.mean(axis=1, keepdims=True)

    # Noise and a file's scale move all of a subject's cues together. The other networks measure that, once their
    # own effects are allowed for.
    common = cues.copy()
    for (network, term), (candidates, agreement) in votes.items():
        common[network] -= detected[network][0].covariates(term) @ candidates[:, [np.argmax(agreement)]]

    scales: dict[int, dict[int, NDArray]] = {network: {} for network in detected}
    for (network, term), (candidates, agreement) in votes.items():
        likelihood = agreement**_MAJORITY_POWER
        if len(cues) > 1:
            evidence = detected[network][0]
            relative_cues = cues[network] - np.median(np.delete(common, network, axis=0), axis=0)
            cued, variance = evidence.effects_on(_best_mix(relative_cues, evidence), term)
            variance += _CUE_ERROR**2 * (cued @ cued)
            squared_z = ((candidates - cued[:, None]) ** 2).sum(axis=0) / variance
            likelihood *= np.exp(-squared_z / 2) + _OTHER_STRENGTH
        scales[network][term] = candidates[:, np.argmax(likelihood)]
    return scales
