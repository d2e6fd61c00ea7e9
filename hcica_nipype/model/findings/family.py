"""Hold the family-wise error over all contrasts, tested networks and measures.

Each measure has an equal share of alpha, within which Holm's method adjusts. The test of a network's shape is
the Simes test over its voxels: the least of their weighted Benjamini-Hochberg values.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.design.design import Design
from hcica_nipype.model.findings import outcomes
from hcica_nipype.model.findings.outcomes import Outcome
from hcica_nipype.model.findings.reliability import reliabilities
from hcica_nipype.model.findings.tests import OutcomeModel
from hcica_nipype.model.layout.blocks import release
from hcica_nipype.model.population import in_network
from hcica_nipype.model.questions import Question
from hcica_nipype.model.result import Fit
from hcica_nipype.stats.fdr import holm, q_values


@dataclass(frozen=True)
class Finding:
    """One test of the family, significant or not. Networks are counted from 0."""

    question: Question
    measure: str
    network: int
    other_network: int | None
    effect: float
    """For shape, a share of the network's peak; for strength, a log ratio; for connectivity, of Fisher's z."""
    margin: float
    detectable: float
    p: float
    p_adjusted: float = 1.0
    voxels: int | None = None
    """For shape, those below alpha for the whole study."""
    voxels_this_way: int = 0
    """Those whose effect is given: the voxels with the sign of the strongest."""


@dataclass(frozen=True)
class Family:
    findings: list[Finding]
    """The strongest first."""
    q: dict[str, NDArray]
    """(networks, voxels) for each question: a voxel's value for the whole study."""
    z: dict[str, NDArray]
    """The moderated z where that is below alpha, and 0 elsewhere."""
    strengths: NDArray
    reference: list[int]
    connectivity: NDArray
    reliability: NDArray | None = None
    """With visits, (networks, 2): of the map and of the strength."""


def _mean_over(outcome: Outcome, voxels: NDArray, design: Design, question: Question) -> tuple[float, float]:
    """The effect on the subjects' means over some `voxels`, and its margin."""
    means = outcome.values[:, voxels].mean(axis=1, keepdims=True)
    tested = OutcomeModel(Outcome(means, outcome.covariance), design).test(question)
    return float(tested.effect[0]), float(tested.margin()[0])


def _shapes(
    fit: Fit, network: int, design: Design, questions: Sequence[Question], alpha: float, level: float
) -> Iterator[tuple[Finding, NDArray, NDArray]]:
    """For each question, the network's test and its voxels' q and z. `level` is that of a single test."""
    outcome = outcomes.shape(fit, network)
    model = OutcomeModel(outcome, design)
    population = fit.population[network]
    peak = float(population.max() - np.median(population)) or 1.0
    own = in_network(population) | (population == population.max())
    own_levels = level * np.broadcast_to(outcome.importance, own.shape)[own] / len(own)
    for question in questions:
        tested = model.test(question)
        q = q_values((tested.p / outcome.importance)[None])[0]
        p = q.min()
        # A refit enlarges the chance effect that caused it, so the maps before it must pass as well.
        for index in np.flatnonzero(fit.first_stage.networks == network):
            before = model.test(question, fit.first_stage.effects[index] * model.plain_deviation)
            p = max(p, q_values((before.p / outcome.importance)[None]).min())
        best = np.argmin(tested.p / outcome.importance)
        region = (q < alpha) & (np.sign(tested.z) == np.sign(tested.z[best]))
        region[best] = True
        effect, margin = _mean_over(outcome, region, design, question)
        detectable = float(np.median(tested.detectable(own_levels, own)))
        finding = Finding(
            question, "shape", network, None, effect / peak, margin / peak, detectable / peak, float(p)
        )
        yield replace(finding, voxels_this_way=int(region.sum())), q, tested.z
    release(fit.unmixed)


def _singles(
    measure: str,
    values: NDArray,
    places: Sequence[tuple[int, int | None]],
    design: Design,
    questions: Sequence[Question],
    level: float,
) -> Iterator[Finding]:
    """For `values` (subjects, places), where a place is a network or a pair."""
    model = OutcomeModel(Outcome(values), design)
    for question in questions:
        tested = model.test(question)
        numbers = np.column_stack([tested.effect, tested.margin(), tested.detectable(level), tested.p])
        for (network, other), (effect, margin, detectable, p) in zip(places, numbers.tolist(), strict=True):
            yield Finding(question, measure, network, other, effect, margin, detectable, p)


def study_family(
    fit: Fit,
    design: Design,
    questions: Sequence[Question],
    networks: Sequence[int],
    connectivity: str,
    alpha: float,
) -> Family:
    """Test the `networks`, which are in rising order, and their pairs."""
    strengths, reference = outcomes.strengths(outcomes.log_amplitudes(fit), design)
    connections = outcomes.connectivity(fit.time_courses, connectivity)
    n_networks = len(fit.population)
    pairs = {
        pair: column
        for column, pair in enumerate(combinations(range(n_networks), 2))
        if set(pair) <= set(networks)
    }
    singles: dict[str, tuple[NDArray, Sequence[tuple[int, int | None]]]] = {}
    if n_networks == 2 and networks:  # there is one ratio
        singles["strength"] = strengths[:, [networks[0]]], [(networks[0], 1 - networks[0])]
    elif n_networks > 2 and networks:
        singles["strength"] = strengths[:, list(networks)], [(network, None) for network in networks]
    if pairs:
        singles["connectivity"] = connections[:, list(pairs.values())], list(pairs)
    n_measures = 1 + len(singles)

    def level(n_places: int) -> float:
        return alpha / n_measures / max(1, n_places * len(questions))

    q = {question.name: np.ones(fit.population.shape, np.float32) for question in questions}
    z = {question.name: np.zeros(fit.population.shape, np.float32) for question in questions}
    shapes = []
    for network in networks:
        for finding, voxel_q, voxel_z in _shapes(
            fit, network, design, questions, alpha, level(len(networks))
        ):
            shapes.append(finding)
            q[finding.question.name][network] = voxel_q
            z[finding.question.name][network] = voxel_z
    measures = [shapes]
    for measure, (values, places) in singles.items():
        measures.append(list(_singles(measure, values, places, design, questions, level(len(places)))))

    findings = []
    for tests in measures:
        adjusted = np.minimum(n_measures * holm(np.array([finding.p for finding in tests])), 1)
        for finding, p in zip(tests, adjusted.tolist(), strict=True):
            voxels = None
            if finding.measure == "shape":
                row = q[finding.question.name][finding.network]
                np.maximum(row, max(p, np.finfo(np.float32).tiny), out=row)
                voxels = int((row < alpha).sum())
            findings.append(replace(finding, p_adjusted=p, voxels=voxels))
    findings.sort(key=lambda finding: (finding.p_adjusted, finding.p))
    shown = {name: np.where(q[name] < alpha, z[name], 0) for name in q}
    return Family(
        findings, q, shown, strengths, reference, connections, reliabilities(fit, design, strengths)
    )
