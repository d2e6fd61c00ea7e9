"""The amplitudes of the networks' time courses, and their strength relative to each other."""

import numpy as np
from numpy.typing import NDArray
from scipy import special

from hcica_nipype.design.design import Design
from hcica_nipype.model.layout.blocks import release
from hcica_nipype.model.result import Fit
from hcica_nipype.stats.wald import term_f
from hcica_nipype.stats.working import regression_of

_PLAINLY_DIFFERS = 0.01  # over all networks and terms
_FEWEST_IN_REFERENCE = 2


def log_amplitudes(fit: Fit) -> NDArray:
    """(subjects, q) the log deviation of each time course; dual regression keeps it in the height of its maps."""
    amplitudes = np.array([course.std(axis=0) for course in fit.time_courses], np.float64)
    if fit.settings.model == "dual-regression":
        for network, population in enumerate(fit.population):
            centred = population - population.mean()
            amplitudes[:, network] *= np.abs(fit.unmixed[network] @ centred) / (centred @ centred)
            release(fit.unmixed)
    return np.log(np.maximum(amplitudes, np.finfo(np.float32).tiny))


def relative_to(amplitudes: NDArray, usual: NDArray, reference: list[int]) -> NDArray:
    """Log `amplitudes` (subjects, q) over the `usual` ones (q,), less the median of the other `reference` networks.

    Without `usual`, the network of middling amplitude would be every subject's median.
    """
    departures = amplitudes - usual
    relative = np.zeros_like(departures)
    for network in range(len(usual)):
        if others := [one for one in reference if one != network]:
            relative[:, network] = departures[:, network] - np.median(departures[:, others], axis=1)
    return relative


def strengths(amplitudes: NDArray, design: Design) -> tuple[NDArray, list[int]]:
    """Log `amplitudes` (subjects, q) relative to each subject's reference networks, and those networks.

    Noise and a file's scale move all of a subject's networks together. A network whose strength plainly differs
    leaves the reference, or it would move the median, and so all the others.
    """
    reference = list(range(amplitudes.shape[1]))
    while True:
        relative = relative_to(amplitudes, amplitudes.mean(axis=0), reference)
        if len(reference) <= _FEWEST_IN_REFERENCE or not design.terms:
            return relative, reference
        regression = regression_of(relative[:, reference], design)
        estimates = regression.fit(relative[:, reference])
        p = np.empty((len(design.terms), len(reference)))
        for row, columns in zip(p, design.terms.values(), strict=True):
            f, dof = term_f(regression, estimates, columns)
            row[:] = special.fdtrc(len(columns), dof, f)
        if p.min() * p.size > _PLAINLY_DIFFERS:
            return relative, reference
        del reference[np.argmin(p.min(axis=0))]
