"""Run the findings' tests of every contrast: in each measure, and in all measures together."""

from collections.abc import Iterator, Sequence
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
    """Which of head motion and scan length cannot be told apart from the contrast. The peak test does not ask."""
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
    """A tester runs the `hypotheses` on the `scorer`'s measures, with the fit's design and the `quality` design.

    Both designs are tested in one pass over the maps. So a list of p-values has an entry for each design and, within
    that, for each hypothesis.
    """

    def __init__(self, scorer: Scorer, hypotheses: Sequence[Hypothesis], quality: QualityDesign) -> None:
        self._scorer = scorer
        self._design = scorer.analysis.design
        self._asked = scorer.analysis.recipe.questions
        self._hypotheses = hypotheses
        self._quality = quality
        self._designs = [self._design] if quality.design is self._design else [self._design, quality.design]
        self._blocks = scorer.blocks
        self._n_measures = len(scorer.measures)
        self._known_estimates: dict[Measure, list[list[Estimate]]] = {}

    def _results(self, measure: Measure | None, p_values: Sequence[PValues]) -> Iterator[MeasureTest]:
        """Yield each hypothesis's results in a `measure`, or in all together if that is None."""
        name = measure.name if measure else ALL_MEASURES
        has_quality = self._quality.covariates and self._asked.findings_test != "peak"
        for index, hypothesis in enumerate(self._hypotheses):
            inseparable = self._quality.inseparable(hypothesis, self._design) if has_quality else []
            in_last_design = p_values[index - len(self._hypotheses)]
            yield MeasureTest(
                hypothesis=hypothesis,
                measure=measure,
                estimates=self._estimates(measure)[index] if measure else [],
                p=p_values[index],
                with_quality=in_last_design if has_quality and not inseparable else None,
                inseparable=inseparable,
                held_out=self._scorer.held_out(hypothesis, Finding(hypothesis.name, name)),
            )

    def _estimates(self, measure: Measure) -> list[list[Estimate]]:
        """Return each hypothesis's effects on a measure. They are computed only once."""
        if measure not in self._known_estimates:
            # This Bonferroni level of a single network or pair is used only to compute the detectable effects.
            level = self._asked.alpha / self._n_measures / len(self._hypotheses) / len(measure.parts)
            share = 1.0 if self._asked.findings_test == "peak" else family.PEAK_SHARE
            self._known_estimates[measure] = measure.estimates(self._hypotheses, level * share)
        return self._known_estimates[measure]

    def _by_peaks(self, measure: Measure) -> list[PValues]:
        """Test only the strongest value of each of a measure's networks or pairs, and only in the fit's design."""
        peak_p = np.array([[one.p for one in by_part] for by_part in self._estimates(measure)])
        return family.by_peaks(peak_p, self._n_measures)

    def _by_sums_and_peaks(self, measure: Measure) -> list[PValues]:
        """Run the hierarchical test on one version of a measure."""
        n_samples = 1 if measure.has_one_value_a_part else len(measure.parts)
        capped = self._asked._caps_variances
        sums = family.sum_tests(
            measure.samples, n_samples, self._designs, self._hypotheses, self._blocks, capped
        )
        peaks = np.concatenate([measure.peak_p(design, self._hypotheses) for design in self._designs])
        n_shares = self._n_measures * len(self._hypotheses)
        return [
            family.combined(measure, peak_p, test, flipped, n_shares)
            for peak_p, (test, flipped) in zip(peaks, sums, strict=True)
        ]

    def _p_values(self, measure: Measure) -> list[PValues]:
        """Test a measure, in every version in which its findings must hold."""
        if self._asked.findings_test == "peak":
            return family.guarded(measure, self._by_peaks(measure), self._by_peaks)
        found = self._by_sums_and_peaks(measure.unbiased)
        if measure.unbiased is not measure:
            # The effects are reported from the model's own time courses, so a network or pair must hold in those too.
            # In a sparse fit from before format 5 they are the refit's, and guard the overall test against a change of
            # shape.
            certain = measure.analysis.fit.first_stage.certain
            changes_shape = [bool(np.isin(one.involved, certain).any()) for one in self._hypotheses]
            reported = self._by_sums_and_peaks(measure)
            found = list(map(family.in_both, found, reported, changes_shape * len(self._designs)))
        return family.guarded(measure, found, self._by_sums_and_peaks)

    def _pooled(self, by_measure: Sequence[list[PValues]]) -> list[PValues]:
        """Return the test of all measures together."""
        of_fine: Sequence[Sum | None] = [None] * len(by_measure[0])
        if fine := self._scorer.fine:
            sums = family.sum_tests(lambda: [fine], 1, self._designs, self._hypotheses, self._blocks)
            of_fine = [Sum(test, flipped[0]) for test, flipped in sums]
        return [
            pooling.pooled(measures, total, len(self._hypotheses))
            for total, *measures in zip(of_fine, *by_measure, strict=True)
        ]

    def run(self) -> list[MeasureTest]:
        """Test all measures. Return the results of each hypothesis in turn, beginning with any pooled test."""
        measures = list(self._scorer.measures.values())
        by_measure = list(map(self._p_values, measures))
        results = []
        if self._asked.findings_test == "pooled" and measures:
            tops = self._pooled(by_measure)
            by_measure = [list(map(pooling.below, tops, p_values)) for p_values in by_measure]
            results.append(self._results(None, tops))
        for measure, p_values in zip(measures, by_measure, strict=True):
            results.append(self._results(measure, p_values))
        return [test for of_hypothesis in zip(*results, strict=True) for test in of_hypothesis]
