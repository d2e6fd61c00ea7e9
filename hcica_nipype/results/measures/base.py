"""What a measure must declare: its values, its parts, its wording and its chart."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Literal

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.design.design import Design
from hcica_nipype.model.hypotheses import Hypothesis
from hcica_nipype.model.outcomes import Outcome, OutcomeModel
from hcica_nipype.outputs.stored_fit import Analysis
from hcica_nipype.results.tables import UnitTable
from hcica_nipype.settings import FitSettings, Questions
from hcica_nipype.stats.regression import Regression
from hcica_nipype.stats.sum_test import WeightedValues
from hcica_nipype.stats.unequal_variances import allowing_for_noisy_units


@dataclass(frozen=True)
class Part:
    """What a row of findings.tsv is about: a network, or a pair. Networks are counted from 0."""

    network: int
    other_network: int | None = None


@dataclass(frozen=True)
class Estimate:
    """The effect of one contrast on one part, where it is strongest. An F test has NaN for the sizes."""

    effect: float
    margin: float
    """Half of the width of the effect's 95% confidence interval."""
    detectable: float
    p: float
    """The p-value of the part's strongest value, corrected for the number of its values."""
    where: str = ""
    """Which of the part's values the effect is of, if it has several."""
    voxel_q: NDArray | None = None
    """For a map, each voxel's weighted Benjamini-Hochberg adjusted p-value."""
    voxel_z: NDArray | None = None
    voxels_this_way: int = 0
    """The number of voxels that `effect` averages: the significant ones with the sign of the strongest."""


@dataclass(frozen=True)
class Wording:
    """The pieces from which a measure makes the sentence of a finding."""

    network: str
    """Such as "network 3 (visual)"."""
    other_network: str | None
    comparison: str
    """How the contrast reads after "higher" or "lower"."""
    p: str
    """Such as "adjusted p = 0.002"."""
    voxels: int | None
    """For a map, the number of significant voxels."""
    noun: str
    """What a voxel is called."""
    alpha: float
    location: str = ""
    """For a map, any sentences that say where its significant voxels lie. Each begins with a space."""


class Measure(ABC):
    """One way in which networks can differ. An instance belongs to one fit and to its `tested` networks."""

    name: ClassVar[str]
    chart: ClassVar[Literal["maps", "intervals", "matrix"]]
    """How the report shows the parts: on the brain, as a line for each network, or as a cell for each pair."""
    effect_label: ClassVar[str] = ""
    """The unit of an effect, for that chart."""
    value_label: ClassVar[str] = ""
    """The unit of a subject's value."""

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
        """The networks or pairs that are tested. A measure without any is left out of the family."""

    @property
    def has_one_value_a_part(self) -> bool:
        """Whether each part is a single number, so that it has no sum of its own."""
        return False

    @property
    def table(self) -> UnitTable | None:
        """Each unit's values, if they are few enough to be written as a table."""
        return None

    @property
    def unbiased(self) -> "Measure":
        """The same measure, from estimates that the covariates did not influence. It decides the overall test."""
        return self

    @abstractmethod
    def estimates(self, hypotheses: Sequence[Hypothesis], level: float) -> list[list[Estimate]]:
        """Return each hypothesis's effect on each part. A part's peak is tested at the `level`."""

    @abstractmethod
    def peak_p(self, design: Design, hypotheses: Sequence[Hypothesis]) -> NDArray:
        """Return the p-values (hypotheses, parts) of the peaks, for the combined test.

        The `design` is the fit's own, or that with further columns.
        """

    @abstractmethod
    def samples(self) -> Iterator[WeightedValues]:
        """Return the values whose effects are summed: a set for each part, or one set if each part is one value."""

    def subject(self, words: Wording) -> str:
        """Begin the sentence of a finding."""
        return f"The {self.name} of {words.network}"

    @abstractmethod
    def sentence(self, estimate: Estimate, words: Wording) -> str:
        """Word a contrast's finding in one part."""

    @abstractmethod
    def detectable(self, size: float, noun: str) -> str:
        """Word the `size` of an effect, to follow "it had 80% power to find"."""

    @classmethod
    @abstractmethod
    def methods(cls, settings: Mapping[str, Any], noun: str) -> str:
        """Describe the measure for a paper's methods section. ``@key`` cites an entry of report's references.bib."""


@dataclass(frozen=True)
class Column:
    """A column of a measure's table, and the part that it belongs to."""

    name: str
    part: Part | None
    """None if the column is not tested."""
    where: str = ""
    """What tells it from its part's other columns, such as a band of frequencies."""


@dataclass(frozen=True)
class Values:
    columns: list[Column]
    values: NDArray
    """The numbers, as (subjects or visits, columns)."""
    about: dict[str, Any] = field(default_factory=dict)
    """The content of the table's sidecar. It has at least a ``Description``."""


class TabulatedMeasure(Measure):
    """A measure with a few values for each network or pair. A subclass defines `compute` and the wording."""

    @abstractmethod
    def compute(self) -> Values:
        """Return each unit's values, for all networks."""

    @cached_property
    def _computed(self) -> Values:
        return self.compute()

    @cached_property
    def _columns(self) -> dict[Part, list[int]]:
        """The columns of each part that is tested."""
        columns: dict[Part, list[int]] = {}
        for index, column in enumerate(self._computed.columns):
            if column.part and self.is_tested(column.part):
                columns.setdefault(column.part, []).append(index)
        return columns

    @cached_property
    def _tested_columns(self) -> list[int]:
        return sorted(index for columns in self._columns.values() for index in columns)

    def is_tested(self, part: Part) -> bool:
        return part.network in self.tested and (
            part.other_network is None or part.other_network in self.tested
        )

    @property
    def parts(self) -> list[Part]:
        return list(self._columns)

    @property
    def has_one_value_a_part(self) -> bool:
        return len(self._tested_columns) == len(self._columns)

    @property
    def table(self) -> UnitTable:
        computed = self._computed
        return UnitTable([column.name for column in computed.columns], computed.values, computed.about)

    @cached_property
    def unbiased(self) -> Measure:
        fit = self.analysis.fit
        if not fit.unbiased_courses:
            return self
        # These time courses hold their own amplitudes, also where the model is dual regression.
        fit = replace(fit, time_courses=fit.unbiased_courses, settings=FitSettings())
        return type(self)(replace(self.analysis, fit=fit), self.asked, self.tested)

    def _peaks(self, p: NDArray) -> list[tuple[int, float]]:
        """From the tested columns' `p`, return each part's best column among them, and its Bonferroni p-value."""
        places = {column: place for place, column in enumerate(self._tested_columns)}
        peaks = []
        for columns in self._columns.values():
            best = min((places[column] for column in columns), key=p.__getitem__)
            peaks.append((best, min(len(columns) * float(p[best]), 1.0)))
        return peaks

    def estimates(self, hypotheses: Sequence[Hypothesis], level: float) -> list[list[Estimate]]:
        computed = self._computed
        model = OutcomeModel(Outcome(computed.values[:, self._tested_columns]), self.analysis.design)
        column_level = level * len(self._columns) / len(self._tested_columns)
        estimates = []
        for hypothesis in hypotheses:
            tested = model.test(hypothesis)
            margins = tested.margin()
            detectable = tested.detectable(column_level)
            estimates.append(
                [
                    Estimate(
                        effect=float(tested.effect[best]),
                        margin=float(margins[best]),
                        detectable=float(detectable[best]),
                        p=p,
                        where=computed.columns[self._tested_columns[best]].where,
                    )
                    for best, p in self._peaks(tested.p)
                ]
            )
        return estimates

    def peak_p(self, design: Design, hypotheses: Sequence[Hypothesis]) -> NDArray:
        values = self._computed.values[:, self._tested_columns]
        model = OutcomeModel(Outcome(values), design)
        rows = []
        for hypothesis in hypotheses:
            tested = model.test(hypothesis)
            p = tested.p
            # The sandwich estimator of a design with blocks allows for unequal variances already.
            if not design.groupings:
                contrasts = hypothesis.contrasts(len(design.columns))
                p = allowing_for_noisy_units(p, values, Regression(design.centred), contrasts)
            rows.append([part_p for _, part_p in self._peaks(p)])
        return np.array(rows)

    def samples(self) -> Iterator[WeightedValues]:
        for columns in [self._tested_columns] if self.has_one_value_a_part else self._columns.values():
            yield WeightedValues(self._computed.values[:, columns], np.ones(len(columns)))
