"""Control one family-wise error rate over all contrasts, measures, networks and pairs.

In the combined test, alpha is divided equally among the combinations of a contrast and a measure. Testing is
hierarchical (Meinshausen 2008). The measure is first tested as a whole. Its parts, which are networks or pairs of
networks, can be significant only if that test is. They are tested at the same level, with family-wise control among
them, so the first step costs little power.

Each step combines two kinds of test by a weighted Bonferroni correction. The sum test adds up squared effects, and
finds those that are widespread and weak. The peak test looks at the strongest values, and finds effects that are local
and strong.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.design.design import Design
from hcica_nipype.model.hypotheses import Hypothesis
from hcica_nipype.results.measures.base import Measure
from hcica_nipype.stats.fdr import holm
from hcica_nipype.stats.regression import Regression, evenly_spaced
from hcica_nipype.stats.sum_test import SumTest
from hcica_nipype.stats.working import regression_for_design, working_covariance

PEAK_SHARE = 0.5
"""The fraction of a test's level that goes to the peaks, overall and in each network or pair. Sums get the rest."""

_VALUES_FOR_WEIGHTS = 2000  # the most values from which the subjects' weights are estimated
_FEWEST_FOR_WEIGHTS = 30


@dataclass(frozen=True)
class PValues:
    """This class holds the p-values of one contrast and one measure: overall, and for each network or pair."""

    overall: float
    """The unadjusted p-value of the measure as a whole."""
    overall_adjusted: float
    """The same p-value, adjusted for the family-wise error of the study."""
    parts: NDArray
    """The unadjusted p-value of each network or pair."""
    parts_adjusted: NDArray
    """The p-value of each network or pair, adjusted for the family-wise error of the study."""
    has_too_few_blocks: bool = False
    """Whether there were too few subjects or families for a sum test to be significant, so only peaks were tested."""


def _in_both(unbiased: PValues, from_model: PValues, changes_shape: bool) -> PValues:
    """Combine the tests of two versions of a measure, by taking the larger of their p-values.

    `unbiased` comes from time courses that the covariates did not influence, and `from_model` from the model's time
    courses. A network or pair must be significant in both, because its effect is reported from the model's. The
    overall test needs both only if the contrast clearly `changes_shape`, because a change of shape leaks into any time
    course that the refit has not corrected.
    """
    overall = max(unbiased, from_model, key=lambda p_values: p_values.overall) if changes_shape else unbiased
    return replace(
        overall,
        parts=np.maximum(unbiased.parts, from_model.parts),
        parts_adjusted=np.maximum(unbiased.parts_adjusted, from_model.parts_adjusted),
    )


def by_peaks(peak_p: NDArray, n_measures: int) -> list[PValues]:
    """Adjust one measure's `peak_p` (hypotheses, networks or pairs) for the whole study, with a result per hypothesis.

    Holm's method adjusts within the measure, and the result is multiplied by `n_measures` (Bonferroni).
    """
    adjusted = np.minimum(n_measures * holm(peak_p.ravel()), 1).reshape(peak_p.shape)
    return [
        PValues(min(len(p) * float(p.min()), 1.0), float(p_adjusted.min()), p, p_adjusted)
        for p, p_adjusted in zip(peak_p, adjusted, strict=True)
    ]


def _adjusted(overall: float, parts: NDArray, among_parts: NDArray, n_shares: int) -> PValues:
    """Adjust p-values for the whole study, so that a network or pair is significant only if the `overall` test is.

    `among_parts` holds the networks' or pairs' p-values, adjusted for each other. `n_shares` is the number of
    combinations of a contrast and a measure. Each adjusted p-value is n_shares × max(among_parts, overall).
    """
    overall = min(float(overall), 1.0)
    parts_adjusted = np.minimum(n_shares * np.maximum(among_parts, overall), 1)
    return PValues(overall, min(n_shares * overall, 1.0), np.minimum(parts, 1), parts_adjusted)


def from_the_top(peaks: NDArray, test: SumTest, flipped: NDArray, n_shares: int, alpha: float) -> PValues:
    """Return the hierarchical test of one contrast and measure, which combines the peak tests with the sum tests.

    `peaks` holds each network's or pair's peak p-value. `flipped` holds the statistics of the sum `test` under each
    sign flip, with a row for each network or pair, or one row for all together. With w = `PEAK_SHARE`, two tests are
    combined as

        p = min(p_sum / (1 - w), p_peak / w).

    Few blocks (subjects or families) allow few sign flips, which cannot give a small p-value. If a sum test therefore
    could never be significant, the peaks get all of alpha. That choice depends on the design alone, not on the data.
    """
    among_parts = holm(peaks)
    sum_share = 1 - PEAK_SHARE
    sum_level = sum_share * alpha / n_shares
    if test.least_p >= sum_level:
        return replace(_adjusted(among_parts.min(), peaks, among_parts, n_shares), has_too_few_blocks=True)
    total = test.p_value(flipped.sum(axis=0))
    best_peak = among_parts.min() / PEAK_SHARE
    if len(flipped) < len(peaks):  # the parts are single values, so only the whole measure has a sum
        return _adjusted(min(total / sum_share, best_peak), peaks, among_parts, n_shares)
    sums = np.array([test.p_value(part_statistics) for part_statistics in flipped])
    among_sums = np.maximum(test.adjusted_p_values(flipped), sums)
    # The sum over all parts and the best sum of a single part are two tests, hence the Bonferroni factor of 2.
    best_sum = total if len(peaks) == 1 else 2 * min(total, among_sums.min())
    return _adjusted(
        min(best_sum / sum_share, best_peak),
        np.minimum(sums / sum_share, peaks / PEAK_SHARE),
        np.minimum(among_sums / sum_share, among_parts / PEAK_SHARE),
        n_shares,
    )


def _weighted_regression(measure: Measure, designs: Sequence[Design]) -> list[Regression]:
    """Return the regressions for the sum tests, which weight each subject by its precision in the whole measure.

    The covariates play no part in the weights, because weights that were fitted with them would favour their effects.
    """
    n_each = _VALUES_FOR_WEIGHTS
    if not measure.has_one_value_a_part:
        n_each = max(1, n_each // len(measure.parts))
    values = np.hstack(
        [sample.values[:, evenly_spaced(len(sample.weights), n_each)] for sample in measure.samples()]
    )
    no_covariates = replace(designs[0], matrix=designs[0].matrix[:, :0])
    covariance = working_covariance(values, no_covariates, weighted=values.shape[1] >= _FEWEST_FOR_WEIGHTS)
    return [regression_for_design(design, covariance) for design in designs]


def _padded(hypothesis: Hypothesis, design: Design) -> Hypothesis:
    """Return the same hypothesis for a design that has further columns at its end."""
    if hypothesis.weights is None:
        return hypothesis
    return replace(
        hypothesis, weights=np.pad(hypothesis.weights, (0, len(design.columns) - len(hypothesis.weights)))
    )


def _test_version(
    measure: Measure,
    designs: Sequence[Design],
    hypotheses: Sequence[Hypothesis],
    blocks: NDArray,
    n_shares: int,
) -> list[list[PValues]]:
    """Run the sum and peak tests on one version of a measure, and return the p-values by design and by hypothesis."""
    padded_by_design = [[_padded(hypothesis, design) for hypothesis in hypotheses] for design in designs]
    regressions = _weighted_regression(measure, designs)
    tests = [
        SumTest(regression, hypothesis.contrasts(len(design.columns)), blocks)
        for design, regression, padded in zip(designs, regressions, padded_by_design, strict=True)
        for hypothesis in padded
    ]
    flipped: list[list[NDArray]] = [[] for _ in tests]
    # A network's maps can be large, so each is read once and used for all tests.
    for sample in measure.samples():
        for test, statistics in zip(tests, flipped, strict=True):
            statistics.append(test.flipped(test.products(sample)))
    peaks = np.concatenate(
        [measure.peak_p(design, padded) for design, padded in zip(designs, padded_by_design, strict=True)]
    )
    if measure.has_one_value_a_part and len(measure.parts) == 1:  # the sum of one value is its peak
        results = [_adjusted(peak_p[0], peak_p, peak_p, n_shares) for peak_p in peaks]
    else:
        results = [
            from_the_top(peak_p, test, np.array(statistics), n_shares, measure.asked.alpha)
            for peak_p, test, statistics in zip(peaks, tests, flipped, strict=True)
        ]
    return [results[first : first + len(hypotheses)] for first in range(0, len(results), len(hypotheses))]


def combined(
    measure: Measure,
    designs: Sequence[Design],
    hypotheses: Sequence[Hypothesis],
    blocks: NDArray,
    n_shares: int,
) -> list[list[PValues]]:
    """Run the hierarchical test of a measure, and return the p-values for each of the `designs` and each hypothesis.

    The first design is the fit's. Any other has further columns, such as head motion, and is tested in the same pass
    over the maps. `blocks` numbers each observation's independent subject or family, and `n_shares` is the number of
    combinations of a contrast and a measure among which alpha is divided.
    """
    from_model = _test_version(measure, designs, hypotheses, blocks, n_shares)
    if measure.unbiased is measure:
        return from_model
    unbiased = _test_version(measure.unbiased, designs, hypotheses, blocks, n_shares)
    certain = measure.analysis.fit.first_stage.certain
    changes_shape = [bool(np.isin(hypothesis.involved, certain).any()) for hypothesis in hypotheses]
    return [list(map(_in_both, *pair, changes_shape)) for pair in zip(unbiased, from_model, strict=True)]
