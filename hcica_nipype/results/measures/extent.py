"""Define the extent measure, which tests whether a covariate changes how much of the brain a network covers."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.files import plural
from hcica_nipype.model.amplitudes import relative_to, unaffected_networks
from hcica_nipype.model.individual.equal_noise import at_equal_noise
from hcica_nipype.model.individual.posterior import FEWEST_FOR_A_MEDIAN, Template
from hcica_nipype.results.measures.base import (
    Column,
    Estimate,
    Measure,
    Part,
    TabulatedMeasure,
    Values,
    Wording,
)
from hcica_nipype.results.naming import network_names
from hcica_nipype.results.words import two_digits

_LEAST_SHARE = 1e-9


class Extent(TabulatedMeasure):
    """A network's extent is the percentage of the analysed brain that is expected to be engaged in it.

    Probabilities are added up, where a count of thresholded voxels would depend on how much a scan's maps were shrunk.
    The prior is the same for all, so that no covariate's estimated effect is put into the values.
    """

    name = "extent"
    chart = "intervals"
    effect_label = "change in % of the brain"
    value_label = "extent, % of the brain"
    is_claimed = False

    @cached_property
    def _log_extents(self) -> NDArray:
        analysis = self.analysis
        population = analysis.fit.population
        template = Template(at_equal_noise(analysis.scans, population), population, analysis.design)
        areas = analysis.sample.space.extents if analysis.sample.space else None
        rows = range(len(analysis.design.units))
        shares = np.array([np.average(template.of_row(row).engagement, 1, areas) for row in rows], np.float64)
        return np.log(100 * np.maximum(shares, _LEAST_SHARE))

    def _reference(self) -> list[int]:
        """Return the indices of the networks to whose median the extents are relative."""
        return list(range(self._log_extents.shape[1]))

    def compute(self) -> Values:
        logs = self._log_extents
        # Shrinkage can make all of a noisy scan's networks a little larger or smaller, so what they share is taken out.
        if logs.shape[1] >= FEWEST_FOR_A_MEDIAN:
            logs = logs.mean(axis=0) + relative_to(logs, logs.mean(axis=0), self._reference())
        values = np.exp(logs)
        columns = [Column(name, Part(index)) for index, name in enumerate(network_names(values.shape[1]))]
        about = {
            "Description": "The mean probability of engagement over the analysed brain, under a prior that does not "
            "depend on the covariates. With four or more networks, a subject's values are divided by the median, over "
            "its other networks, of their ratios to the sample's geometric means.",
            "Units": "%",
        }
        return Values(columns, values, about)

    @cached_property
    def unbiased(self) -> Measure:
        return self

    @cached_property
    def guard(self) -> Measure | None:
        return None  # the guard is against shape, of which extent is a part

    @cached_property
    def guard_of_parts(self) -> Measure | None:
        """Return the extents relative only to the unaffected networks, unless that changes nothing."""
        guard = _RelativeToUnaffected(self.analysis, self.asked, self.tested)
        guard._log_extents = self._log_extents
        return None if np.array_equal(guard.table.values, self.table.values) else guard

    def sentence(self, estimate: Estimate, words: Wording) -> str:
        size = abs(estimate.effect)
        interval = f"95% CI {two_digits(size - estimate.margin)} to {two_digits(size + estimate.margin)}"
        way = "larger" if estimate.effect > 0 else "smaller"
        return (
            f"{self.subject(words)} is {way} by {two_digits(size)}% of the analysed brain {words.comparison} "
            f"({interval}; {words.p})."
        )

    def detectable(self, size: float, noun: str) -> str:
        return f"{size:.2g}% of the brain in its extent"

    @classmethod
    def methods(cls, settings: Mapping[str, Any], noun: str) -> str:
        return (
            f"Extent was the mean over {plural(noun)} of the posterior probability that a subject's map exceeded a "
            "third of the network's peak, under an empirical Bayes prior without the covariates (compare @mejia2020), "
            "after all maps were corrected to one level of white noise. With four or more networks, it was relative to "
            "the subject's median network."
        )


class _RelativeToUnaffected(Extent):
    """These extents leave out of the median those networks whose extent a covariate clearly changes."""

    def _reference(self) -> list[int]:
        return unaffected_networks(self._log_extents, self.analysis.design)


MEASURE = Extent
