"""Fix each finding of a study as a claim: a score for each person, and the direction in which it should go.

A claim about one number, such as a pair's connectivity, is that number. A claim about a map, a whole measure or all
measures is a weighted sum of their values, whose weights come from a ridge regression in this study. Nothing is
chosen in a later study, so each claim needs only one test there.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from hcica_nipype.design.design import Design
from hcica_nipype.design.transfer import portable
from hcica_nipype.model.hypotheses import Hypothesis, list_hypotheses
from hcica_nipype.model.outcomes import Outcome, OutcomeModel
from hcica_nipype.model.population import weighted_voxels
from hcica_nipype.results.findings import StudyFindings
from hcica_nipype.results.fitted import Analysis
from hcica_nipype.results.measures import measure_named
from hcica_nipype.results.measures.base import Measure, Part
from hcica_nipype.results.statements import claim_in_words
from hcica_nipype.results.tables import ALL_MEASURES, FindingRow
from hcica_nipype.results.testing import numbered_blocks
from hcica_nipype.stats.prediction import Predictor
from hcica_nipype.stats.regression import Regression
from hcica_nipype.stats.selection import corrected_z

Key = tuple[str, int]
"""A measure's name, and the position of one set of values among its `Measure.samples`."""


@dataclass(frozen=True, kw_only=True)
class Claim:
    """A claim says that a score of each person's networks rises with a contrast, or differs with a term."""

    contrast: str
    definition: list[dict[str, Any]] | None
    """The contrast as `portable` describes it. It is None for an F test, which is known by its name."""
    measure: str
    network: int | None = None
    """The network's number, from 1. It is None in a claim about all networks together."""
    other_network: int | None = None
    text: str
    weights: dict[Key, NDArray]
    """The weights of the values in the score."""
    is_one_value: bool
    """Whether the score is one of the measure's own values, with a weight of 1 or -1."""
    effect: float
    """The effect in this study: on the value if there is just one, and otherwise as in `expected`."""
    r: float
    """The partial correlation of the score with the covariate. For a sum, it is that in held-out people."""
    expected: float
    """The effect to expect in new people, in standard deviations of the score per unit of the contrast."""


@dataclass(frozen=True)
class Claims:
    """This class holds a study's claims, with all that is needed to score new people, and nothing about any person."""

    claims: list[Claim]
    networks: Analysis
    """The study's networks and recipe, from `Analysis.anonymous`."""
    n_subjects: int
    tested: list[int]
    """The indices of the networks that were tested."""
    voxels: NDArray
    """The indices (tested networks, n) of the voxels that the scores of shape weigh."""
    columns: dict[str, list[str]]
    """The names of each measure's values, which a new study must share."""


def signed_r(t: float, dof: float) -> float:
    """Return the partial correlation that goes with a t statistic."""
    return float(t / np.sqrt(t**2 + dof))


class _Maker:
    """This class makes the claims of one analysis."""

    def __init__(self, analysis: Analysis, found: StudyFindings, tested: Sequence[int]) -> None:
        self._analysis = analysis
        self._design: Design = analysis.design
        self._alpha = found.tables.alpha
        self._regression = Regression(self._design.centred)
        self._blocks = numbered_blocks(analysis)
        self.measures: dict[str, Measure] = {
            name: measure_named(name)(analysis, analysis.recipe.questions, tested).unbiased
            for name in found.tables.family.measures
        }

    def _new_predictor(self) -> Predictor:
        return Predictor(self._blocks, self._design.sites)

    def _samples(self, measure: str, place: int | None) -> Iterator[tuple[Key, Any]]:
        """Yield the set of a measure's values at this `place`, or else all its sets, one at a time."""
        for index, sample in enumerate(self.measures[measure].samples()):
            if place in (None, index):
                yield (measure, index), sample

    def _weighted_sum(
        self, hypothesis: Hypothesis, names: Sequence[str], place: int | None
    ) -> dict[str, Any]:
        """Return the fields of a claim whose score is the ridge regression of the covariate on some measures."""
        predictor = self._new_predictor()
        factors: dict[Key, NDArray] = {}
        for name in names:
            of_measure = self._new_predictor()
            own = {key: of_measure.add(sample) for key, sample in self._samples(name, place)}
            scale = predictor.pool(of_measure)
            factors |= {key: scale * factor for key, factor in own.items()}
        contrasts = hypothesis.contrasts(len(self._design.columns))
        coefficients = predictor.coefficients(self._regression, contrasts)
        weights = {
            key: factors[key] * (coefficients @ sample.values)
            for name in names
            for key, sample in self._samples(name, place)
        }
        held_out = predictor.predict(self._regression, contrasts)
        effect = held_out.r / np.sqrt(1 - held_out.r**2) / held_out.observed.std()
        effect = np.nan if hypothesis.weights is None else float(effect)
        return {
            "weights": weights,
            "is_one_value": False,
            "effect": effect,
            "r": held_out.r,
            "expected": effect,
        }

    def _one_value(self, hypothesis: Hypothesis, row: FindingRow, place: int) -> dict[str, Any]:
        """Return the fields of a claim whose score is the value at this `place` among those of a measure."""
        ((key, sample),) = self._samples(row.measure, None)
        model = OutcomeModel(Outcome(sample.values[:, [place]]), self._design)
        tested = model.test(hypothesis)
        effect = float(tested.effect[0])
        weights = np.where(np.arange(sample.values.shape[1]) == place, -1.0 if effect < 0 else 1.0, 0)
        # The finding would just have been made with its p-value raised by this factor.
        level = min(max(tested.p[0], 1e-300) * self._alpha / max(row.p_adjusted, 1e-300), self._alpha)
        z = abs(float(tested.z[0]))
        kept = corrected_z(z, -special.ndtri(level / 2)) / z
        return {
            "weights": {key: weights},
            "is_one_value": True,
            "effect": effect,
            "r": signed_r(abs(effect) / tested.error[0], tested.dof),
            "expected": kept * abs(effect) / float(model.residual_sd[0]),
        }

    def claim(self, hypothesis: Hypothesis, measure: str, row: FindingRow | None = None) -> Claim:
        """Return the claim of a finding: in the network or pair of the `row`, or else in the measure as a whole."""
        fields: dict[str, Any] = {}
        if row is None:
            fields = self._weighted_sum(
                hypothesis, [*self.measures] if measure == ALL_MEASURES else [measure], None
            )
        else:
            part = Part(row.network - 1, row.other_network and row.other_network - 1)
            place = self.measures[measure].parts.index(part)
            if self.measures[measure].has_one_value_a_part:
                fields = self._one_value(hypothesis, row, place)
            else:
                fields = self._weighted_sum(hypothesis, [measure], place)
            fields |= {"network": row.network, "other_network": row.other_network}
        direction = fields["effect"] if fields["is_one_value"] else np.nan
        return Claim(
            contrast=hypothesis.name,
            definition=None if hypothesis.weights is None else portable(self._design, hypothesis.weights),
            measure=measure,
            text=claim_in_words(self._analysis, hypothesis, measure, row, direction),
            **fields,
        )


def _shape_voxels(analysis: Analysis, network: int) -> NDArray:
    """Return the indices of the voxels in which `Shape.samples` gives a network's maps."""
    first_stage = analysis.fit.first_stage
    index = first_stage.position(network)
    if index is not None and first_stage.voxels.size:
        return first_stage.voxels[index]
    return weighted_voxels(analysis.fit.population[network])[0]


def claims_of(analysis: Analysis, found: StudyFindings) -> Claims:
    """Make a claim of each finding. They are in the order of testing: by contrast, and from the top down."""
    analysis = analysis.with_recipe(found.recipe)
    tables = found.tables
    tested = [row.network - 1 for row in tables.networks if row.tested]
    maker = _Maker(analysis, found, tested)
    hypotheses = {
        test.name: test for test in list_hypotheses(analysis.design, found.recipe.questions.contrasts)
    }
    claims = []
    for row in (row for row in tables.overview if row.p_adjusted < tables.alpha):
        hypothesis = hypotheses[row.contrast]
        if row.measure != ALL_MEASURES or len(maker.measures) > 1:
            # The overview's r of all measures also has the fine covariance, which a claim cannot carry.
            claims.append(replace(maker.claim(hypothesis, row.measure), r=row.r_held_out))
        claims += [
            maker.claim(hypothesis, row.measure, part) for part in tables.found(row.measure, row.contrast)
        ]
    return Claims(
        [
            replace(claim, weights={key: own.astype(np.float32) for key, own in claim.weights.items()})
            for claim in claims
        ],
        analysis.anonymous(),
        len(set(analysis.design.subjects)),
        tested,
        np.array([_shape_voxels(analysis, network) for network in tested], int),
        {name: measure.table.columns for name, measure in maker.measures.items() if measure.table},
    )
