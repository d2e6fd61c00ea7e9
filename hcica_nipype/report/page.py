"""Draw every figure and fill in the page."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from hcica_nipype.design.design import Design
from hcica_nipype.design.visits import visit_counts
from hcica_nipype.files import counted, nilearn_file, plural
from hcica_nipype.outputs import derivatives
from hcica_nipype.outputs.derivatives import Share
from hcica_nipype.report import charts, outcome_charts, words
from hcica_nipype.report.graph import graph_chart
from hcica_nipype.report.peaks import plot_peak
from hcica_nipype.report.quality import Quality, assess
from hcica_nipype.report.results import Effect, Layer, Results
from hcica_nipype.report.slices import Bars, Painter, Slicer, effect_figure, network_peak, networks_figure
from hcica_nipype.report.style import Picture, house_style, save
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
    results: Results, slicer: Painter, population: Layer, subgroups: Sequence[Layer], share: Share
) -> Iterator[dict[str, Any]]:
    for network, name in enumerate(derivatives.network_names(len(population.values))):
        peak = network_peak(population, network)
        name = name.replace("_", "-")
        yield {
            "picture": save(networks_figure(slicer, [population], network, peak), name, share),
            "subgroups": subgroups
            and save(networks_figure(slicer, subgroups, network, peak), f"{name}_subgroups", share),
            "row": results.network_rows[network] if results.network_rows else None,
            "position": results.space.place(peak),
            "active": int(population.shown(network)[1].sum()),
            "variance": results.analysis.variance_explained[network],
            "stability": results.stability[network] if len(results.stability) else None,
        }


def _peaks(
    results: Results, slicer: Painter, population: Layer, effect: Effect, share: Share, kind: str = "contrast"
) -> Iterator[dict[str, Any]]:
    names = derivatives.network_names(len(effect.values))
    for network in effect.networks:
        figure, axes = effect_figure(slicer, effect, population, network)
        plot_peak(axes, results.fit, results.design, effect, network)
        rule, kept = effect.shown(network)
        peak = effect.peak(network)
        yield {
            "name": effect.name,
            "network": network + 1,
            "picture": save(figure, f"{kind}-{effect.name}_{names[network].replace('_', '-')}", share),
            "rule": rule,
            "voxels": int(kept.sum()),
            "inside": int((kept & population.shown(network)[1]).sum()),
            "position": results.space.place(peak),
            "z": effect.values[network, peak],
        }


def _outcomes(results: Results, effects: Sequence[Effect], share: Share) -> Iterator[tuple[Picture, str]]:
    """The charts of strength and connectivity, each with its caption."""
    if found := results.found("strength", "connectivity"):
        figure = outcome_charts.subjects_chart(results, {effect.name: effect for effect in effects}, found)
        yield save(figure, "findings", share), "The subjects' values, adjusted for the other covariates."
    for effect in effects:
        rows = [
            row for row in results.tests if (row["contrast"], row["measure"]) == (effect.name, "strength")
        ]
        if rows and not effect.is_f:
            picture = save(
                outcome_charts.strength_chart(results, effect, rows), f"strength-{effect.name}", share
            )
            yield picture, "Effects on strength, with unadjusted 95% intervals. Findings are orange."
    if len(results.network_names) > 1:
        picture = save(outcome_charts.connectivity_chart(results), "connectivity", share)
        yield picture, "Correlations of the time courses, averaged over subjects. Findings have a dot."


def _charts(
    results: Results, quality: Quality, graph: Sequence[Sequence[str]], share: Share
) -> dict[str, Picture]:
    analysis = results.analysis
    fit = results.fit
    figures = {
        "subjects": charts.quality_chart(quality),
        "order": charts.order_chart(analysis.sample, len(fit.population)),
    }
    if results.design.columns:
        figures["design"] = charts.design_chart(results.design)
    if results.table(derivatives.RELIABILITY) and len(fit.population) > 1:
        figures["visits"] = outcome_charts.visits_chart(results)
    if len(fit.change):
        figures["convergence"] = charts.convergence_chart(fit)
    if len(results.stability):
        figures["stability"] = charts.stability_chart(results.stability)
    if graph:
        figures["workflow"] = graph_chart(graph)
    return {name: save(figure, name, share) for name, figure in figures.items()}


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


def write_report(roots: Iterable[Path], graph: Sequence[Sequence[str]], share: Share) -> str:
    """Write the page and its figures from the output trees under `roots`, and return the page's path."""
    results = Results(roots)
    space = results.space
    scene = space.scene(results.record["study"]["space"])
    quality = assess(results.analysis)
    population = results.networks()
    slicer = Slicer(scene, space.size) if scene else Bars(space)
    subgroups = [results.networks(name) for name in results.settings["subgroups"]]
    effects = [results.effect(name) for name in results.record["significant_voxels"]]
    with house_style():
        networks = list(_networks(results, slicer, population, subgroups, share))
        peaks = {effect.name: list(_peaks(results, slicer, population, effect, share)) for effect in effects}
        shapes = [
            peak
            for effect in (effects if results.tests else [])
            for peak in _peaks(results, slicer, population, results.finding(effect), share, "finding")
        ]
        outcomes = list(_outcomes(results, effects, share))
        pictures = _charts(results, quality, graph, share)
    page = _template().render(
        results=results,
        record=results.record,
        names=derivatives,
        model=words.MODELS[results.fit.settings.model],
        shapes=shapes,
        outcomes=outcomes,
        anatomical=scene and scene.anatomical,
        noun=space.noun,
        note=slicer.note,
        population=population,
        networks=networks,
        subgroups=subgroups,
        effects=effects,
        peaks=peaks,
        covariates=list(_covariates(results.design)),
        visit_counts=visit_counts(results.design) if results.design.has_visits else [],
        quality=quality,
        charts=pictures,
        methods=results.files[derivatives.METHODS].read_text(encoding="utf-8").splitlines(),
        viewer=scene and viewer_data(scene, space, [population, *effects, *subgroups]),
        brainsprite=nilearn_file("brainsprite.min.js").read_text(encoding="utf-8"),
    )
    return share.text(derivatives.REPORT, page)
