"""Examine each finding as a reviewer would: how large is it, and what does it depend on?"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.model.hypotheses import Hypothesis
from hcica_nipype.model.outcomes import OutcomeModel
from hcica_nipype.results.fitted import Analysis
from hcica_nipype.results.robustness import Checker, Refit
from hcica_nipype.results.scores import Score, Scorer
from hcica_nipype.results.sizes import Size, replication_sizes, signed_r, size_of, t_per_root_dof
from hcica_nipype.results.tables import (
    ALL_MEASURES,
    REFITS,
    Finding,
    FindingRow,
    OverviewRow,
    RobustnessRow,
    Tables,
    UnitTable,
)
from hcica_nipype.stats.working import regression_for_design

_VALUES = (
    "Each subject's value of each finding, after its covariates. A column is named for the contrast, the measure and "
    "the networks. For strength, connectivity and spectrum it is the value that was tested. For shape it is the mean "
    "over the voxels that the finding's effect averages, as a fraction of the network's peak; those were selected, so "
    "a test of this column is circular. The columns in HeldOutColumns stand for many values. They hold the covariate's "
    "prediction from those by a model that was trained on other people, in standard deviations."
)


@dataclass(frozen=True)
class Expectation:
    """This class holds the effect that a finding's claim should have in new people."""

    per_unit: float
    """In standard deviations of the claim's score, per unit of the contrast. It is corrected for selection."""
    held_out: float = np.nan
    """The same without that correction, if the score is a weighted sum."""


@dataclass
class Examination:
    """An examination holds the size, the subjects' values and the checks of each finding."""

    sizes: dict[Finding, Size] = field(default_factory=dict)
    """The sizes of the findings, and of the overall tests that are not significant."""
    expectations: dict[Finding, Expectation] = field(default_factory=dict)
    """The findings that are claims, in the order in which a replication tests them."""
    n_replication: dict[Finding, int] = field(default_factory=dict)
    scores: dict[Finding, Score] = field(default_factory=dict)
    checks: dict[Finding, list[RobustnessRow]] = field(default_factory=dict)

    def sized(self, row: Any) -> Any:
        """Return a row of the overview or of the findings, with its size filled in."""
        if not (size := self.sizes.get(row.finding)):
            return row
        n_replication = self.n_replication.get(row.finding)
        row = replace(row, r_low=size.low, r_high=size.high, n_replication=n_replication)
        return replace(row, r=size.r) if isinstance(row, FindingRow) else row

    @property
    def values(self) -> UnitTable | None:
        """Return the subjects' values with a column for each finding, or None without any."""
        if not self.scores:
            return None
        columns = [finding.name for finding in self.scores]
        held_out = [finding.name for finding, score in self.scores.items() if score.observed is not None]
        about = {"Description": _VALUES, "ValueColumns": columns, "HeldOutColumns": held_out}
        return UnitTable(columns, np.hstack([score.outcome.values for score in self.scores.values()]), about)


def _stored_checks(analysis: Analysis, whole: RobustnessRow) -> list[RobustnessRow]:
    """Return a finding's checks in the refits that a stored fit remembers, unless it was then another value."""
    rows = [row for row in analysis.refit_checks if row.finding == whole.finding]
    is_same = rows and np.isclose(rows[0].effect, whole.effect, rtol=1e-4, atol=0)
    return [row for row in rows if row.perturbation in REFITS] if is_same else []


def _sized(
    scorer: Scorer, hypothesis: Hypothesis, row: OverviewRow | FindingRow, score: Score | None, dof: float
) -> tuple[Size, Expectation, float]:
    """Return a finding's size, and its effect in new people: per unit of the contrast, and as `t_per_root_dof`."""
    analysis = scorer.analysis
    alpha = analysis.recipe.questions.alpha
    if score and row.finding.network and scorer.measures[row.measure].has_one_value_a_part:
        model = OutcomeModel(score.outcome, analysis.design)
        tested = model.test(hypothesis)
        effect = abs(float(tested.effect[0]))
        r = signed_r(effect / tested.error[0], tested.dof)
        size = size_of(r, tested.dof, row, alpha, is_held_out=False)
        expectation = Expectation(size.kept * effect / float(model.residual_sd[0]))
        return size, expectation, size.kept * t_per_root_dof(size.r)
    # The overview's r of all measures also has the fine covariance, which a claim cannot carry.
    held_out = scorer.held_out(hypothesis, row.finding, with_fine=False)
    r = row.r_held_out if isinstance(row, OverviewRow) else held_out.r
    size = size_of(r, dof, row, alpha, is_held_out=True)
    effect = np.nan if hypothesis.weights is None else t_per_root_dof(held_out.r)
    per_unit = float(effect / held_out.observed.std())
    return size, Expectation(size.kept * per_unit, per_unit), size.kept * effect


def examine(
    scorer: Scorer,
    hypotheses: Sequence[Hypothesis],
    tables: Tables,
    picked: Mapping[Finding, NDArray | None],
    refits: Sequence[Analysis],
) -> Examination:
    """Examine the findings among the `tables`' tests. `picked` holds each one's `Estimate.picked`."""
    analysis = scorer.analysis
    design = analysis.design
    regression = regression_for_design(design)
    by_name = {
        test.name: (test, regression.dof_of(test.contrasts(len(design.columns)))) for test in hypotheses
    }
    matched = [Refit(scorer, refit) for refit in refits] if tables.overall_findings else []
    examination = Examination()
    expected = {}
    for overall in tables.overview:
        hypothesis, dof = by_name[overall.contrast]
        if overall.p_adjusted >= tables.alpha:
            size = size_of(overall.r_held_out, dof, overall, tables.alpha, is_held_out=True)
            examination.sizes[overall.finding] = size
            continue
        rows: list[OverviewRow | FindingRow] = [overall, *tables.found(overall.measure, overall.contrast)]
        for row in rows:
            finding = row.finding
            score = scorer.score(hypothesis, finding, picked.get(finding))
            size, expectation, effect = _sized(scorer, hypothesis, row, score, dof)
            examination.sizes[finding] = size
            if finding.measure != ALL_MEASURES or len(scorer.measures) > 1:
                examination.expectations[finding] = expectation
                expected[finding] = effect, size.dof
            if score:
                examination.scores[finding] = score
                checker = Checker(analysis, finding, hypothesis, score)
                checks = list(checker.in_the_sample())
                in_refits = list(checker.in_refits(matched, picked.get(finding)))
                examination.checks[finding] = checks + (in_refits or _stored_checks(analysis, checks[0]))
    examination.n_replication = replication_sizes(expected, design, tables.alpha)
    return examination
