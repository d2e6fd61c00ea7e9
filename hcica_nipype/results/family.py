"""Control one family-wise error rate over all contrasts, measures, networks and pairs.

In the combined test, alpha is divided equally among the combinations of a contrast and a measure. Testing is
hierarchical (Meinshausen 2008). The measure is first tested as a whole. Its parts, which are networks or pairs of
networks, can be significant only if that test is. They are tested at the same level, with family-wise control among
them, so the first step costs little power.

Each step combines two kinds of test by a weighted Bonferroni correction. The sum test adds up squared effects, and
finds those that are widespread and weak. The peak test looks at the strongest values, and finds effects that are local
and strong.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.design.design import Design
from hcica_nipype.model.hypotheses import Hypothesis
from hcica_nipype.results.measures.base import Measure
from hcica_nipype.stats.fdr import holm
from hcica_nipype.stats.regression import evenly_spaced
from hcica_nipype.stats.sandwich import Covariance
from hcica_nipype.stats.sum_test import SumTest, WeightedValues
from hcica_nipype.stats.working import capped_covariance, regression_for_design, working_covariance

PEAK_SHARE = 0.5
"""The fraction of a test's level that goes to the peaks, overall and in each network or pair. Sums get the rest."""

_VALUES_FOR_WEIGHTS = 2000  # the most values from which the subjects' weights are estimated
_FEWEST_FOR_WEIGHTS = 30


@dataclass(frozen=True)
class Sum:
    """This class holds a sum test of one contrast, and its statistic (flips,) over all values of one measure."""

    test: SumTest
    flipped: NDArray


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
    total: "Sum | None" = None
    """The sum test of the whole measure, from which the pooled test is made."""
    is_pooled: bool = False
    """Whether this test pooled the sums of several measures."""
    unguarded: float = 1.0
    """The adjusted overall p-value before the guard against leaks, if there was one. See `Measure.guard`."""


def in_both(first: PValues, second: PValues, overall_too: bool = False) -> PValues:
    """Combine the tests of two versions of a measure, so that a network or pair must be significant in both.

    The overall test is the `first` version's alone, unless `overall_too`.
    """
    overall = max(first, second, key=lambda p_values: p_values.overall) if overall_too else first
    return replace(
        first,
        overall=overall.overall,
        overall_adjusted=overall.overall_adjusted,
        parts=np.maximum(first.parts, second.parts),
        parts_adjusted=np.maximum(first.parts_adjusted, second.parts_adjusted),
    )


def guarded(
    measure: Measure, found: list[PValues], test: Callable[[Measure], list[PValues]]
) -> list[PValues]:
    """Raise the p-values that were `found` in a measure to those that the same `test` gives in its guards."""
    if measure.guard_of_parts:
        found = list(map(in_both, found, test(measure.guard_of_parts)))
    if measure.guard:
        found = [
            replace(in_both(plain, in_guard, overall_too=True), unguarded=plain.overall_adjusted)
            for plain, in_guard in zip(found, test(measure.guard), strict=True)
        ]
    return found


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
    could never be significant, the peaks get all of alpha. No effect in the data enters that choice.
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


def combined(measure: Measure, peaks: NDArray, test: SumTest, flipped: NDArray, n_shares: int) -> PValues:
    """Test one contrast in a measure as `from_the_top` does, and keep the measure's sum for the pooled test."""
    if measure.has_one_value_a_part and len(measure.parts) == 1:  # the sum of one value is its peak
        p_values = _adjusted(peaks[0], peaks, peaks, n_shares)
    else:
        p_values = from_the_top(peaks, test, flipped, n_shares, measure.asked.alpha)
    return replace(p_values, total=Sum(test, flipped.sum(axis=0)))


def _covariance_for_sums(values: NDArray, design: Design, capped: bool) -> Covariance:
    """Return the sum tests' covariance, which weights each subject by its precision in `values` (subjects, n).

    With too few values for that, the weights are equal, or `capped` as in `capped_covariance`. The covariates play no
    part in the weights, because weights that were fitted with them would favour their effects.
    """
    no_covariates = replace(design, matrix=design.matrix[:, :0])
    has_many = values.shape[1] >= _FEWEST_FOR_WEIGHTS
    if capped and not has_many:
        return capped_covariance(values, no_covariates)
    return working_covariance(values, no_covariates, weighted=has_many)


def sum_tests(
    samples: Callable[[], Iterable[WeightedValues]],
    n_samples: int,
    designs: Sequence[Design],
    hypotheses: Sequence[Hypothesis],
    blocks: NDArray,
    capped: bool = True,
) -> list[tuple[SumTest, NDArray]]:
    """Return a sum test and its statistics (samples, flips) for each design and, within that, each hypothesis.

    `samples` gives the `n_samples` sets of values, such as each network's maps.
    """
    n_each = max(1, _VALUES_FOR_WEIGHTS // n_samples)
    for_weights = np.hstack([one.values[:, evenly_spaced(len(one.weights), n_each)] for one in samples()])
    covariance = _covariance_for_sums(for_weights, designs[0], capped)
    tests = []
    for design in designs:
        regression = regression_for_design(design, covariance)
        tests += [SumTest(regression, one.contrasts(len(design.columns)), blocks) for one in hypotheses]
    # A network's maps can be large, so each is read once and used for all tests.
    flipped = np.array([[test.flipped(test.products(sample)) for test in tests] for sample in samples()])
    return list(zip(tests, flipped.swapaxes(0, 1), strict=True))
