"""Fix each finding of a study as a claim: a score for each person, and the direction in which it should go.

A claim about one number, such as a pair's connectivity, is that number. A claim about a map, a whole measure or all
measures is a weighted sum of their values, whose weights come from a ridge regression in this study. Nothing is
chosen in a later study, so each claim needs only one test there.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.design.transfer import portable
from hcica_nipype.model.hypotheses import Hypothesis, list_hypotheses
from hcica_nipype.model.population import weighted_voxels
from hcica_nipype.results.examination import Expectation
from hcica_nipype.results.findings import StudyFindings
from hcica_nipype.results.fitted import Analysis
from hcica_nipype.results.scores import Key, Scorer
from hcica_nipype.results.statements import claim_in_words
from hcica_nipype.results.tables import ALL_MEASURES, AboutAFinding, Finding, FindingRow, OverviewRow


@dataclass(frozen=True, kw_only=True)
class Claim(AboutAFinding):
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
    """The effect in this study: on the value if there is just one, and otherwise in the unit of `expected`."""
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


def _claim(
    scorer: Scorer, hypothesis: Hypothesis, row: OverviewRow | FindingRow, expectation: Expectation
) -> Claim:
    """Return the claim of the finding in a `row`: in one network or pair, or in all together."""
    finding = row.finding
    place = scorer.place(finding)
    if isinstance(row, FindingRow) and scorer.measures[row.measure].has_one_value_a_part:
        is_value = np.arange(len(scorer.measures[row.measure].parts)) == place
        weights = {(row.measure, 0): np.where(is_value, -1 if row.effect < 0 else 1, 0)}
        is_one_value = True
        effect = row.effect
    else:
        weights = scorer.weights(hypothesis, finding)
        is_one_value = False
        effect = expectation.held_out
    analysis = scorer.analysis
    return Claim(
        **vars(finding),
        definition=None if hypothesis.weights is None else portable(analysis.design, hypothesis.weights),
        text=claim_in_words(analysis, hypothesis, finding, effect if is_one_value else np.nan),
        weights={key: own.astype(np.float32) for key, own in weights.items()},
        is_one_value=is_one_value,
        effect=effect,
        r=row.r if isinstance(row, FindingRow) else row.r_held_out,
        expected=expectation.per_unit,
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
    scorer = Scorer(analysis, tested)
    scorer.measures = {name: measure for name, measure in scorer.measures.items() if measure.is_claimed}
    claimed = (*scorer.measures, ALL_MEASURES) if scorer.measures else ()
    hypotheses = {
        test.name: test for test in list_hypotheses(analysis.design, found.recipe.questions.contrasts)
    }
    rows: dict[Finding, OverviewRow | FindingRow] = {row.finding: row for row in tables.overview}
    rows |= {row.finding: row for row in tables.tests}
    return Claims(
        [
            _claim(scorer, hypotheses[finding.contrast], rows[finding], expectation)
            for finding, expectation in found.expectations.items()
            if finding.measure in claimed
        ],
        analysis.anonymous(),
        len(set(analysis.design.subjects)),
        tested,
        np.array([_shape_voxels(analysis, network) for network in tested], int),
        {name: measure.table.columns for name, measure in scorer.measures.items() if measure.table},
    )
