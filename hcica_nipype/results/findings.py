"""Test all measures of a fit, and gather what was found in tables, maps and sentences."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.model.hypotheses import Hypothesis, list_hypotheses
from hcica_nipype.results.clusters import finding_clusters
from hcica_nipype.results.confounding import with_quality
from hcica_nipype.results.dependence import verdict
from hcica_nipype.results.examination import Expectation, examine
from hcica_nipype.results.fitted import Analysis
from hcica_nipype.results.measures import measure_named
from hcica_nipype.results.naming import tested_networks
from hcica_nipype.results.recipe import Recipe
from hcica_nipype.results.reliability import reliability_rows
from hcica_nipype.results.scores import Scorer
from hcica_nipype.results.statements import SentenceWriter, contrast_label
from hcica_nipype.results.tables import (
    OBSERVED,
    Family,
    Finding,
    FindingRow,
    NetworkRow,
    OverviewRow,
    Tables,
    UnitTable,
    prediction_column,
)
from hcica_nipype.results.testing import MeasureTest, Tester
from hcica_nipype.settings import DEFAULT_MEASURES

_SMALLEST_Q = float(np.finfo(np.float32).tiny)


@dataclass(frozen=True)
class StudyFindings:
    """This class holds the tables and the maps of a study's findings."""

    tables: Tables
    q: dict[str, NDArray]
    """The voxels' p-values (networks, voxels), adjusted for the whole study, by the name of the hypothesis."""
    z: dict[str, NDArray]
    """The moderated z scores where `q` is below alpha, and 0 elsewhere, by the name of the hypothesis."""
    recipe: Recipe
    """The fit's recipe, with the questions that these findings answer."""
    expectations: dict[Finding, Expectation]
    """The effect to expect in new people for each finding that is a claim, in the order of testing."""


def _overview_row(tested: MeasureTest) -> OverviewRow:
    """Return the row of overview.tsv for one contrast and measure."""
    return OverviewRow(
        contrast=tested.hypothesis.name,
        measure=tested.name,
        p=tested.p.overall,
        p_adjusted=tested.p.overall_adjusted,
        r_held_out=tested.held_out.r,
        p_with_quality=tested.with_quality.overall if tested.with_quality else np.nan,
    )


def _predictions(tests: Sequence[MeasureTest]) -> UnitTable | None:
    """Return the covariates' cross-validated predictions, a column for each test, or None if nothing was tested."""
    if not tests:
        return None
    columns = [prediction_column(test.hypothesis.name, test.name) for test in tests]
    columns += [f"{name}{OBSERVED}" for name in columns]
    about = {
        "Description": "For each row of overview.tsv, a column holds the covariate as predicted from the measure by a "
        "model that was fitted to other people, minus what the other covariates predict. For an F test, it holds the "
        f"leading principal component of the predictions. The column that ends in {OBSERVED} holds what was to be "
        "predicted, and the correlation of the two is r_held_out.",
        "ValueColumns": columns,
    }
    values = [test.held_out.predictions for test in tests] + [test.held_out.observed for test in tests]
    return UnitTable(columns, np.column_stack(values), about)


def _network_rows(analysis: Analysis, tested: Sequence[int]) -> Iterator[NetworkRow]:
    """Yield the rows of networks.tsv: each network's name, stability and artefact flag, and whether it was tested."""
    scores = analysis.stability_scores
    for index, network in enumerate(analysis.networks):
        yield NetworkRow(
            network=index + 1,
            name=network.name,
            best_match=network.best_match,
            match_r=network.match_r,
            stability=scores[index] if scores else None,
            outside_grey_matter=network.outside_grey,
            artefact=network.artefact,
            tested=index in tested,
        )


def _part_rows(
    analysis: Analysis, hypotheses: Sequence[Hypothesis], tests: Sequence[MeasureTest], writer: SentenceWriter
) -> tuple[list[FindingRow], dict[Finding, NDArray | None], dict[str, NDArray], dict[str, NDArray]]:
    """Return the rows of findings.tsv with each one's `Estimate.picked`, and `StudyFindings.q` and `z`."""
    asked = analysis.recipe.questions
    shape = analysis.fit.population.shape
    q = {hypothesis.name: np.ones(shape, np.float32) for hypothesis in hypotheses}
    z = {hypothesis.name: np.zeros(shape, np.float32) for hypothesis in hypotheses}
    rows = []
    picked = {}
    for test in tests:
        if not test.measure:
            continue
        name = test.hypothesis.name
        for place, (part, estimate) in enumerate(zip(test.measure.parts, test.estimates, strict=True)):
            p_adjusted = float(test.p.parts_adjusted[place])
            voxels = None
            if estimate.voxel_q is not None and estimate.voxel_z is not None:
                # No voxel can be more significant than its network.
                study_q = np.maximum(estimate.voxel_q, max(p_adjusted, _SMALLEST_Q))
                q[name][part.network] = study_q
                z[name][part.network] = np.where(study_q < asked.alpha, estimate.voxel_z, 0)
                voxels = int((study_q < asked.alpha).sum())
            is_finding = p_adjusted < asked.alpha
            row = FindingRow(
                contrast=name,
                measure=test.measure.name,
                network=part.network + 1,
                other_network=None if part.other_network is None else part.other_network + 1,
                effect=estimate.effect,
                # A part with one value keeps the p-value that goes with its confidence interval.
                p=estimate.p if test.measure.has_one_value_a_part else float(test.p.parts[place]),
                p_adjusted=p_adjusted,
                ci_low=estimate.effect - estimate.margin,
                ci_high=estimate.effect + estimate.margin,
                voxels=voxels,
                detectable=estimate.detectable,
                statement=writer.part_sentence(test, part, place, voxels) if is_finding else None,
            )
            rows.append(row)
            picked[row.finding] = estimate.picked
    return sorted(rows, key=lambda row: (row.p_adjusted, row.p)), picked, q, z


def study_findings(analysis: Analysis, refits: Sequence[Analysis] = ()) -> StudyFindings:
    """Test the contrasts, measures and networks that the recipe asks for, at one error rate for the study.

    Each finding is then checked in parts of the sample, and in any `refits` of the same data.
    """
    asked = analysis.recipe.questions
    tested = tested_networks(analysis.networks, asked.test_networks)
    hypotheses = list_hypotheses(analysis.design, asked.contrasts)
    scorer = Scorer(analysis, tested)
    quality = with_quality(analysis)
    tests = Tester(scorer, hypotheses, quality).run() if hypotheses else []
    writer = SentenceWriter(analysis, list(quality.covariates))
    rows, picked, q, z = _part_rows(analysis, hypotheses, tests, writer)
    overview = list(map(_overview_row, tests))

    unexamined = Tables(asked.alpha, overview=overview, tests=rows)
    examination = examine(scorer, hypotheses, unexamined, picked, refits)
    for index, row in enumerate(rows):
        if row.statement:
            statement = writer.depending(row.statement, row.finding, examination)
            rows[index] = replace(examination.sized(row), statement=statement)
    robustness = [row for checks in examination.checks.values() for row in checks]
    stated = writer.stated(tests, rows)
    # The default measures' tables are written even if they are not tested.
    measures = {
        name: scorer.measures.get(name) or measure_named(name)(analysis, asked, tested)
        for name in (*DEFAULT_MEASURES, *asked.measures)
    }
    values = {name: table for name, measure in measures.items() if (table := measure.table)}
    tables = Tables(
        alpha=asked.alpha,
        summary=writer.summary(tests, rows, tested, examination) if hypotheses else [],
        stated=stated,
        overview=list(map(examination.sized, overview)),
        tests=rows,
        networks=list(_network_rows(analysis, tested)),
        reliability=reliability_rows(analysis.fit, analysis.design, values["strength"].values),
        values=values,
        predictions=_predictions(tests),
        robustness=robustness,
        verdicts={
            one: verdict(one, examination.checks.get(one, []), analysis.stability_scores) for one in stated
        },
        finding_values=examination.values,
        clusters=finding_clusters(z, q, analysis),
        labels={hypothesis.name: contrast_label(hypothesis, analysis.design) for hypothesis in hypotheses},
        family=Family(
            measures=list(scorer.measures) if tests else [],
            has_sums=asked.findings_test != "peak"
            and not all(test.p.has_too_few_blocks for test in tests if test.measure),
            is_pooled=any(test.p.is_pooled for test in tests),
            n_fine_components=analysis.fit.fine.covariances.shape[1] if tests and scorer.fine else 0,
            is_guarded=bool(analysis.fit.guard_courses),
            quality_covariates=list(quality.covariates) if any(test.with_quality for test in tests) else [],
            has_predictions=any(np.isfinite(test.held_out.r) for test in tests),
            perturbations=list(dict.fromkeys(row.perturbation for row in robustness)),
        ),
    )
    return StudyFindings(tables, q, z, analysis.recipe, examination.expectations)
