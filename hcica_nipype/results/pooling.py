"""Test whether a contrast matters at all, in all measures together.

Age and diagnosis tend to move several measures a little, and dividing alpha among the measures would miss that. The
pooled statistic is the sum of the measures' sum statistics, each in units of its own null standard deviation. All take
the same sign flips, so their dependence is allowed for. The subjects' fine covariance is pooled with them.

This test is the top of the hierarchy in `family`: a measure can be significant only if it is.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hcica_nipype.results.family import PValues, Sum
from hcica_nipype.results.fitted import Analysis
from hcica_nipype.settings import Questions
from hcica_nipype.stats.sum_test import WeightedValues, standardised

POOLED_SHARE = 0.5
"""The fraction of a contrast's level that goes to the pooled sum. The best single measure gets the rest."""


def fine_values(analysis: Analysis, asked: Questions, tested: Sequence[int]) -> WeightedValues | None:
    """Return the subjects' fine covariances to pool with the measures, or None if they would answer another question.

    They are a kind of connectivity, and cover the whole brain. So they are left out if connectivity is not tested, or
    if the user chose only some networks. Likely artefacts that are not tested are projected out of them.
    """
    untested = [network for network in range(len(analysis.fit.population)) if network not in tested]
    if "connectivity" not in asked.measures or (untested and asked.test_networks):
        return None
    values = analysis.fit.fine.tangent_values(without=untested)
    return None if values is None else WeightedValues(values, np.ones(values.shape[1]))


def pooled(measures: Sequence[PValues], fine: Sum | None, n_contrasts: int) -> PValues:
    """Return the test of one contrast in all M `measures` together. It has no parts. With w = `POOLED_SHARE`,

        p = min(p_pooled / w, M × the least p of a measure / (1 - w)).

    If there is only one sum to pool, or too few people bear on the contrast for the measures' own sum tests, the
    measures get all of the level. The covariate's relation to the data plays no part in that choice.
    """
    sums = [total for total in (*(measure.total for measure in measures), fine) if total]
    p = len(measures) * min(measure.overall for measure in measures)
    is_pooled = len(sums) > 1 and not any(measure.has_too_few_blocks for measure in measures)
    if is_pooled:
        strictest = max((total.test for total in sums), key=lambda test: test.least_p)
        of_sum = strictest.p_value(standardised(np.array([total.flipped for total in sums])).sum(axis=0))
        p = min(of_sum / POOLED_SHARE, p / (1 - POOLED_SHARE))
    return PValues(min(p, 1.0), min(n_contrasts * p, 1.0), np.empty(0), np.empty(0), is_pooled=is_pooled)


def below(top: PValues, measure: PValues) -> PValues:
    """Return a measure's p-values, with the adjusted ones raised to that of the pooled test at the `top`."""
    return replace(
        measure,
        overall_adjusted=max(measure.overall_adjusted, top.overall_adjusted),
        parts_adjusted=np.maximum(measure.parts_adjusted, top.overall_adjusted),
        unguarded=max(measure.unguarded, top.overall_adjusted),
    )
