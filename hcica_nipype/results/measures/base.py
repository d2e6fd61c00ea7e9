"""Define the base classes of the measures, each of which declares its values, tests, wording and chart.

A measure is one way in which networks can differ between subjects, such as their shape or their connectivity. Its
parts are the networks, or the pairs of networks, that are tested one by one. A unit is a subject or, in a study with
visits, one visit of a subject.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Literal

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.design.design import Design
from hcica_nipype.model.amplitudes import unaffected_networks
from hcica_nipype.model.hypotheses import Hypothesis
from hcica_nipype.model.outcomes import Outcome, OutcomeModel, OutcomeTest
from hcica_nipype.results.fitted import Analysis
from hcica_nipype.results.tables import UnitTable
from hcica_nipype.settings import FitSettings, Questions
from hcica_nipype.stats.sum_test import WeightedValues
from hcica_nipype.stats.working import capped_covariance, working_covariance


@dataclass(frozen=True)
class Part:
    """A part is the network, or the pair of networks, that a row of findings.tsv is about. Networks count from 0."""

    network: int
    other_network: int | None = None


@dataclass(frozen=True)
class Estimate:
    """An estimate is a contrast's effect on one network or pair, where it is strongest. F tests have NaN for sizes."""

    effect: float
    margin: float
    """Half of the width of the effect's 95% confidence interval, or NaN if no interval would have that coverage."""
    detectable: float
    """The size of the effect that the study had 80% power to find."""
    p: float
    """The p-value of the network's or pair's strongest value, corrected for the number of its values."""
    where: str = ""
    """Which value the effect refers to, if a network or pair has several: a band of frequencies, for example."""
    voxel_q: NDArray | None = None
    """Each voxel's weighted Benjamini-Hochberg adjusted p-value, or None if the measure is not a map."""
    voxel_z: NDArray | None = None
    """Each voxel's z score, or None if the measure is not a map."""
    picked: NDArray | None = None
    """The indices, among the network's or pair's values, of those that `effect` averages.

    In a map, they are the significant voxels with the sign of the strongest. It is None if no voxel is significant.
    """


@dataclass(frozen=True)
class Wording:
    """This class holds the phrases from which a measure builds the sentence of a finding."""

    network: str
    """The label of the network, such as "network 3 (visual)"."""
    other_network: str | None
    comparison: str
    """The phrase that follows "higher" or "lower", such as "per unit of age"."""
    p: str
    """The p-value as text, such as "adjusted p = 0.002"."""
    voxels: int | None
    """The number of significant voxels, or None if the measure is not a map."""
    noun: str
    """The word for one column of the data, such as "voxel" or "parcel"."""
    alpha: float
    location: str = ""
    """Any sentences that say where a map's significant voxels lie. Each begins with a space."""


class Measure(ABC):
    """A measure is one way in which networks can differ. An instance belongs to one fit and its `tested` networks."""

    name: ClassVar[str]
    chart: ClassVar[Literal["maps", "intervals", "matrix"]]
    """How the report shows the effects: on the brain, as a line for each network, or as a cell for each pair."""
    effect_label: ClassVar[str] = ""
    """The unit of an effect, for that chart."""
    value_label: ClassVar[str] = ""
    """The unit of a subject's value."""
    follows_sign: ClassVar[bool] = False
    """Whether a value changes its sign when one of its networks does."""
    is_claimed: ClassVar[bool] = True
    """Whether new people's values can be computed from a study's claims, so that its findings can be replicated."""

    def __init__(self, analysis: Analysis, asked: Questions, tested: Sequence[int]) -> None:
        self.analysis = analysis
        self.asked = asked
        self.tested = tested

    @classmethod  # noqa: B027 (most measures need nothing)
    def check_runs(cls, repetition_times: Iterable[tuple[str, float | None]]) -> None:
        """Refuse runs that the measure cannot use, given each one's name and repetition time."""

    @property
    @abstractmethod
    def parts(self) -> list[Part]:
        """Return the networks or pairs that are tested. A measure without any takes no share of alpha."""

    @property
    def has_one_value_a_part(self) -> bool:
        """Return whether each network or pair has one number per subject or visit, and so needs no sum test."""
        return False

    @property
    def table(self) -> UnitTable | None:
        """Return each subject's or visit's values as a table, or None if they are too many to be written as one."""
        return None

    @property
    def unbiased(self) -> "Measure":
        """Return the same measure from estimates that the covariates did not influence, for the overall test."""
        return self

    @property
    def guard(self) -> "Measure | None":
        """Return the same measure, corrected for effects that could leak into it, or None if there are no such effects.

        Its values depend on the design, so they are never reported. A finding must hold in them too.
        """
        return None

    @property
    def guard_of_parts(self) -> "Measure | None":
        """Return a guard against effects that leak from one of the measure's networks into another, if it has one."""
        return None

    @abstractmethod
    def estimates(self, hypotheses: Sequence[Hypothesis], level: float) -> list[list[Estimate]]:
        """Return each hypothesis's effect on each network or pair, as a list of estimates for each hypothesis.

        `level` is the level of one network's or pair's peak test, from which the detectable effect is computed.
        """

    @abstractmethod
    def peak_p(self, design: Design, hypotheses: Sequence[Hypothesis]) -> NDArray:
        """Return the p-values (hypotheses, networks or pairs) of each one's strongest value, for the combined test.

        The `design` is the fit's, or the fit's with further columns such as head motion.
        """

    @abstractmethod
    def samples(self) -> Iterator[WeightedValues]:
        """Yield the values for the sum tests: a set for each network or pair, or one for all if each has one value."""

    def sample_of(self, place: int) -> WeightedValues:
        """Return the set of `samples` at this position."""
        return list(self.samples())[place]

    @abstractmethod
    def outcome(self, place: int, picked: NDArray) -> Outcome:
        """Return the subjects' means over the `picked` values of the network or pair at this position in `parts`."""

    def subject(self, words: Wording) -> str:
        """Return the words that begin the sentence of a finding, such as "The shape of network 3"."""
        return f"The {self.name} of {words.network}"

    @abstractmethod
    def sentence(self, estimate: Estimate, words: Wording) -> str:
        """Return the sentence that reports a contrast's significant effect on one network or pair."""

    @abstractmethod
    def detectable(self, size: float, noun: str) -> str:
        """Return a phrase for an effect of this `size`, to follow "it had 80% power to find"."""

    @classmethod
    @abstractmethod
    def methods(cls, settings: Mapping[str, Any], noun: str) -> str:
        """Describe the measure for a paper's methods section. ``@key`` cites an entry of report's references.bib."""


@dataclass(frozen=True)
class Column:
    """This class describes a column of a measure's table, and says which network or pair it belongs to."""

    name: str
    part: Part | None
    """The network or pair that the column belongs to, or None if the column is not tested."""
    where: str = ""
    """What distinguishes the column from others of its network or pair, such as a band of frequencies."""


@dataclass(frozen=True)
class Values:
    """This class holds a measure's values for all subjects or visits, with a description of their columns."""

    columns: list[Column]
    values: NDArray
    """The numbers, as (subjects or visits, columns)."""
    about: dict[str, Any] = field(default_factory=dict)
    """The content of the table's sidecar. It has at least a ``Description``."""


class TabulatedMeasure(Measure):
    """A tabulated measure has a few values for each network or pair. A subclass defines `compute` and the wording."""

    uses_time_courses: ClassVar[bool] = True
    """Whether the values come from the time courses, so that they are tested in the fit's other time courses too."""

    @abstractmethod
    def compute(self) -> Values:
        """Return each subject's or visit's values, for all networks."""

    @cached_property
    def _computed(self) -> Values:
        return self.compute()

    @cached_property
    def _tested(self) -> Values:
        """Return only the columns of the networks or pairs that are tested."""
        columns = self._computed.columns
        kept = [index for index, column in enumerate(columns) if column.part and self.is_tested(column.part)]
        return Values([columns[index] for index in kept], self._computed.values[:, kept])

    @cached_property
    def _columns(self) -> dict[Part, list[int]]:
        """Return the indices, among the tested columns, of those of each network or pair."""
        columns: dict[Any, list[int]] = {}
        for index, column in enumerate(self._tested.columns):
            columns.setdefault(column.part, []).append(index)
        return columns

    def is_tested(self, part: Part) -> bool:
        """Return whether a network, or both networks of a pair, are among the tested ones."""
        return part.network in self.tested and part.other_network in (None, *self.tested)

    @property
    def parts(self) -> list[Part]:
        return list(self._columns)

    @property
    def has_one_value_a_part(self) -> bool:
        return len(self._tested.columns) == len(self._columns)

    @property
    def table(self) -> UnitTable:
        computed = self._computed
        return UnitTable([column.name for column in computed.columns], computed.values, computed.about)

    @cached_property
    def unbiased(self) -> Measure:
        fit = self.analysis.fit
        # A fit without unbiased time courses passes this comparison too.
        if not self.uses_time_courses or all(map(np.array_equal, fit.unbiased_courses, fit.time_courses)):
            return self
        # Dual regression keeps the amplitudes in the maps, but these time courses carry them in every model. The
        # default settings make `log_amplitudes` take them from the time courses alone.
        fit = replace(fit, time_courses=fit.unbiased_courses, settings=FitSettings())
        return type(self)(replace(self.analysis, fit=fit), self.asked, self.tested)

    @cached_property
    def guard(self) -> Measure | None:
        fit = self.analysis.fit
        if not self.uses_time_courses or not fit.guard_courses:
            return None
        fit = replace(fit, time_courses=fit.guard_courses, guard_courses=[])
        return type(self)(replace(self.analysis, fit=fit), self.asked, self.tested)

    @cached_property
    def _outcome(self) -> Outcome:
        return Outcome(self._tested.values, working_covariance(self._tested.values, self.analysis.design))

    def outcome(self, place: int, picked: NDArray) -> Outcome:
        columns = np.take(self._columns[self.parts[place]], picked)
        return replace(self._outcome, values=self._tested.values[:, columns].mean(axis=1, keepdims=True))

    def _peaks(self, p: NDArray) -> Iterator[tuple[int, float]]:
        """Yield, for each network or pair, the index in `p` of its smallest p-value, and that p-value corrected.

        `p` has a value for each tested column. The correction is Bonferroni's, over one network's or pair's columns.
        """
        for columns in self._columns.values():
            best = min(columns, key=p.__getitem__)
            yield best, min(len(columns) * float(p[best]), 1.0)

    def _estimates_from(self, tested: OutcomeTest, level: float) -> Iterator[Estimate]:
        """Yield each network's or pair's most significant effect, given one hypothesis's test of all their columns."""
        # A part's level is divided equally among its columns.
        columns_a_part = len(self._tested.columns) / len(self._columns)
        margins = tested.margin(columns_a_part)
        detectable = tested.detectable(level / columns_a_part)
        for (best, p), columns in zip(self._peaks(tested.p), self._columns.values(), strict=True):
            yield Estimate(
                effect=float(tested.effect[best]),
                margin=float(margins[best]),
                detectable=float(detectable[best]),
                p=p,
                where=self._tested.columns[best].where,
                picked=np.array([columns.index(best)]),
            )

    def estimates(self, hypotheses: Sequence[Hypothesis], level: float) -> list[list[Estimate]]:
        model = OutcomeModel(self._outcome, self.analysis.design)
        return [list(self._estimates_from(model.test(hypothesis), level)) for hypothesis in hypotheses]

    def peak_p(self, design: Design, hypotheses: Sequence[Hypothesis]) -> NDArray:
        """Return Bonferroni p-values (hypotheses, networks or pairs), allowing for subjects' unequal variances."""
        values = self._tested.values
        model = plain = OutcomeModel(Outcome(values), design)
        # The sandwich estimator of a design with blocks allows for unequal variances already.
        if self.asked._caps_variances and not design.groupings:
            model = OutcomeModel(Outcome(values, capped_covariance(values, design)), design)
        rows = []
        for hypothesis in hypotheses:
            p = model.cautious_p(hypothesis)
            # No finding may be more significant than the estimate that is reported for it.
            if model is not plain:
                p = np.maximum(p, plain.test(hypothesis).p)
            rows.append([part_p for _, part_p in self._peaks(p)])
        return np.array(rows)

    def samples(self) -> Iterator[WeightedValues]:
        every_column = list(range(len(self._tested.columns)))
        for columns in [every_column] if self.has_one_value_a_part else self._columns.values():
            yield WeightedValues(self._tested.values[:, columns], np.ones(len(columns)))


class RelativeMeasure(TabulatedMeasure):
    """A relative measure compares each network with the median of the same subject's `reference` networks.

    An effect on one network shifts that median. So a finding must also hold relative to the unaffected networks alone.
    """

    _is_guard = False

    @cached_property
    @abstractmethod
    def logs(self) -> NDArray:
        """Return the log of each network's own size (subjects or visits, networks), before it is made relative."""

    def reference(self, only_unaffected: bool = False) -> list[int]:
        """Return the indices of the networks in the median: all, or those that no covariate clearly changes."""
        if only_unaffected or self._is_guard:
            return unaffected_networks(self.logs, self.analysis.design)
        return list(range(self.logs.shape[1]))

    @cached_property
    def guard_of_parts(self) -> Measure | None:
        """Return the values relative only to the unaffected networks, unless that changes nothing."""
        guard = type(self)(self.analysis, self.asked, self.tested)
        guard._is_guard = True
        guard.logs = self.logs
        return None if np.array_equal(guard.table.values, self.table.values) else guard
