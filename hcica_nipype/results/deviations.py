"""Find the networks in which one person differs from a reference group, at one error rate for that person.

Each network gets a score for its shape, its strength and its connectivity. No formula gives these scores' distribution
in real people. So each reference person is left out and scored in turn, and a person's p-value is the rank of their
most extreme score among those people's.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy import special

from hcica_nipype.design.reference import FEWEST_PEOPLE, ReferenceGroup
from hcica_nipype.design.visits import in_time_order
from hcica_nipype.design.words import grouped
from hcica_nipype.model.individual.posterior import FEWEST_FOR_A_MEDIAN, heights_of, variance_trend
from hcica_nipype.model.individual.scans import Scan
from hcica_nipype.results.fitted import Analysis
from hcica_nipype.results.naming import tested_networks
from hcica_nipype.results.tables import DeviationRow
from hcica_nipype.stats.normative import Norm

SHARES = {"shape": 0.7, "strength": 0.15, "connectivity": 0.15}
"""Each measure's share of a person's error rate. Shape has most, since it also shows where the deviation lies."""
CHANGE = "_change"
"""The end of a measure's name in the rows that compare a visit with the one before it."""

_LEAST_MARGIN = 0.1  # standard deviations by which a covariate may always lie outside the reference group's
_LEAST_COVERED = 0.9  # of a network, without which its time course is not compared
# The networks that a median needs, in the order of `SHARES`. A connection is part of two networks' scores, so their
# median needs twice as many.
_FEWEST_NETWORKS = (FEWEST_FOR_A_MEDIAN, FEWEST_FOR_A_MEDIAN, 2 * FEWEST_FOR_A_MEDIAN)
_TINY = 1e-300


@dataclass(frozen=True)
class Visit:
    """One subject or visit, or the change between two visits, that is compared with the reference group."""

    subject: str
    session: str
    read: Callable[[], Scan]
    n_volumes: float
    covariates: NDArray
    """The row of the design, in the columns that are allowed for."""
    block: int | None = None
    """The number of the person's independent block in the fit's design, or None for someone new."""
    since: str | None = None
    """For a change, the earlier session."""

    @property
    def is_change(self) -> bool:
        return self.since is not None


def _change(before: Visit, after: Visit) -> Visit:
    """Return the difference of two visits, which is compared as if it were a visit."""

    def read() -> Scan:
        first = before.read()
        second = after.read()
        return Scan(
            second.maps.astype(np.float32) - first.maps,
            first.noise + second.noise,
            (first.profile.astype(np.float32) + second.profile) / 2,
            second.signal,
            second.dynamics - first.dynamics,
        )

    n_volumes = 1 / (1 / before.n_volumes + 1 / after.n_volumes)
    covariates = after.covariates - before.covariates
    return replace(after, read=read, n_volumes=n_volumes, covariates=covariates, since=before.session)


def _changes(visits: Sequence[Visit]) -> Iterator[Visit]:
    """Yield each change from one of a person's visits to the next."""
    for own in by_subject(visits).values():
        by_session = {visit.session: visit for visit in own}
        for before, after in pairwise(in_time_order(by_session)):
            yield _change(by_session[before], by_session[after])


def by_subject(visits: Sequence[Visit]) -> dict[str, list[Visit]]:
    return grouped(visits, lambda visit: visit.subject)


def _relative(scores: NDArray, fewest: int) -> NDArray:
    """Subtract a person's median over the networks. A short or noisy scan raises all networks' scores alike."""
    return scores - np.median(scores) if len(scores) >= fewest else scores


class _Scorer:
    """A scorer gives a visit a z score for each measure and network. It learns from the `reference` visits."""

    def __init__(self, reference: Sequence[Visit], population: NDArray) -> None:
        blocks = np.array([visit.block for visit in reference])
        covariates = np.array([visit.covariates for visit in reference])
        margin = np.maximum(np.ptp(covariates, axis=0) / 2, _LEAST_MARGIN)
        self._limits = covariates.min(axis=0) - margin, covariates.max(axis=0) + margin
        dynamics = []
        self._noise = np.zeros(len(population))
        profile = np.zeros(population.shape[1])
        for scan in (visit.read() for visit in reference):
            dynamics.append(scan.dynamics)
            self._noise += np.diag(scan.noise) / len(reference)
            profile += scan.profile.astype(float) / len(reference)
        self._n_volumes = np.median([visit.n_volumes for visit in reference])
        self._weights = np.sqrt(heights_of(population))
        self._maps = Norm(lambda row: reference[row].read().maps, covariates, blocks)
        self._trend = variance_trend(self._maps.variance, population, profile)
        self._dynamics = Norm(dynamics.__getitem__, covariates, blocks)
        is_strength = np.eye(len(population), dtype=bool)
        variance = self._dynamics.variance
        of_connection = variance[~is_strength].sum() / max((~is_strength).sum(), 1)
        self._typical = np.where(is_strength, variance[is_strength].mean(), of_connection)

        # The sizes of the reference people's own departures, each from the others, are the norm of those sizes.
        self._known = {(visit.subject, visit.session): self._sizes(visit) for visit in reference}
        self._usual = np.mean(list(self._known.values()), axis=0)
        sizes = [self._relative_sizes(visit) for visit in reference]
        self._of_sizes = Norm(sizes.__getitem__, np.empty((len(blocks), 0)), blocks)

    def covers(self, visit: Visit) -> bool:
        """Tell whether a visit's covariates are near enough to the reference people's for a prediction."""
        return bool((np.clip(visit.covariates, *self._limits) == visit.covariates).all())

    def _noisiness(self, scan: Scan) -> NDArray:
        """Return how many times the reference people's variance (q,) a scan has. About half of theirs is noise."""
        return (1 + np.diag(scan.noise) / (self._noise + _TINY)) / 2

    def voxel_z(self, visit: Visit, scan: Scan) -> NDArray:
        """Return each voxel's departure (q, V) in standard deviations, allowing for the noise of the person's scan."""
        z = self._maps.z(scan.maps, visit.covariates, visit.block, self._trend)
        return z / np.sqrt(self._noisiness(scan))[:, None]

    def _sizes(self, visit: Visit) -> NDArray:
        """Return how far each network (measures, q) departs: the log of a mean size or, for strength, a z score."""
        scan = visit.read()
        # Sizes are added up, and not squares, since healthy people often have a few voxels that are far out.
        sizes = np.abs(self.voxel_z(visit, scan))
        has_signal = ~np.isnan(sizes[0])
        sizes = sizes[:, has_signal]
        weights = self._weights[:, has_signal]
        inside = (weights * sizes).sum(axis=1) / (weights.sum(axis=1) + _TINY)
        # A map that is poorly estimated is so everywhere, so the network counts partly relative to the whole brain.
        shape = np.log(inside + _TINY) - np.log(sizes.mean(axis=1) + _TINY) / 2
        z = self._dynamics.z(scan.dynamics, visit.covariates, visit.block, self._typical)
        z /= np.sqrt(max(self._n_volumes / visit.n_volumes, np.median(self._noisiness(scan)), 1))
        is_covered = (weights**4).sum(axis=1) >= _LEAST_COVERED * (self._weights**4).sum(axis=1)
        z *= np.outer(is_covered, is_covered)
        connections = np.square(z).sum(axis=1) - np.square(np.diag(z))
        return np.array([shape, np.diag(z), np.log(connections + _TINY)])

    def _relative_sizes(self, visit: Visit) -> NDArray:
        sizes = self._known.get((visit.subject, visit.session)) if visit.block is not None else None
        departures = (self._sizes(visit) if sizes is None else sizes) - self._usual
        return np.array(list(map(_relative, departures, _FEWEST_NETWORKS)))

    def scores(self, visit: Visit) -> NDArray:
        """Return a visit's z scores (measures, q). Only that of strength can be extreme by being negative."""
        typical = self._of_sizes.variance.mean(axis=1, keepdims=True)
        return self._of_sizes.z(self._relative_sizes(visit), np.empty(0), visit.block, typical)


def people_needed(alpha: float) -> int:
    """Return the smallest reference group with which a person's p-value can be below `alpha`."""
    return math.floor(1 / alpha + 1e-9)


class Comparison:
    """A comparison holds a fit's reference `group`, with the scores that its people get when they are left out."""

    def __init__(self, analysis: Analysis, group: ReferenceGroup) -> None:
        design = analysis.design
        self.group = group
        self._spread = design.matrix[group.rows][:, group.columns].std(axis=0)
        self.fitted = []
        by_row = zip(design.subjects, design.sessions, design.centred, design.blocks.tolist(), strict=True)
        for row, (subject, session, values, block) in enumerate(by_row):
            read = partial(analysis.scans.scan, row)
            n_volumes = analysis.sample.subjects[row].n_kept
            self.fitted.append(Visit(subject, session, read, n_volumes, self.scaled(values), block))
        population = analysis.fit.population
        self.networks = tested_networks(analysis.networks, analysis.recipe.questions.test_networks)
        self._measures = list(SHARES)[: 3 if len(population) > 1 else 1]
        members = [self.fitted[row] for row in group.rows]
        self._scorers = {False: _Scorer(members, population)}
        changes = list(_changes(members))
        if len({visit.block for visit in changes}) >= FEWEST_PEOPLE:
            self._scorers[True] = _Scorer(changes, population)
        self.n_people = len({visit.block for visit in members})
        # Each reference person's block, and the evidence (visits and changes, measures, networks) against that person.
        self._left_out = [
            (own[0].block, self._evidence(self._scored(own))) for own in by_subject(members).values()
        ]
        self._largest: dict[int | None, float] = {}  # relatives are not independent, so a family counts once
        for block, evidence in self._left_out:
            self._largest[block] = evidence.max(initial=self._largest.get(block, 0))

    @property
    def has_changes(self) -> bool:
        """Tell whether enough reference people came twice for a change to be compared with theirs."""
        return True in self._scorers

    def scaled(self, row: NDArray) -> NDArray:
        """Return the covariates that are allowed for, from a centred `row` of the design."""
        return row[self.group.columns] / self._spread

    def is_unlike(self, visits: Sequence[Visit]) -> bool:
        """Tell whether one person's covariates, or their changes, lie far outside the reference group's."""
        compared = [*visits, *(_changes(visits) if self.has_changes else ())]
        return not all(self._scorers[visit.is_change].covers(visit) for visit in compared)

    def _scored(self, visits: Sequence[Visit]) -> list[tuple[Visit, NDArray]]:
        """Return one person's visits and changes, with the z scores (measures, tested networks) of each."""
        # A change over a much longer time than the reference people's would stand out for that alone.
        changes = filter(self._scorers[True].covers, _changes(visits)) if self.has_changes else ()
        compared = [*visits, *changes]
        return [
            (visit, self._scorers[visit.is_change].scores(visit)[: len(self._measures), self.networks])
            for visit in compared
        ]

    def _evidence(self, scored: Sequence[tuple[Visit, NDArray]]) -> NDArray:
        """Put the z scores on one scale: minus the log of a normal tail, over the measure's share."""
        z = np.array([scores for _, scores in scored])
        is_two_sided = np.array([name == "strength" for name in self._measures])[:, None]
        log_p = np.where(is_two_sided, np.log(2) + special.log_ndtr(-np.abs(z)), special.log_ndtr(-z))
        return np.log([[SHARES[name]] for name in self._measures]) - log_p - np.log(min(SHARES.values()))

    def voxel_z(self, visit: Visit) -> NDArray:
        """Return a visit's maps of z scores (q, V), which are 0 where it has no signal. They are not corrected."""
        return np.nan_to_num(self._scorers[False].voxel_z(visit, visit.read())).astype(np.float32)

    def rows(self, visits: Sequence[Visit]) -> Iterator[DeviationRow]:
        """Yield a row for each visit and change, measure and tested network of these people."""
        blocks = np.array([block for block, _ in self._left_out])
        counts = np.array([len(evidence) for _, evidence in self._left_out])
        by_measure = np.concatenate([evidence for _, evidence in self._left_out]).swapaxes(0, 1)
        pooled = np.sort(by_measure.reshape(len(self._measures), -1))
        for own in by_subject(visits).values():
            scored = self._scored(own)
            evidence = self._evidence(scored)
            others = blocks != own[0].block
            rivals = np.sort([largest for block, largest in self._largest.items() if block != own[0].block])
            beaten = np.searchsorted(rivals, evidence)
            # A person with more visits than the reference people has had more chances to stand out.
            chances = max(len(scored) / counts[others].mean(), 1)
            adjusted = np.minimum(chances * (1 + len(rivals) - beaten) / (1 + len(rivals)), 1)
            for index, measure, place in np.ndindex(evidence.shape):
                visit, z = scored[index]
                at = index, measure, place
                n_above = pooled.shape[1] - np.searchsorted(pooled[measure], evidence[at], side="right")
                yield DeviationRow(
                    participant_id=visit.subject,
                    session=visit.session or None,
                    network=self.networks[place] + 1,
                    measure=self._measures[measure] + CHANGE * visit.is_change,
                    z=float(z[measure, place]),
                    p=float(min((1 + n_above) / (1 + pooled.shape[1]), adjusted[at])),
                    p_adjusted=float(adjusted[at]),
                    beyond_reference=bool(beaten[at] == len(rivals)),
                    since=visit.since,
                )
