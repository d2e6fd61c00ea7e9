"""Compute the amplitude of each network's time course, and its strength relative to the subject's other networks."""

import numpy as np
from numpy.typing import NDArray
from scipy import special

from hcica_nipype.design.design import Design
from hcica_nipype.model.layout.chunks import release
from hcica_nipype.model.result import Fit
from hcica_nipype.stats.wald import term_f
from hcica_nipype.stats.working import regression_for_outcomes

# A network leaves the reference at this p-value, Bonferroni-corrected over all networks and terms.
_EFFECT_ALPHA = 0.01
_FEWEST_IN_REFERENCE = 2


def log_amplitudes(fit: Fit) -> NDArray:
    """Return the log of the standard deviation of each subject's time course in each network, as (subjects, q).

    Dual regression scales its time courses to variance 1, which moves the amplitude into the maps. For that model, the
    standard deviation is multiplied by the slope of the subject's map on the population map.
    """
    amplitudes = np.array([course.std(axis=0) for course in fit.time_courses], np.float64)
    if fit.settings.model == "dual-regression":
        for network, population in enumerate(fit.population):
            centred = population - population.mean()
            amplitudes[:, network] *= np.abs(fit.unmixed[network] @ centred) / (centred @ centred)
            release(fit.unmixed)
    return np.log(np.maximum(amplitudes, np.finfo(np.float32).tiny))


def relative_to(amplitudes: NDArray, usual: NDArray, reference: list[int]) -> NDArray:
    """Return log `amplitudes` (subjects, q) relative to the same subject's other networks.

    Each network's `usual` log amplitude (q,) is subtracted first, and then the subject's median over the other networks
    in `reference`. Without the first step, the same network of middle amplitude would be the median in every subject.
    """
    departures = amplitudes - usual
    relative = np.zeros_like(departures)
    for network in range(len(usual)):
        if others := [other for other in reference if other != network]:
            relative[:, network] = departures[:, network] - np.median(departures[:, others], axis=1)
    return relative


def unaffected_networks(amplitudes: NDArray, design: Design) -> list[int]:
    """Return the indices of the networks whose log `amplitudes` (subjects, q) no covariate clearly changes.

    Strength is relative to the median of a subject's networks, so an effect on one network shifts that median and gives
    the others a false effect. Networks with a clear effect are therefore dropped from the median one at a time, as long
    as two remain.
    """
    reference = list(range(amplitudes.shape[1]))
    while len(reference) > _FEWEST_IN_REFERENCE and design.terms:
        relative = relative_to(amplitudes, amplitudes.mean(axis=0), reference)[:, reference]
        regression = regression_for_outcomes(relative, design)
        estimates = regression.fit(relative)
        p = np.empty((len(design.terms), len(reference)))
        for row, columns in zip(p, design.terms.values(), strict=True):
            f, dof = term_f(regression, estimates, columns)
            row[:] = special.fdtrc(len(columns), dof, f)
        if p.min() * p.size > _EFFECT_ALPHA:
            break
        del reference[np.argmin(p.min(axis=0))]
    return reference
