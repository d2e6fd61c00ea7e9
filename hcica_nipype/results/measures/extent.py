"""Define the extent measure, which tests whether a covariate changes how much of the brain a network covers."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.files import plural
from hcica_nipype.model.amplitudes import relative_to
from hcica_nipype.model.individual.equal_noise import at_equal_noise
from hcica_nipype.model.individual.posterior import FEWEST_FOR_A_MEDIAN, Template
from hcica_nipype.results.measures.base import Column, Estimate, Part, RelativeMeasure, Values, Wording
from hcica_nipype.results.naming import network_names
from hcica_nipype.results.words import difference_in_words

_LEAST_SHARE = 1e-9


class Extent(RelativeMeasure):
    """A network's extent is the percentage of the analysed brain that is expected to be engaged in it.

    Probabilities are added up, where a count of thresholded voxels would depend on how much a scan's maps were shrunk.
    The prior is the same for all, so that no covariate's estimated effect is put into the values.
    """

    name = "extent"
    chart = "intervals"
    effect_label = "change in % of the brain"
    value_label = "extent, % of the brain"
    is_claimed = False
    uses_time_courses = False  # nor does it need their guard against shape, of which extent is a part

    @cached_property
    def logs(self) -> NDArray:
        analysis = self.analysis
        population = analysis.fit.population
        template = Template(at_equal_noise(analysis.scans, population), population, analysis.design)
        areas = analysis.sample.space.extents if analysis.sample.space else None
        rows = range(len(analysis.design.units))
        shares = np.array([np.average(template.of_row(row).engagement, 1, areas) for row in rows], np.float64)
        return np.log(100 * np.maximum(shares, _LEAST_SHARE))

    def compute(self) -> Values:
        logs = self.logs
        # Shrinkage can make all of a noisy scan's networks a little larger or smaller, so what they share is taken out.
        if logs.shape[1] >= FEWEST_FOR_A_MEDIAN:
            logs = logs.mean(axis=0) + relative_to(logs, logs.mean(axis=0), self.reference())
        values = np.exp(logs)
        columns = [Column(name, Part(index)) for index, name in enumerate(network_names(values.shape[1]))]
        about = {
            "Description": "The mean probability of engagement over the analysed brain, under a prior that does not "
            "depend on the covariates. With four or more networks, a subject's values are divided by the median, over "
            "its other networks, of their ratios to the sample's geometric means.",
            "Units": "%",
        }
        return Values(columns, values, about)

    def sentence(self, estimate: Estimate, words: Wording) -> str:
        size, interval = difference_in_words(estimate.effect, estimate.margin)
        way = "larger" if estimate.effect > 0 else "smaller"
        change = f"{way} by {size}% of the analysed brain"
        return f"{self.subject(words)} is {change} {words.comparison} ({interval}; {words.p})."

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


MEASURE = Extent
