"""Test all measures of a fit, and gather what was found in tables, maps and sentences."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.model.hypotheses import Hypothesis, list_hypotheses
from hcica_nipype.outputs.naming import Network, tested_networks
from hcica_nipype.outputs.stored_fit import Analysis
from hcica_nipype.results import family
from hcica_nipype.results.confounding import QualityDesign, with_quality
from hcica_nipype.results.family import PValues
from hcica_nipype.results.measures import measure_named
from hcica_nipype.results.measures.base import Measure
from hcica_nipype.results.reliability import reliability_rows
from hcica_nipype.results.statements import MeasureTest, SentenceWriter
from hcica_nipype.results.tables import (
    Family,
    FindingRow,
    NetworkRow,
    OverviewRow,
    Tables,
    UnitTable,
    prediction_column,
)
from hcica_nipype.settings import DEFAULT_MEASURES, Questions
from hcica_nipype.stats.prediction import HeldOut, Predictor
from hcica_nipype.stats.regression import Regression

_SMALLEST_Q = float(np.finfo(np.float32).tiny)


@dataclass(frozen=True)
class StudyFindings:
    """This class holds the tables and the maps of a study's findings."""

    tables: Tables
    q: dict[str, NDArray]
    """The voxels' p-values (networks, voxels), adjusted for the whole study, by the name of the hypothesis."""
    z: dict[str, NDArray]
    """The moderated z scores where `q` is below alpha, and 0 elsewhere, by the name of the hypothesis."""


def _numbered_blocks(analysis: Analysis) -> NDArray:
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


def _held_out(measure: Measure, hypotheses: Sequence[Hypothesis], blocks: NDArray) -> list[HeldOut]:
    """Predict each hypothesis's covariate from the measure (such as connectivity), by cross-validation."""
    design = measure.analysis.design
    predictor = Predictor(blocks)
    for sample in measure.samples():
        predictor.add(sample)
    regression = Regression(design.centred)
    return [
        predictor.predict(regression, hypothesis.contrasts(len(design.columns))) for hypothesis in hypotheses
    ]


def _test(
    measure: Measure,
    hypotheses: Sequence[Hypothesis],
    quality: QualityDesign,
    blocks: NDArray,
    n_measures: int,
) -> Iterator[MeasureTest]:
    """Test one measure, and yield the results of each hypothesis. Alpha is divided among `n_measures` measures."""
    design = measure.analysis.design
    asked = measure.asked
    n_shares = n_measures * len(hypotheses)
    # This Bonferroni level of a single network or pair is used only to compute the detectable effects.
    level = asked.alpha / n_shares / len(measure.parts)
    adjusted_for_quality: Sequence[PValues | None] = [None] * len(hypotheses)
    if asked.findings_test == "peak":
        estimates = measure.estimates(hypotheses, level)
        p_values = family.by_peaks(
            np.array([[estimate.p for estimate in by_part] for by_part in estimates]), n_measures
        )
    else:
        estimates = measure.estimates(hypotheses, level * family.PEAK_SHARE)
        designs = [design] if quality.design is design else [design, quality.design]
        by_design = family.combined(measure, designs, hypotheses, blocks, n_shares)
        p_values = by_design[0]
        if quality.covariates:
            adjusted_for_quality = by_design[-1]
    held_out = _held_out(measure.unbiased, hypotheses, blocks)
    for index, hypothesis in enumerate(hypotheses):
        inseparable = quality.inseparable(hypothesis, design)
        yield MeasureTest(
            hypothesis=hypothesis,
            measure=measure,
            estimates=estimates[index],
            p=p_values[index],
            with_quality=None if inseparable else adjusted_for_quality[index],
            inseparable=inseparable,
            held_out=held_out[index],
        )


def _overview_row(tested: MeasureTest) -> OverviewRow:
    """Return the row of overview.tsv for one contrast and measure."""
    return OverviewRow(
        contrast=tested.hypothesis.name,
        measure=tested.measure.name,
        p=tested.p.overall,
        p_adjusted=tested.p.overall_adjusted,
        r_held_out=tested.held_out.r,
        p_with_quality=tested.with_quality.overall if tested.with_quality else np.nan,
    )


def _predictions(tests: Sequence[MeasureTest]) -> UnitTable | None:
    """Return the covariates' cross-validated predictions, a column for each test, or None if nothing was tested."""
    if not tests:
        return None
    columns = [prediction_column(test.hypothesis.name, test.measure.name) for test in tests]
    about = {
        "Description": "For each row of overview.tsv, a column holds the covariate as predicted from the measure by a "
        "model that was fitted to other people, minus what the other covariates predict. For an F test, it holds the "
        "leading principal component of the predictions.",
        "ValueColumns": columns,
    }
    return UnitTable(columns, np.column_stack([test.held_out.predictions for test in tests]), about)


def _network_rows(
    networks: Sequence[Network], tested: Sequence[int], stability: Sequence[float] | None
) -> Iterator[NetworkRow]:
    """Yield the rows of networks.tsv: each network's name, stability and artefact flag, and whether it was tested."""
    for index, network in enumerate(networks):
        yield NetworkRow(
            network=index + 1,
            name=network.name,
            best_match=network.best_match,
            match_r=network.match_r,
            stability=None if stability is None else stability[index],
            outside_grey_matter=network.outside_grey,
            artefact=network.artefact,
            tested=index in tested,
        )


def study_findings(
    analysis: Analysis, asked: Questions, networks: Sequence[Network], stability: Sequence[float] | None
) -> StudyFindings:
    """Test every contrast and measure in the networks that were asked for, at one error rate for the study."""
    tested = tested_networks(networks, asked.test_networks)
    hypotheses = list_hypotheses(analysis.design, asked.contrasts)
    # The default measures' tables are written even if they are not tested.
    measures = {
        name: measure_named(name)(analysis, asked, tested) for name in (*DEFAULT_MEASURES, *asked.measures)
    }
    in_family = [measures[name] for name in asked.measures if hypotheses and measures[name].parts]
    quality = with_quality(analysis)
    blocks = _numbered_blocks(analysis)
    tests = [
        test for measure in in_family for test in _test(measure, hypotheses, quality, blocks, len(in_family))
    ]
    writer = SentenceWriter(analysis, asked, networks, list(quality.covariates))

    shape = analysis.fit.population.shape
    q = {hypothesis.name: np.ones(shape, np.float32) for hypothesis in hypotheses}
    z = {hypothesis.name: np.zeros(shape, np.float32) for hypothesis in hypotheses}
    rows = []
    for test in tests:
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
            rows.append(
                FindingRow(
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
                    statement=writer.part_sentence(test, part, place, voxels)
                    if p_adjusted < asked.alpha
                    else None,
                )
            )
    rows.sort(key=lambda row: (row.p_adjusted, row.p))
    by_hypothesis = [test for hypothesis in hypotheses for test in tests if test.hypothesis is hypothesis]
    values = {name: table for name, measure in measures.items() if (table := measure.table)}
    tables = Tables(
        alpha=asked.alpha,
        summary=writer.summary(by_hypothesis, rows, tested) if hypotheses else [],
        overview=list(map(_overview_row, by_hypothesis)),
        tests=rows,
        networks=list(_network_rows(networks, tested, stability)),
        reliability=reliability_rows(analysis.fit, analysis.design, values["strength"].values),
        values=values,
        predictions=_predictions(by_hypothesis),
        family=Family(
            measures=[measure.name for measure in in_family],
            has_sums=asked.findings_test == "combined"
            and not all(test.p.has_too_few_blocks for test in tests),
            quality_covariates=list(quality.covariates) if any(test.with_quality for test in tests) else [],
            has_predictions=any(np.isfinite(test.held_out.r) for test in tests),
        ),
    )
    return StudyFindings(tables, q, z)
