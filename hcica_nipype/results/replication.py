"""Test the claims of an earlier study in new people. `claim_family` says how they share one error rate."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.design.design import Design
from hcica_nipype.design.transfer import weights_in
from hcica_nipype.errors import InputError, Problems
from hcica_nipype.files import counted, plural
from hcica_nipype.model.hypotheses import Hypothesis, check_blocks, find_hypothesis
from hcica_nipype.model.outcomes import Outcome, OutcomeModel
from hcica_nipype.results.claim_family import ENOUGH_POWER, adjusted_p, power
from hcica_nipype.results.claims import Claim, Claims
from hcica_nipype.results.measures import check_runs, measure_named
from hcica_nipype.results.sample import SubjectRecord
from hcica_nipype.results.sizes import signed_r
from hcica_nipype.results.tables import ReplicationRow
from hcica_nipype.results.words import two_decimals
from hcica_nipype.settings import FitSettings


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
    scores = [
        sum(values[key] @ weights.astype(float) for key, weights in claim.weights.items())
        for claim in claims.claims
    ]
    return np.column_stack(scores)


def _test(
    claim: Claim, score: NDArray, design: Design, hypothesis: Hypothesis
) -> tuple[ReplicationRow, float, float]:
    """Test one claim's `score` (subjects, 1) by itself. Return its row, the t to expect, and its degrees of freedom."""
    model = OutcomeModel(Outcome(score), design)
    tested = model.test(hypothesis)
    p = model.cautious_p(hypothesis)
    effect = float(tested.effect[0])
    spread = float(model.residual_sd[0])
    if hypothesis.weights is not None:
        p = p / 2 if effect > 0 else 1 - p / 2
    expected_t = np.maximum(claim.expected, 0) * spread / tested.error[0]
    row = ReplicationRow(
        **vars(claim.finding),
        effect_discovery=claim.effect,
        effect_replication=effect * float(np.sign(claim.effect)) if claim.is_one_value else effect / spread,
        r_discovery=claim.r,
        r_replication=signed_r(effect / tested.error[0], tested.dof),
        p=float(p[0]),
        p_adjusted=1.0,
        power=np.nan,
        replicated=False,
        claim=claim.text,
    )
    return row, expected_t, tested.dof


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
        sentence += "." if row.power >= ENOUGH_POWER else ", so that does not show that the claim is false."
    return sentence


def rows_of_scores(claims: Claims, scores: NDArray, design: Design, alpha: float) -> list[ReplicationRow]:
    """Test the `scores` (subjects, claims) from `scores_of` in a design."""
    hypotheses = hypotheses_for(claims, design)
    tests = [
        _test(claim, score[:, None], design, hypotheses[claim.contrast])
        for claim, score in zip(claims.claims, scores.T, strict=True)
    ]
    rows, expected_t, dof = zip(*tests, strict=True)
    findings = [claim.finding for claim in claims.claims]
    adjusted = adjusted_p(findings, np.array([row.p for row in rows])).tolist()
    chances = power(findings, np.array(expected_t), np.array(dof, float), alpha).tolist()
    return [
        replace(row, p_adjusted=p, replicated=p < alpha, power=chance)
        for row, p, chance in zip(rows, adjusted, chances, strict=True)
    ]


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
