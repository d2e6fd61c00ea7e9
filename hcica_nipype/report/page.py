"""Draw every figure of the report, and fill in its HTML page."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from hcica_nipype.design.design import Design
from hcica_nipype.design.visits import visit_counts
from hcica_nipype.files import counted, nilearn_file
from hcica_nipype.outputs import derivatives
from hcica_nipype.report import charts, outcome_charts
from hcica_nipype.report.figure_set import FigureSet
from hcica_nipype.report.graph import graph_chart
from hcica_nipype.report.methods import bibtex_of, methods_text
from hcica_nipype.report.results import Effect, Layer, Results
from hcica_nipype.report.saving import Picture
from hcica_nipype.report.slices import (
    Painter,
    effect_figure,
    network_peak,
    networks_figure,
    painter_for,
    unthresholded_figure,
)
from hcica_nipype.report.style import house_style
from hcica_nipype.report.templating import render
from hcica_nipype.report.viewer import viewer_data
from hcica_nipype.results import words
from hcica_nipype.results.measures import measure_named
from hcica_nipype.results.naming import network_names
from hcica_nipype.results.quality import Quality, assess
from hcica_nipype.results.tables import ALL_MEASURES, OverviewRow, Tables

Captioned = tuple[Picture | None, str]
"""A picture with its caption. The picture is None if another worker draws it."""


def _networks(
    results: Results, painter: Painter, population: Layer, subgroups: Sequence[Layer], figures: FigureSet
) -> Iterator[dict[str, Any]]:
    """Draw each network and its subgroups, in the order of their names, and yield what the captions need."""
    names = network_names(len(population.values))
    rows = {row.network - 1: row for row in outcome_charts.grouped_by_name(results.tables.networks)}
    for network in rows or range(len(names)):
        peak = network_peak(population, network)
        name = names[network].replace("_", "-")
        yield {
            "number": network + 1,
            "picture": figures.picture(name, networks_figure, painter, [population], network, peak),
            "subgroups": subgroups
            and figures.picture(f"{name}_subgroups", networks_figure, painter, subgroups, network, peak),
            "row": rows.get(network),
            "position": results.place(peak),
            "active": int(population.shown(network)[1].sum()),
            "variance": results.analysis.variance_explained[network],
            "stability": results.stability[network] if len(results.stability) else None,
        }


def _map_name(kind: str, effect: Effect, network: int) -> str:
    """Return the file name, without extension, of the figure of an effect in one network."""
    return f"{kind}-{effect.name}_{network_names(len(effect.values))[network].replace('_', '-')}"


def _peak(
    results: Results,
    painter: Painter,
    population: Layer,
    effect: Effect,
    network: int,
    figures: FigureSet,
    kind: str,
) -> dict[str, Any]:
    """Draw a network's significant voxels and the subjects' values at the peak. Return the picture and its facts."""
    rule, kept = effect.shown(network)
    peak = effect.peak(network)
    return {
        "name": effect.name,
        "network": network + 1,
        "picture": figures.picture(
            _map_name(kind, effect, network), effect_figure, painter, results, effect, population, network
        ),
        "rule": rule,
        "voxels": int(kept.sum()),
        "inside": int((kept & population.shown(network)[1]).sum()),
        "position": results.place(peak),
        "z": effect.values[network, peak],
    }


def _effects_chart(tables: Tables, contrast: str, measure: str, figures: FigureSet) -> Captioned:
    """Draw a contrast's effect on each network or pair in one measure, and return the picture with its caption."""
    picture = figures.picture(
        f"{measure}-{contrast}", outcome_charts.effects_chart, tables, contrast, measure
    )
    if measure_named(measure).chart == "matrix":
        return (
            picture,
            "The effect on each pair of networks, which are grouped by name. A dot marks a finding.",
        )
    return (
        picture,
        "The effect on each network, with its unadjusted 95% confidence interval. Findings are orange.",
    )


def _pictures_of_finding(
    results: Results,
    painter: Painter,
    population: Layer,
    effect: Effect,
    row: OverviewRow,
    figures: FigureSet,
) -> Iterator[Captioned]:
    """Draw a significant test of all networks together: the predicted covariate, and then each network or pair."""
    tables = results.tables
    noun = results.space.noun
    if np.isfinite(row.r_held_out):
        name = f"prediction-{row.contrast}_{row.measure}"
        yield (
            figures.picture(name, outcome_charts.predictions_chart, tables, row, results.design, effect),
            f"Each {results.design.unit} is predicted from other people's data, so the effect is not overstated. "
            "Both axes are adjusted for the other covariates."
            + (" The observed value is a combination of the term's columns." if effect.is_f else ""),
        )
    if row.measure == ALL_MEASURES:
        return
    if measure_named(row.measure).chart != "maps":
        yield _effects_chart(tables, row.contrast, row.measure, figures)
        return
    significant = results.finding(effect)
    for finding in tables.found(row.measure, row.contrast):
        network = finding.network - 1
        if finding.voxels:
            peak = _peak(results, painter, population, significant, network, figures, "finding")
            yield (
                peak["picture"],
                f"{counted(peak['voxels'], noun)}, {peak['inside']:,} inside the network, with the peak at "
                f"{peak['position']}. A peak is selected for being extreme, so its plot overstates the effect.",
            )
        else:
            name = _map_name("finding", effect, network)
            yield (
                figures.picture(name, unthresholded_figure, painter, effect, population, network),
                f"No single {noun} is significant, so all are shown, more faintly where z is small. The map "
                "suggests where the difference lies, but it is not a test.",
            )


def _subject_values(results: Results, effects: Mapping[str, Effect], figures: FigureSet) -> Picture | None:
    """Draw the subjects' values for the strongest findings in measures other than maps. Return None without any."""
    tables = results.tables
    found = [row for row in tables.tests if row.statement and row.measure in tables.values]
    if not found:
        return None
    return figures.picture("findings", outcome_charts.subjects_chart, tables, results.design, effects, found)


def _other_measures(tables: Tables, effects: Mapping[str, Effect], figures: FigureSet) -> Iterator[Captioned]:
    """Draw the mean connectivity, and the confidence intervals where the test of all networks is not significant."""
    if len(tables.networks) > 1:
        picture = figures.picture("connectivity", outcome_charts.connectivity_chart, tables)
        yield (
            picture,
            "The connectivity of the time courses over all subjects, grouped by name. A dot marks a finding.",
        )
    for row in (row for row in tables.overview if row.measure != ALL_MEASURES):
        has_intervals = measure_named(row.measure).chart == "intervals" and not effects[row.contrast].is_f
        if has_intervals and row not in tables.overall_findings:
            yield _effects_chart(tables, row.contrast, row.measure, figures)


def _charts(
    results: Results, quality: Quality, graph: Sequence[Sequence[str]], figures: FigureSet
) -> dict[str, Picture | None]:
    """Draw those charts of the design, the subjects and the fit that apply to this study."""
    fit = results.fit
    calls: dict[str, tuple[Any, ...]] = {
        "subjects": (charts.quality_chart, quality),
        "order": (charts.order_chart, results.analysis.sample, len(fit.population)),
    }
    if results.design.columns:
        calls["design"] = charts.design_chart, results.design
    if results.tables.reliability and len(fit.population) > 1:
        calls["visits"] = outcome_charts.visits_chart, results.tables, results.design
    if len(fit.change):
        calls["convergence"] = charts.convergence_chart, fit
    if len(results.stability):
        calls["stability"] = charts.stability_chart, results.stability
    if graph:
        calls["workflow"] = graph_chart, graph
    return {name: figures.picture(name, *call) for name, call in calls.items()}


def _covariates(design: Design) -> Iterator[tuple[str, str]]:
    """Yield each covariate's name, with its counts by level or its mean and range."""
    for name, values in design.covariates.items():
        if name in design.levels:
            counts = Counter(values)
            summary = "; ".join(f"{level}: {counts[level]}" for level in design.levels[name])
            yield name, f"{summary} (the first is the reference)"
        else:
            known = [value for value in values if value is not None]
            numbers = np.mean(known), np.std(known, ddof=1), min(known), max(known)
            whose = f", in the {len(known)} {design.unit}s of one group" if len(known) < len(values) else ""
            yield name, "mean {}, SD {}, from {} to {}".format(*map(words.number, numbers)) + whose


def draw_figures(results: Results, graph: Sequence[Sequence[str]], figures: FigureSet) -> dict[str, Any]:
    """Draw every figure that applies to the `results`, and return the pictures with the values that the page needs.

    `graph` lists the workflow's edges as [source, target] names. It is empty if no workflow ran.
    """
    space = results.space
    scene = figures.once("scene", space.scene, results.analysis.recipe.space_name)
    quality = figures.once("quality", assess, results.analysis)
    population = results.networks()
    painter = painter_for(space, scene)
    subgroups = [results.networks(name) for name in results.asked.subgroups]
    effects = [results.effect(name) for name in results.test_names]
    by_name = {effect.name: effect for effect in effects}
    tables = results.tables
    with house_style():
        networks = list(_networks(results, painter, population, subgroups, figures))
        peaks = {
            effect.name: [
                _peak(results, painter, population, effect, network, figures, "contrast")
                for network in effect.networks
            ]
            for effect in effects
        }
        findings = [
            (
                row,
                list(_pictures_of_finding(results, painter, population, by_name[row.contrast], row, figures)),
            )
            for row in tables.overall_findings
        ]
        subject_values = _subject_values(results, by_name, figures)
        measures = list(_other_measures(tables, by_name, figures))
        pictures = _charts(results, quality, graph, figures)
    return {
        "results": results,
        "scene": scene,
        "note": painter.note,
        "quality": quality,
        "population": population,
        "subgroups": subgroups,
        "effects": effects,
        "networks": networks,
        "peaks": peaks,
        "tables": tables,
        "findings": findings,
        "subject_values": subject_values,
        "measures": measures,
        "charts": pictures,
    }


def render_page(drawn: dict[str, Any]) -> str:
    """Return the page's HTML, from what `draw_figures` returned when it had drawn all figures."""
    results = drawn["results"]
    scene = drawn["scene"]
    methods = methods_text(results.record)
    layers = [drawn["population"], *drawn["effects"], *drawn["subgroups"]]
    return render(
        "report.html",
        **drawn,
        record=results.record,
        names=derivatives,
        has_files=results.has_files,
        model=words.MODELS[results.fit.settings.model],
        anatomical=scene and scene.anatomical,
        noun=results.space.noun,
        covariates=list(_covariates(results.design)),
        visit_counts=visit_counts(results.design) if results.design.has_visits else [],
        methods=methods.splitlines(),
        bibtex=bibtex_of(methods),
        viewer=scene and viewer_data(scene, results, layers),
        brainsprite=nilearn_file("brainsprite.min.js").read_text(encoding="utf-8"),
    )
