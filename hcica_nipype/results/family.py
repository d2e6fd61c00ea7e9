"""Hold one family-wise error rate over all contrasts, measures, networks and pairs.

In the combined test, each contrast and measure has an equal share of alpha. It is spent from the top down
(Meinshausen 2008): the measure is tested as a whole, and its networks or pairs count only if that test passes. They
are then tested at the same level, with family-wise control among them, so the top level costs little.

Each level takes the best of a few tests, by Bonferroni's inequality with weights. A sum finds effects that are
wide and weak, and a peak finds those that are small and strong.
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
"""The fraction of a test's level that goes to the peaks, for a whole measure and for a part. The sums get the rest."""

_VALUES_FOR_WEIGHTS = 2000  # the most values from which the subjects' weights are estimated
_FEWEST_FOR_WEIGHTS = 30


@dataclass(frozen=True)
class PValues:
    """The p-values of one contrast and one measure: of the measure as a whole, and of each network or pair."""

    overall: float
    overall_adjusted: float
    parts: NDArray
    """The unadjusted p-value of each network or pair."""
    parts_adjusted: NDArray
    has_too_few_blocks: bool = False
    """Whether no sum could have reached its level, so that only peaks were tested."""


def _in_both(unbiased: PValues, from_model: PValues, changes_shape: bool) -> PValues:
    """Join the tests of a measure's `unbiased` version with those of the model's time courses (`from_model`).

    A network or a pair must pass in both, as its effect is reported from the model's. So must the whole measure if
    the contrast clearly `changes_shape`, since that leaks into any time course that the refit has not corrected.
    """
    overall = max(unbiased, from_model, key=lambda one: one.overall) if changes_shape else unbiased
    return replace(
        overall,
        parts=np.maximum(unbiased.parts, from_model.parts),
        parts_adjusted=np.maximum(unbiased.parts_adjusted, from_model.parts_adjusted),
    )


def by_peaks(peak_p: NDArray, n_measures: int) -> list[PValues]:
    """Adjust one measure's `peak_p` (hypotheses, parts) by Holm's method, within the measure's share of alpha."""
    adjusted = np.minimum(n_measures * holm(peak_p.ravel()), 1).reshape(peak_p.shape)
    return [
        PValues(min(len(p) * float(p.min()), 1.0), float(p_adjusted.min()), p, p_adjusted)
        for p, p_adjusted in zip(peak_p, adjusted, strict=True)
    ]


def _adjusted(overall: float, parts: NDArray, among_parts: NDArray, n_shares: int) -> PValues:
    """Adjust for the whole study, so that a part can be significant only if the `overall` test is.

    `among_parts` are the parts' p-values after adjustment for each other. Each of the `n_shares` pairs of a contrast
    and a measure has an equal share of alpha.
    """
    overall = min(float(overall), 1.0)
    parts_adjusted = np.minimum(n_shares * np.maximum(among_parts, overall), 1)
    return PValues(overall, min(n_shares * overall, 1.0), np.minimum(parts, 1), parts_adjusted)


def from_the_top(peaks: NDArray, test: SumTest, flipped: NDArray, n_shares: int, alpha: float) -> PValues:
    """Combine the p-values of the parts' `peaks` with the `test` of the sums, whose statistics were `flipped`.

    `flipped` has a row for each part, or one row for all parts together. Few blocks have few flips, which cannot give
    a small p-value. Where that puts a sum's level out of reach, its share goes to the peaks. This depends on
    the design alone.
    """
    among_parts = holm(peaks)
    sum_share = 1 - PEAK_SHARE
    sum_level = sum_share * alpha / n_shares
    if test.least_p >= sum_level:
        return replace(_adjusted(among_parts.min(), peaks, among_parts, n_shares), has_too_few_blocks=True)
    total = test.p_value(flipped.sum(axis=0))
    best_peak = among_parts.min() / PEAK_SHARE
    if len(flipped) < len(peaks):
        return _adjusted(min(total / sum_share, best_peak), peaks, among_parts, n_shares)
    sums = np.array([test.p_value(of_part) for of_part in flipped])
    among_sums = np.maximum(test.adjusted_p_values(flipped), sums)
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
    values = np.hstack([one.values[:, evenly_spaced(len(one.weights), n_each)] for one in measure.samples()])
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


def _of_one_version(
    measure: Measure,
    designs: Sequence[Design],
    hypotheses: Sequence[Hypothesis],
    blocks: NDArray,
    n_shares: int,
) -> list[list[PValues]]:
    asked = [[_padded(hypothesis, design) for hypothesis in hypotheses] for design in designs]
    regressions = _weighted_regression(measure, designs)
    tests = [
        SumTest(regression, hypothesis.contrasts(len(design.columns)), blocks)
        for design, regression, padded in zip(designs, regressions, asked, strict=True)
        for hypothesis in padded
    ]
    flipped: list[list[NDArray]] = [[] for _ in tests]
    for sample in measure.samples():
        for test, statistics in zip(tests, flipped, strict=True):
            statistics.append(test.flipped(test.products(sample)))
    peaks = np.concatenate(
        [measure.peak_p(design, padded) for design, padded in zip(designs, asked, strict=True)]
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
    """Test a measure from the top down, for each of the `designs` and each hypothesis.

    The first design is the fit's. Any other has further columns, and is tested in the same pass over the maps.
    """
    from_model = _of_one_version(measure, designs, hypotheses, blocks, n_shares)
    if measure.unbiased is measure:
        return from_model
    unbiased = _of_one_version(measure.unbiased, designs, hypotheses, blocks, n_shares)
    certain = measure.analysis.fit.first_stage.certain
    changes_shape = [bool(np.isin(hypothesis.involved, certain).any()) for hypothesis in hypotheses]
    return [list(map(_in_both, *pair, changes_shape)) for pair in zip(unbiased, from_model, strict=True)]
