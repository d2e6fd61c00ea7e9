"""Define the strength measure, which tests whether a covariate changes a network's relative amplitude."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

from numpy.typing import NDArray

from hcica_nipype.model.amplitudes import log_amplitudes, relative_to
from hcica_nipype.results.measures.base import Column, Estimate, Part, RelativeMeasure, Values, Wording
from hcica_nipype.results.naming import network_names
from hcica_nipype.results.words import ratio_in_words, rise_in_words


class Strength(RelativeMeasure):
    """A network's strength is the log amplitude of its time course, relative to the subject's other networks."""

    name = "strength"
    chart = "intervals"
    effect_label = "log ratio"
    value_label = "log relative strength"

    @cached_property
    def logs(self) -> NDArray:
        return log_amplitudes(self.analysis.fit)

    def compute(self) -> Values:
        """Return each subject's or visit's strength of every network.

        Strength is relative, so a single network has nothing to test, and two networks have only one test.
        """
        reference = self.reference(only_unaffected=self.analysis.fit.values_follow_design)
        values = relative_to(self.logs, self.logs.mean(axis=0), reference)
        count = values.shape[1]
        parts: list[Part | None] = [None] * count
        if count > 2:
            parts = [Part(network) for network in range(count)]
        elif count == 2 and self.tested:  # two networks have just one ratio
            parts[self.tested[0]] = Part(self.tested[0], 1 - self.tested[0])
        about = {
            "Description": "The log of each time course's standard deviation, minus its mean over subjects, and minus "
            "the subject's median of that difference over the other reference networks.",
            "ReferenceNetworks": [network + 1 for network in reference],
        }
        return Values(list(map(Column, network_names(count), parts)), values, about)

    def is_tested(self, part: Part) -> bool:
        return part.network in self.tested

    def sentence(self, estimate: Estimate, words: Wording) -> str:
        change, interval = ratio_in_words(estimate.effect, estimate.margin)
        return (
            f"{self.subject(words)} is {change} {words.comparison}, relative to "
            f"{words.other_network or 'the other networks'} ({interval}; {words.p})."
        )

    def detectable(self, size: float, noun: str) -> str:
        return f"{rise_in_words(size)} in its strength"

    @classmethod
    def methods(cls, settings: Mapping[str, Any], noun: str) -> str:
        return (
            "Strength was the log amplitude of a network, minus the subject's median over other networks. A single "
            "network had to be significant relative to those with no effect on amplitude (Bonferroni p > 0.01)."
        )


MEASURE = Strength
