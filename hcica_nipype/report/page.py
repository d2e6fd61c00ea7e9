"""Draw every figure of the report, and fill in its HTML page."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from hcica_nipype.design.design import Design
from hcica_nipype.design.visits import visit_counts
from hcica_nipype.files import nilearn_file
from hcica_nipype.outputs import derivatives
from hcica_nipype.report import charts, outcome_charts
from hcica_nipype.report.figure_set import FigureSet
from hcica_nipype.report.graph import graph_chart
from hcica_nipype.report.methods import bibtex_of, methods_text
from hcica_nipype.report.results import Effect, Layer, PlainColumns, Results
from hcica_nipype.report.saving import Picture
from hcica_nipype.report.slices import (
    Painter,
    effect_figure,
    mask_figure,
    network_peak,
    networks_figure,
    painter_for,
)
from hcica_nipype.report.stories import Captioned, StoryTeller, effects_picture, map_name
from hcica_nipype.report.style import house_style
from hcica_nipype.report.templating import render
from hcica_nipype.report.viewer import viewer_data
from hcica_nipype.results import words
from hcica_nipype.results.deviation_summary import NO_DIAGNOSIS
from hcica_nipype.results.measures import measure_named
from hcica_nipype.results.naming import network_names
from hcica_nipype.results.quality import Quality, assess
from hcica_nipype.results.tables import ALL_MEASURES

_NEGATIVE_R = (
    "A negative r is not an effect in the opposite direction. It means that the prediction does not carry over to "
    "other people or sites, as when the effect is small, or lies in a few of many values."
)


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


def _peaks(
    results: Results, painter: Painter, population: Layer, effect: Effect, figures: FigureSet
) -> Iterator[dict[str, Any]]:
    """Draw each exploratory map of an effect, with the subjects' values at its peak. Yield what the captions need."""
    for network in effect.networks:
        kept = effect.shown(network)[1]
        peak = effect.peak(network)
        name = map_name("contrast", effect, network)
        yield {
            "network": network + 1,
            "picture": figures.picture(name, effect_figure, painter, results, effect, population, network),
            "voxels": int(kept.sum()),
            "inside": int((kept & population.shown(network)[1]).sum()),
            "position": results.place(peak),
            "z": effect.values[network, peak],
        }


def _strongest_values(results: Results, figures: FigureSet) -> None:
    """Draw the subjects' values of the strongest findings side by side, as a file. The page shows each by itself."""
    found = [row for row in results.tables.tests if row.statement and row.measure in results.tables.values]
    if found and results.has_files:
        figures.picture("findings", outcome_charts.subjects_chart, results, found)


def _other_measures(results: Results, figures: FigureSet) -> Iterator[Captioned]:
    """Draw the mean connectivity, and the confidence intervals where the test of all networks is not significant."""
    tables = results.tables
    if len(tables.networks) > 1:
        caption = (
            "The connectivity of the time courses over all subjects, grouped by name. A dot marks a finding."
        )
        yield figures.picture("connectivity", outcome_charts.connectivity_chart, tables), caption
    for row in (row for row in tables.overview if row.measure != ALL_MEASURES):
        is_f = results.effect(row.contrast).is_f
        has_intervals = measure_named(row.measure).chart == "intervals" and not is_f
        if has_intervals and row not in tables.overall_findings:
            yield effects_picture(tables, row.contrast, row.measure, figures)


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
    results.effects = figures.once(
        f"tests of {results.asked}", lambda: {name: results.effect(name) for name in results.test_names}
    )
    effects = list(results.effects.values())
    with house_style():
        _strongest_values(results, figures)
        pictures = _charts(results, quality, graph, figures)
        if scene and not isinstance(space, PlainColumns):
            from_centre = np.square(space.positions - np.nanmean(space.positions, axis=0)).sum(axis=1)
            middle = int(np.argmin(np.nan_to_num(from_centre, nan=np.inf)))
            pictures["mask"] = figures.picture("mask", mask_figure, painter, middle, space.size)
        return {
            "results": results,
            "tables": results.tables,
            "scene": scene,
            "note": painter.note,
            "quality": quality,
            "population": population,
            "subgroups": subgroups,
            "effects": effects,
            "charts": pictures,
            "networks": list(_networks(results, painter, population, subgroups, figures)),
            "peaks": {one.name: list(_peaks(results, painter, population, one, figures)) for one in effects},
            "stories": StoryTeller(results, painter, population, figures).stories(),
            "measures": list(_other_measures(results, figures)),
        }


def render_page(drawn: dict[str, Any]) -> str:
    """Return the page's HTML, from what `draw_figures` returned when it had drawn all figures."""
    results = drawn["results"]
    scene = drawn["scene"]
    methods = methods_text(results.record)
    tables = results.tables
    in_voxels = {row.contrast for row in tables.found("shape") if row.voxels}
    found = [results.finding(effect) for effect in drawn["effects"] if effect.name in in_voxels]
    layers = [drawn["population"], *found, *drawn["effects"], *drawn["subgroups"]]
    has_pages = results.has_files and results.asked._has_pages
    return render(
        "report.html",
        **drawn,
        record=results.record,
        sentences=dict(zip(tables.stated, results.record["findings"][1:], strict=False)),
        found_layers=found,
        pages=derivatives.person_pages(results.design) if has_pages else {},
        people=results.design.subjects,
        no_diagnosis=NO_DIAGNOSIS,
        negative_r=_NEGATIVE_R,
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
