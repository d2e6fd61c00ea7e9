"""What a study tests: each network's shape and strength, and each pair's connectivity. No outcome needs a refit."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import special

from hcica_nipype.design.design import Design
from hcica_nipype.model.layout.blocks import release
from hcica_nipype.model.result import Fit
from hcica_nipype.stats.sandwich import Covariance
from hcica_nipype.stats.wald import term_f
from hcica_nipype.stats.working import regression_of

_RIDGE = 0.1  # of partial correlations, as in FSLNets
_LARGEST_R = 1 - 1e-7
_PLAINLY_DIFFERS = 0.01  # over all networks and terms
_FEWEST_IN_REFERENCE = 2
_BACKGROUND_WEIGHT = 0.3  # so that effects outside the network can still be found


@dataclass(frozen=True)
class Outcome:
    """Anything with values for each subject."""

    values: NDArray
    """(subjects, n)"""
    covariance: Covariance | None = None
    """By default it is estimated from the values, with the same variance for all units."""
    trend: NDArray | None = None
    """(n,) what the residual variances follow, if they are to be moderated."""
    importance: NDArray | float = 1.0
    """(n,) the weight of each hypothesis, with mean 1."""


def shape(fit: Fit, network: int) -> Outcome:
    """A network's maps. Its own voxels count most (Genovese, Roeder and Wasserman 2006)."""
    activation = fit.activation[network].astype(np.float64) + 1e-12
    importance = _BACKGROUND_WEIGHT + (1 - _BACKGROUND_WEIGHT) * activation / activation.mean()
    return Outcome(fit.unmixed[network], fit.covariance(network), fit.population[network], importance)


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


def connectivity(courses: list[NDArray], kind: str) -> NDArray:
    """(subjects, pairs) Fisher's z of the "full" or "partial" correlations, in the order of `numpy.triu_indices`."""
    q = courses[0].shape[1]
    rows = []
    for course in courses:
        r = np.corrcoef(course.T).reshape(q, q)
        if kind == "partial":
            precision = np.linalg.inv(r + _RIDGE * np.eye(q))
            deviations = np.sqrt(np.diag(precision))
            r = -precision / np.outer(deviations, deviations)
        rows.append(r[np.triu_indices(q, 1)])
    return np.arctanh(np.clip(rows, -_LARGEST_R, _LARGEST_R))
