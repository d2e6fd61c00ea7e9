"""Give each person one number for a finding: the value that was tested, or a prediction from many values."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.model.hypotheses import Hypothesis
from hcica_nipype.model.outcomes import Outcome
from hcica_nipype.results.fitted import Analysis
from hcica_nipype.results.measures import measure_named
from hcica_nipype.results.pooling import fine_values
from hcica_nipype.results.tables import ALL_MEASURES, Finding
from hcica_nipype.stats.prediction import HeldOut, Predictor
from hcica_nipype.stats.regression import Regression
from hcica_nipype.stats.sum_test import WeightedValues
from hcica_nipype.stats.working import working_covariance

Key = tuple[str, int]
"""A measure's name, and the position of one set of values among its `Measure.samples`."""
_Trained = tuple[Predictor, dict[Key, NDArray]]


@dataclass(frozen=True)
class Score:
    """A score is each subject's or visit's value of one finding."""

    outcome: Outcome
    """The values (subjects, 1), with the covariance by which the finding's own effect was estimated."""
    observed: NDArray | None = None
    """What was to be predicted, if the values are predictions by a model that was trained on other people."""


def numbered_blocks(analysis: Analysis) -> NDArray:
    """Number the independent subjects or families (blocks) from 0, regardless of the input's order and labels.

    The sign flips and the folds follow these numbers, so shuffling or renaming the subjects changes no result. Blocks
    are ranked by the lag-1 autocorrelation of their time courses.
    """
    blocks = analysis.design.blocks
    autocorrelations = [
        np.mean((course[1:] * course[:-1]).sum(axis=0) / np.square(course).sum(axis=0))
        for course in analysis.fit.time_courses
    ]
    order = np.argsort(np.bincount(blocks, autocorrelations) / np.bincount(blocks), kind="stable")
    return np.argsort(order)[blocks]


class Scorer:
    """A scorer holds the measures that the recipe asks for in a fit's `tested` networks, and predicts from them."""

    def __init__(self, analysis: Analysis, tested: Sequence[int]) -> None:
        self.analysis = analysis
        self.tested = tested
        self.blocks = numbered_blocks(analysis)
        asked = analysis.recipe.questions
        measures = {name: measure_named(name)(analysis, asked, tested) for name in asked.measures}
        self.measures = {name: measure for name, measure in measures.items() if measure.parts}
        self._regression = Regression(analysis.design.centred)
        self._whole_measures: dict[str, _Trained] = {}

    @cached_property
    def fine(self) -> WeightedValues | None:
        """Return the subjects' fine covariances, if they are pooled with the measures."""
        asked = self.analysis.recipe.questions
        is_pooled = self.measures and asked.findings_test == "pooled"
        return fine_values(self.analysis, asked, self.tested) if is_pooled else None

    def place(self, finding: Finding) -> int | None:
        """Return the position of a finding's network or pair among its measure's, or None if it is not there."""
        measure = self.measures.get(finding.measure)
        if not measure or not finding.network:
            return None
        count = 2 if measure.chart == "matrix" else 1
        wanted: set[int | None] = {number - 1 for number in finding.networks[:count]}
        networks = [set((part.network, part.other_network)[:count]) for part in measure.parts]
        return networks.index(wanted) if wanted in networks else None

    def _samples(self, name: str, place: int | None) -> Iterator[tuple[Key, WeightedValues]]:
        """Yield the values of a measure's network or pair at this `place`, or else all its sets of values."""
        measure = self.measures[name].unbiased
        if place is None:
            yield from (((name, index), sample) for index, sample in enumerate(measure.samples()))
        else:
            yield (name, place), measure.sample_of(place)

    def _new_predictor(self) -> Predictor:
        return Predictor(self.blocks, self.analysis.design.sites)

    def _from_measure(self, name: str, place: int | None) -> _Trained:
        """Return a predictor from one measure, and the factors of its values. Those of whole measures are kept."""
        if place is None and name in self._whole_measures:
            return self._whole_measures[name]
        predictor = self._new_predictor()
        trained = predictor, {key: predictor.add(sample) for key, sample in self._samples(name, place)}
        if place is None:
            self._whole_measures[name] = trained
        return trained

    def _trained(self, finding: Finding, with_fine: bool) -> _Trained:
        """Return a predictor from the values that a finding is about, and the factors of those values."""
        if finding.measure != ALL_MEASURES:
            return self._from_measure(finding.measure, self.place(finding))
        predictor = self._new_predictor()
        factors: dict[Key, NDArray] = {}
        for name in self.measures:
            of_measure, own = self._from_measure(name, None)
            scale = predictor.pool(of_measure)
            factors |= {key: scale * factor for key, factor in own.items()}
        if with_fine and self.fine:
            of_fine = self._new_predictor()
            of_fine.add(self.fine)
            predictor.pool(of_fine)
        return predictor, factors

    def _contrasts(self, hypothesis: Hypothesis) -> NDArray:
        return hypothesis.contrasts(len(self.analysis.design.columns))

    def held_out(self, hypothesis: Hypothesis, finding: Finding, *, with_fine: bool = True) -> HeldOut:
        """Predict the covariate by cross-validation. With sites, each is predicted from the others."""
        return self._trained(finding, with_fine)[0].predict(self._regression, self._contrasts(hypothesis))

    def weights(self, hypothesis: Hypothesis, finding: Finding) -> dict[Key, NDArray]:
        """Return the weights of the ridge regression of the covariate on a finding's values, in all subjects."""
        predictor, factors = self._trained(finding, with_fine=False)
        coefficients = predictor.coefficients(self._regression, self._contrasts(hypothesis))
        return {
            key: factors[key] * (coefficients @ sample.values)
            for name in dict.fromkeys(name for name, _ in factors)
            for key, sample in self._samples(name, self.place(finding))
        }

    def score(self, hypothesis: Hypothesis, finding: Finding, picked: NDArray | None) -> Score | None:
        """Return each subject's value of a finding, or None if the fit or the sample cannot give it.

        It is the mean of the values that `Estimate.picked` lists. Without any, it is the covariate's cross-validated
        prediction, in standard deviations. Those folds mix the sites: an effect that one site alone has could not be
        predicted from the others, and would then seem to be absent from all.
        """
        place = self.place(finding)
        has_measure = finding.measure in self.measures or (finding.measure == ALL_MEASURES and self.measures)
        if not has_measure or (finding.network and place is None):
            return None
        if picked is not None and place is not None:
            return Score(self.measures[finding.measure].outcome(place, picked))
        predictor = self._trained(finding, with_fine=True)[0]
        held_out = predictor.predict(self._regression, self._contrasts(hypothesis), mixing_sites=True)
        if np.isnan(held_out.r):
            return None
        values = held_out.predictions[:, None] / held_out.predictions.std()
        return Score(Outcome(values, working_covariance(values, self.analysis.design)), held_out.observed)
