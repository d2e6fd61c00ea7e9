"""Test the claims of an earlier study in new people, at one family-wise error rate.

Each contrast has an equal share of alpha. Its claims are tested from the top down: all measures together, then each
measure, then that measure's networks or pairs. A claim can replicate only if the one above it does. The measures of a
contrast divide its share equally, and the networks or pairs of a measure are adjusted by Holm's method.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import special

from hcica_nipype.design.design import Design
from hcica_nipype.design.transfer import weights_in
from hcica_nipype.errors import InputError, Problems
from hcica_nipype.files import counted, plural
from hcica_nipype.model.hypotheses import Hypothesis, check_blocks, find_hypothesis
from hcica_nipype.model.outcomes import Outcome, OutcomeModel
from hcica_nipype.results.claims import Claim, Claims, signed_r
from hcica_nipype.results.measures import check_runs, measure_named
from hcica_nipype.results.sample import SubjectRecord
from hcica_nipype.results.tables import ALL_MEASURES, ReplicationRow
from hcica_nipype.results.words import two_decimals
from hcica_nipype.settings import FitSettings
from hcica_nipype.stats.fdr import holm
from hcica_nipype.stats.unequal_variances import allowing_for_noisy_units

_ENOUGH_POWER = 0.8


@dataclass(frozen=True)
class NewSubject:
    """This class holds one new subject or visit, unmixed with the networks of an earlier study."""

    record: SubjectRecord
    maps: NDArray
    """The maps (tested networks, n) in the voxels that the claims weigh."""
    has_signal: NDArray
    """Whether the subject has signal in each of the networks' voxels."""
    time_courses: NDArray
    """The time courses (kept volumes, networks), corrected for noise."""


@dataclass(frozen=True)
class Replication:
    """This class holds the test of each claim, and the sentences that sum them up."""

    rows: list[ReplicationRow]
    summary: list[str]
    notices: list[str]


def hypotheses_for(claims: Claims, design: Design) -> dict[str, Hypothesis]:
    """Return the test in a new `design` of each of the claims' contrasts, or refuse a design that lacks one."""
    problems = Problems()
    hypotheses = {}
    for name, definition in {claim.contrast: claim.definition for claim in claims.claims}.items():
        try:
            if definition is None:
                term = find_hypothesis(design, name)
                hypotheses[name] = replace(term, weights=None, columns=tuple(term.involved.tolist()))
            else:
                hypotheses[name] = Hypothesis(name, name, weights_in(design, definition))
        except InputError as error:
            cause = error if definition else "this study's formula has no such term"
            problems.add(
                f"The earlier study has claims about {name}, but {cause}. Put that covariate into the table and the "
                "formula, with the earlier study's name, levels and unit."
            )
    problems.raise_any()
    check_blocks(design, hypotheses.values())
    return hypotheses


def scores_of(claims: Claims, subjects: Sequence[NewSubject], design: Design) -> NDArray:
    """Return each new subject's score (subjects, claims). Only voxels in which all subjects have signal count."""
    analysis = claims.networks
    # These time courses carry the amplitudes in every model, which the default settings say to the measures.
    fit = replace(analysis.fit, time_courses=[one.time_courses for one in subjects], settings=FitSettings())
    sample = replace(analysis.sample, subjects=tuple(one.record for one in subjects))
    analysis = replace(analysis, fit=fit, sample=sample, design=design)
    in_all = np.logical_and.reduce([one.has_signal for one in subjects])
    values = {
        ("shape", place): np.array([one.maps[place] for one in subjects]) * in_all[voxels]
        for place, voxels in enumerate(claims.voxels)
    }
    for name in sorted({name for claim in claims.claims for name, _ in claim.weights} - {"shape"}):
        check_runs([name], sample.repetition_times)
        measure = measure_named(name)(analysis, analysis.recipe.questions, claims.tested)
        if measure.table and measure.table.columns != claims.columns[name]:
            raise InputError(
                f"These runs give other values of the {name} than the earlier study's, such as other bands. Make the "
                "earlier study's claims again without that measure, from its stored fit."
            )
        values |= {(name, place): own.values for place, own in enumerate(measure.samples())}
    return np.column_stack(
        [
            sum(values[key] @ weights.astype(float) for key, weights in claim.weights.items())
            for claim in claims.claims
        ]
    )


def _shares(claims: Sequence[Claim]) -> list[int]:
    """Return the number of equal shares into which alpha is divided for each claim's measure, or for all measures."""
    measures: dict[str, set[str]] = defaultdict(set)
    for claim in claims:
        measures[claim.contrast] |= {claim.measure} - {ALL_MEASURES}
    return [
        len(measures) * (1 if one.measure == ALL_MEASURES else len(measures[one.contrast])) for one in claims
    ]


def _siblings(claims: Sequence[Claim]) -> list[list[int]]:
    """Group the claims' indices: a measure's networks or pairs are one group, and any other claim is one by itself."""
    groups = defaultdict(list)
    for index, claim in enumerate(claims):
        groups[claim.contrast, claim.measure, claim.network is None].append(index)
    return list(groups.values())


def adjusted_p(claims: Sequence[Claim], p: NDArray) -> NDArray:
    """Adjust the claims' p-values for the family-wise error. Each claim must follow those that are above it."""
    adjusted = np.empty(len(claims))
    shares = _shares(claims)
    above: dict[tuple[str, str], float] = defaultdict(float)
    for group in _siblings(claims):
        first = claims[group[0]]
        least = max(above[first.contrast, ALL_MEASURES], above[first.contrast, first.measure])
        adjusted[group] = np.clip(shares[group[0]] * holm(p[group]), least, 1)
        if first.network is None:
            above[first.contrast, first.measure] = adjusted[group[0]]
    return adjusted


def _test(
    claim: Claim, score: NDArray, design: Design, hypothesis: Hypothesis, level: float
) -> ReplicationRow:
    """Test one claim's `score` (subjects, 1). The power is computed for this `level`."""
    model = OutcomeModel(Outcome(score), design)
    tested = model.test(hypothesis)
    p = tested.p
    if (
        not design.groupings
    ):  # the sandwich estimator of a design with blocks allows for unequal variances already
        p = allowing_for_noisy_units(p, score, model.regression, hypothesis.contrasts(len(design.columns)))
    effect = float(tested.effect[0])
    spread = float(model.residual_sd[0])
    if hypothesis.weights is not None:
        p = p / 2 if effect > 0 else 1 - p / 2
    expected_t = np.maximum(claim.expected, 0) * spread / tested.error[0]
    return ReplicationRow(
        contrast=claim.contrast,
        measure=claim.measure,
        network=claim.network,
        other_network=claim.other_network,
        effect_discovery=claim.effect,
        effect_replication=effect * float(np.sign(claim.effect)) if claim.is_one_value else effect / spread,
        r_discovery=claim.r,
        r_replication=signed_r(effect / tested.error[0], tested.dof),
        p=float(p[0]),
        p_adjusted=1.0,
        power=float(special.stdtr(tested.dof, expected_t + special.stdtrit(tested.dof, level))),
        replicated=False,
        claim=claim.text,
    )


def _sentence(row: ReplicationRow, alpha: float) -> str:
    """Say whether a claim replicates and, if not, how much that means."""
    figures = f"adjusted p = {row.p_adjusted:.2g}"
    if np.isfinite(row.r_discovery + row.r_replication):
        figures = f"r = {two_decimals(row.r_replication)} here and {two_decimals(row.r_discovery)} before; {figures}"
    if row.replicated:
        return f"Replicated: {row.claim} ({figures})."
    sentence = f"Not replicated: {row.claim} ({figures})."
    if row.p < alpha:
        sentence += f" By itself it would pass (p = {row.p:.2g})."
    if np.isfinite(row.power):
        sentence += f" This sample had {row.power:.0%} power"
        sentence += "." if row.power >= _ENOUGH_POWER else ", so that does not show that the claim is false."
    return sentence


def rows_of_scores(claims: Claims, scores: NDArray, design: Design, alpha: float) -> list[ReplicationRow]:
    """Test the `scores` (subjects, claims) from `scores_of` in a design."""
    hypotheses = hypotheses_for(claims, design)
    levels = alpha / np.array(_shares(claims.claims), float)
    for group in _siblings(claims.claims):
        levels[group] /= len(group)
    rows = [
        _test(claim, score[:, None], design, hypotheses[claim.contrast], level)
        for claim, score, level in zip(claims.claims, scores.T, levels, strict=True)
    ]
    adjusted = adjusted_p(claims.claims, np.array([row.p for row in rows])).tolist()
    return [replace(row, p_adjusted=p, replicated=p < alpha) for row, p in zip(rows, adjusted, strict=True)]


def replication_of(
    claims: Claims, subjects: Sequence[NewSubject], design: Design, alpha: float
) -> Replication:
    """Score the new `subjects`, who are the rows of the `design`, and test every claim."""
    if not claims.claims:
        return Replication([], ["The earlier study had no finding, so there is nothing to replicate."], [])
    rows = rows_of_scores(claims, scores_of(claims, subjects, design), design, alpha)
    n_replicated = sum(row.replicated for row in rows)
    headline = (
        f"Of the {counted(len(rows), 'claim')} from {counted(claims.n_subjects, 'subject')}, {n_replicated or 'none'} "
        f"replicated in {counted(len(set(design.subjects)), 'new subject')}, at a family-wise error of {alpha:g}."
    )
    notices = []
    if lacking := np.count_nonzero(~np.logical_and.reduce([one.has_signal for one in subjects])):
        notices.append(
            f"Some subjects have no signal in {lacking:,} of the networks' {len(subjects[0].has_signal):,} "
            f"{plural(claims.networks.sample.noun)}. Those are left out of everyone's scores of shape."
        )
    in_order = sorted(rows, key=lambda row: not row.replicated)
    return Replication(rows, [headline, *(_sentence(row, alpha) for row in in_order)], notices)
