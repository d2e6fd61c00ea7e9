"""A first guess at how far an effect has put a network's scale off: which part of the network is the reference?

Most of the network should agree on the scale. That cannot tell a rise in one of two lobes from a fall in the
other, so two cues break the tie. A map that has been scaled up has a smaller time course, and larger departures
from the mean map. A reading that goes against them needs the network's strength to differ as well.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.model.population import above
from hcica_nipype.model.sparse.evidence import Evidence
from hcica_nipype.stats.regression import spread

_LOWEST_VOTER = 0.1  # of the peak: a lobe's flanks may be all that an effect on its core leaves alone
_VOTERS = 2000
_CANDIDATES = 100
_AGREEMENT_VARIANCE = 2  # of a voxel's z about a candidate: the voxel's own noise, and the candidate's
_MAJORITY_POWER = 3  # a scale on which twice as many voxels agree is 2**3 times as likely
_CUE_ERROR = 0.2  # relative: the cues choose among the readings, but are too coarse to fix one exactly
_OTHER_STRENGTH = 0.003  # density of a real difference in strength, relative to the peak of none


def _votes(evidence: Evidence, term: int) -> tuple[NDArray, NDArray]:
    """Candidate scales (columns, n) for the term's standardised effects, and the share that agrees with each."""
    values, shape = evidence.pooled_z(term)
    none = np.zeros((len(values), 1))
    voters = np.flatnonzero(above(evidence.heights, _LOWEST_VOTER) & (shape > 0))
    if not len(voters):
        return none, np.ones(1)
    voters = voters[spread(len(voters), _VOTERS)]
    proposers = voters[spread(len(voters), _CANDIDATES)]
    candidates = np.hstack([none, values[:, proposers] / shape[proposers]])
    misfit = ((values[:, None, voters] - candidates[..., None] * shape[voters]) ** 2).mean(axis=0)
    return candidates, np.exp(-misfit / (2 * _AGREEMENT_VARIANCE)).mean(axis=1)


def _best_mix(pair: NDArray, evidence: Evidence) -> NDArray:
    """The weighted mean of two measures of one thing (subjects, 2) that has the least residual variance."""
    first, second = evidence.regression.residuals(pair).T
    difference = second - first
    share = np.clip(second @ difference / max(difference @ difference, np.finfo(float).tiny), 0, 1)
    return pair @ [share, 1 - share]


def likeliest_scales(
    detected: Mapping[int, tuple[Evidence, Sequence[int]]], amplitudes: NDArray, precisions: NDArray
) -> dict[int, dict[int, NDArray]]:
    """By network and term, the multiple (columns,) of the population map in the term's standardised effects.

    `detected` gives each network's evidence and terms. `amplitudes` of the time courses and `precisions` of the
    maps are (q, subjects).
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
            own = cues[network] - np.median(np.delete(common, network, axis=0), axis=0)
            cued, variance = evidence.effects_on(_best_mix(own, evidence), term)
            variance += _CUE_ERROR**2 * (cued @ cued)
            squared_z = ((candidates - cued[:, None]) ** 2).sum(axis=0) / variance
            likelihood *= np.exp(-squared_z / 2) + _OTHER_STRENGTH
        scales[network][term] = candidates[:, np.argmax(likelihood)]
    return scales
