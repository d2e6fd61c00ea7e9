"""Draw every figure and fill in the page."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from matplotlib.figure import Figure

from hcica_nipype.design.design import Design
from hcica_nipype.design.visits import visit_counts
from hcica_nipype.files import counted, nilearn_file, plural
from hcica_nipype.outputs import derivatives
from hcica_nipype.report import charts, outcome_charts, words
from hcica_nipype.report.album import Album
from hcica_nipype.report.graph import graph_chart
from hcica_nipype.report.peaks import plot_peak
from hcica_nipype.report.quality import Quality, assess
from hcica_nipype.report.results import Effect, Layer, Results
from hcica_nipype.report.slices import Bars, Painter, Slicer, effect_figure, network_peak, networks_figure
from hcica_nipype.report.style import Picture, house_style
from hcica_nipype.report.viewer import viewer_data


def _cell(text: str, column: str) -> str:
    """A table's cell, with a fraction cut to three digits."""
    try:
        number = float(text)
    except ValueError:
        return text
    if text.isdigit() or column in (
        "level",
        "factor",
        "trial_type",
        "name",
        "best_match",
        "contrast",
        "parcel",
    ):
        return text
    return words.number(number)


def _networks(
    results: Results, slicer: Painter, population: Layer, subgroups: Sequence[Layer], album: Album
) -> Iterator[dict[str, Any]]:
    for network, name in enumerate(derivatives.network_names(len(population.values))):
        peak = network_peak(population, network)
        name = name.replace("_", "-")
        yield {
            "picture": album.picture(name, networks_figure, slicer, [population], network, peak),
            "subgroups": subgroups
            and album.picture(f"{name}_subgroups", networks_figure, slicer, subgroups, network, peak),
            "row": results.network_rows[network] if results.network_rows else None,
            "position": results.space.place(peak),
            "active": int(population.shown(network)[1].sum()),
            "variance": results.analysis.variance_explained[network],
            "stability": results.stability[network] if len(results.stability) else None,
        }


def _peaks(
    results: Results, slicer: Painter, population: Layer, effect: Effect, album: Album, kind: str = "contrast"
) -> Iterator[dict[str, Any]]:
    names = derivatives.network_names(len(effect.values))

    def draw(network: int) -> Figure:
        figure, axes = effect_figure(slicer, effect, population, network)
        plot_peak(axes, results.fit, results.design, effect, network)
        return figure

    for network in effect.networks:
        rule, kept = effect.shown(network)
        peak = effect.peak(network)
        yield {
            "name": effect.name,
            "network": network + 1,
            "picture": album.picture(
                f"{kind}-{effect.name}_{names[network].replace('_', '-')}", draw, network
            ),
            "rule": rule,
            "voxels": int(kept.sum()),
            "inside": int((kept & population.shown(network)[1]).sum()),
            "position": results.space.place(peak),
            "z": effect.values[network, peak],
        }


def _outcomes(
    results: Results, effects: Sequence[Effect], album: Album
) -> Iterator[tuple[Picture | None, str]]:
    """The charts of strength and connectivity, each with its caption."""
    if found := results.found("strength", "connectivity"):
        by_name = {effect.name: effect for effect in effects}
        picture = album.picture("findings", outcome_charts.subjects_chart, results, by_name, found)
        yield picture, "The subjects' values, adjusted for the other covariates."
    for effect in effects:
        rows = [
            row for row in results.tests if (row["contrast"], row["measure"]) == (effect.name, "strength")
        ]
        if rows and not effect.is_f:
            picture = album.picture(
                f"strength-{effect.name}", outcome_charts.strength_chart, results, effect, rows
            )
            yield picture, "Effects on strength, with unadjusted 95% intervals. Findings are orange."
    if len(results.network_names) > 1:
        picture = album.picture("connectivity", outcome_charts.connectivity_chart, results)
        yield picture, "Correlations of the time courses, averaged over subjects. Findings have a dot."


def _charts(
    results: Results, quality: Quality, graph: Sequence[Sequence[str]], album: Album
) -> dict[str, Picture | None]:
    fit = results.fit
    wanted: dict[str, tuple[Any, ...]] = {
        "subjects": (charts.quality_chart, quality),
        "order": (charts.order_chart, results.analysis.sample, len(fit.population)),
    }
    if results.design.columns:
        wanted["design"] = charts.design_chart, results.design
    if results.table(derivatives.RELIABILITY) and len(fit.population) > 1:
        wanted["visits"] = outcome_charts.visits_chart, results
    if len(fit.change):
        wanted["convergence"] = charts.convergence_chart, fit
    if len(results.stability):
        wanted["stability"] = charts.stability_chart, results.stability
    if graph:
        wanted["workflow"] = graph_chart, graph
    return {name: album.picture(name, *call) for name, call in wanted.items()}


def _covariates(design: Design) -> Iterator[tuple[str, str]]:
    for name, values in design.covariates.items():
        if name in design.levels:
            counts = Counter(values)
            summary = "; ".join(f"{level}: {counts[level]}" for level in design.levels[name])
            yield name, f"{summary} (the first is the reference)"
        else:
            numbers = np.mean(values), np.std(values, ddof=1), min(values), max(values)
            yield name, "mean {}, SD {}, from {} to {}".format(*map(words.number, numbers))


def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("hcica_nipype.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"counted": counted, "plural": plural, "cell": _cell}
    return environment.get_template("report.html")


def draw_figures(roots: Iterable[Path], graph: Sequence[Sequence[str]], album: Album) -> dict[str, Any]:
    """Fill the `album` from the output trees under `roots`. Gives its pictures, with all that the page says of them."""
    results = Results(roots)
    space = results.space
    scene = space.scene(results.record["study"]["space"])
    quality = assess(results.analysis)
    population = results.networks()
    slicer = Slicer(scene, space.size) if scene else Bars(space)
    subgroups = [results.networks(name) for name in results.settings["subgroups"]]
    effects = [results.effect(name) for name in results.record["significant_voxels"]]
    with house_style():
        networks = list(_networks(results, slicer, population, subgroups, album))
        peaks = {effect.name: list(_peaks(results, slicer, population, effect, album)) for effect in effects}
        shapes = [
            peak
            for effect in (effects if results.tests else [])
            for peak in _peaks(results, slicer, population, results.finding(effect), album, "finding")
        ]
        outcomes = list(_outcomes(results, effects, album))
        pictures = _charts(results, quality, graph, album)
    return {
        "results": results,
        "scene": scene,
        "note": slicer.note,
        "quality": quality,
        "population": population,
        "subgroups": subgroups,
        "effects": effects,
        "networks": networks,
        "peaks": peaks,
        "shapes": shapes,
        "outcomes": outcomes,
        "charts": pictures,
    }


def render_page(drawn: dict[str, Any]) -> str:
    """The page's HTML, from what `draw_figures` gave for a whole album."""
    results = drawn["results"]
    scene = drawn["scene"]
    layers = [drawn["population"], *drawn["effects"], *drawn["subgroups"]]
    return _template().render(
        **drawn,
        record=results.record,
        names=derivatives,
        model=words.MODELS[results.fit.settings.model],
        anatomical=scene and scene.anatomical,
        noun=results.space.noun,
        covariates=list(_covariates(results.design)),
        visit_counts=visit_counts(results.design) if results.design.has_visits else [],
        methods=results.files[derivatives.METHODS].read_text(encoding="utf-8").splitlines(),
        viewer=scene and viewer_data(scene, results.space, layers),
        brainsprite=nilearn_file("brainsprite.min.js").read_text(encoding="utf-8"),
    )
