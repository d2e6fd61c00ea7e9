"""Run the findings' tests of every contrast: in each measure, and in all measures together."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hcica_nipype.model.hypotheses import Hypothesis
from hcica_nipype.results import family, pooling
from hcica_nipype.results.confounding import QualityDesign
from hcica_nipype.results.family import PValues, Sum
from hcica_nipype.results.measures.base import Estimate, Measure
from hcica_nipype.results.scores import Scorer
from hcica_nipype.results.tables import ALL_MEASURES, Finding
from hcica_nipype.stats.prediction import HeldOut
from hcica_nipype.stats.sum_test import WeightedValues


@dataclass(frozen=True)
class MeasureTest:
    """This class holds the results of testing one contrast in one measure, or in all together."""

    hypothesis: Hypothesis
    measure: Measure | None
    """The measure that was tested, or None for the pooled test of all."""
    estimates: list[Estimate]
    """The effect on each of the measure's networks or pairs."""
    p: PValues
    with_quality: PValues | None
    """The p-values with head motion and scan length adjusted for too, or None if that is not possible."""
    inseparable: list[str]
    """Which of head motion and scan length cannot be told apart from the contrast."""
    held_out: HeldOut
    """The cross-validated prediction of the covariate from the measure, such as shape or connectivity."""

    @property
    def name(self) -> str:
        """Return the name of the measure, as overview.tsv gives it."""
        return self.measure.name if self.measure else ALL_MEASURES

    @property
    def finding(self) -> Finding:
        """Return what this test of all networks together is about."""
        return Finding(self.hypothesis.name, self.name)


class Tester:
    """A tester runs the `hypotheses` on the `scorer`'s measures, with the fit's design and the `quality` design."""

    def __init__(self, scorer: Scorer, hypotheses: Sequence[Hypothesis], quality: QualityDesign) -> None:
        self._scorer = scorer
        self._design = scorer.analysis.design
        self._asked = scorer.analysis.recipe.questions
        self._hypotheses = hypotheses
        self._quality = quality
        self._designs = [self._design] if quality.design is self._design else [self._design, quality.design]
        self._blocks = scorer.blocks

    def _results(
        self,
        measure: Measure | None,
        estimates: Sequence[list[Estimate]],
        p_values: Sequence[PValues],
    ) -> list[MeasureTest]:
        """Gather each hypothesis's results. `p_values` are for each design and, within that, each hypothesis."""
        name = measure.name if measure else ALL_MEASURES
        has_quality = self._quality.covariates and self._asked.findings_test != "peak"
        results = []
        for index, hypothesis in enumerate(self._hypotheses):
            inseparable = self._quality.inseparable(hypothesis, self._design)
            in_last_design = p_values[index - len(self._hypotheses)]
            results.append(
                MeasureTest(
                    hypothesis=hypothesis,
                    measure=measure,
                    estimates=estimates[index],
                    p=p_values[index],
                    with_quality=in_last_design if has_quality and not inseparable else None,
                    inseparable=inseparable,
                    held_out=self._scorer.held_out(hypothesis, Finding(hypothesis.name, name)),
                )
            )
        return results

    def _estimates(self, measure: Measure, n_measures: int, share: float = 1.0) -> list[list[Estimate]]:
        """Return the effects on a measure. Its peak tests have this `share` of its level."""
        # This Bonferroni level of a single network or pair is used only to compute the detectable effects.
        level = self._asked.alpha / n_measures / len(self._hypotheses) / len(measure.parts)
        return measure.estimates(self._hypotheses, level * share)

    def _by_peaks(self, measure: Measure, n_measures: int) -> list[MeasureTest]:
        """Test only the strongest value of each of a measure's networks or pairs."""

        def adjusted(estimates: list[list[Estimate]]) -> list[PValues]:
            peak_p = np.array([[one.p for one in by_part] for by_part in estimates])
            return family.by_peaks(peak_p, n_measures)

        estimates = self._estimates(measure, n_measures)
        p_values = family.guarded(
            measure, adjusted(estimates), lambda guard: adjusted(self._estimates(guard, n_measures))
        )
        return self._results(measure, estimates, p_values)

    def _pooled(self, by_measure: Sequence[list[PValues]], fine: WeightedValues | None) -> list[PValues]:
        """Return the test of all measures together, for each design and, within that, each hypothesis."""
        of_fine: Sequence[Sum | None] = [None] * len(by_measure[0])
        if fine:
            sums = family.sum_tests(lambda: [fine], 1, self._designs, self._hypotheses, self._blocks)
            of_fine = [Sum(test, flipped[0]) for test, flipped in sums]
        return [
            pooling.pooled(measures, total, len(self._hypotheses))
            for total, *measures in zip(of_fine, *by_measure, strict=True)
        ]

    def run(self) -> list[MeasureTest]:
        """Test all measures. Return the results of each hypothesis in turn, beginning with any pooled test."""
        measures = list(self._scorer.measures.values())
        if self._asked.findings_test == "peak":
            results = [self._by_peaks(measure, len(measures)) for measure in measures]
            return [test for of_hypothesis in zip(*results, strict=True) for test in of_hypothesis]
        n_shares = len(measures) * len(self._hypotheses)
        by_measure = [
            family.combined(measure, self._designs, self._hypotheses, self._blocks, n_shares)
            for measure in measures
        ]
        results = []
        if self._asked.findings_test == "pooled" and measures:
            tops = self._pooled(by_measure, self._scorer.fine)
            by_measure = [list(map(pooling.below, tops, p_values)) for p_values in by_measure]
            results.append(self._results(None, [[]] * len(self._hypotheses), tops))
        for measure, p_values in zip(measures, by_measure, strict=True):
            estimates = self._estimates(measure, len(measures), family.PEAK_SHARE)
            results.append(self._results(measure, estimates, p_values))
        return [test for of_hypothesis in zip(*results, strict=True) for test in of_hypothesis]
