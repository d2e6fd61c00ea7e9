"""Figures of a fitted or loaded `HCICA`, for volumes, surfaces and parcels. The report draws with the same code.

Each function returns a Matplotlib figure, which a notebook shows. None imports pyplot or changes Matplotlib's settings.
"""

import os
from collections.abc import Callable, Iterable, Sequence
from typing import Any
from weakref import WeakKeyDictionary

from matplotlib.figure import Figure
from sklearn.utils import Bunch

from hcica_nipype.design.words import comma_list
from hcica_nipype.errors import InputError
from hcica_nipype.estimator import HCICA
from hcica_nipype.messages import Message, raise_warnings
from hcica_nipype.report import outcome_charts, slices
from hcica_nipype.report.notebook import results_of, writing
from hcica_nipype.report.person import deviation_chart
from hcica_nipype.report.replication import replication_chart
from hcica_nipype.report.results import Layer, Results, population_layer, space_of
from hcica_nipype.report.robustness import forest_chart
from hcica_nipype.report.saving import DPI
from hcica_nipype.report.style import house_style
from hcica_nipype.results.fitted import Analysis
from hcica_nipype.results.measures import measure_named
from hcica_nipype.results.naming import tested_networks
from hcica_nipype.results.statements import REFIT_ADVICE
from hcica_nipype.results.tables import DeviationRow, FindingRow, ReplicationRow

__all__ = [
    "plot_connectivity",
    "plot_deviations",
    "plot_finding",
    "plot_individual",
    "plot_networks",
    "plot_overview",
    "plot_replication",
    "plot_robustness",
]

_Networks = int | str | Sequence[int | str] | None
_CALLER = 3  # the frames from `_results`, through a public function, to the user's line
_File = str | os.PathLike[str] | None

# The findings take seconds, so a model's default ones are kept for its next figure, for as long as it lives.
_DEFAULT_RESULTS: WeakKeyDictionary[HCICA, Results] = WeakKeyDictionary()


def _analysis(model: HCICA) -> Analysis:
    if not isinstance(model, HCICA):
        raise InputError(f"model is a {type(model).__name__}. Give a fitted HCICA, or one from HCICA.load.")
    return model._fitted


def _results(model: HCICA, findings: Bunch | None) -> Results:
    """Return the results of a model with its `findings`, or with its default findings, which are computed only once."""
    analysis = _analysis(model)
    if findings is not None:
        results = results_of(analysis, findings)
    else:
        if model not in _DEFAULT_RESULTS or _DEFAULT_RESULTS[model].analysis is not analysis:
            _DEFAULT_RESULTS[model] = results_of(analysis, model.findings())
        results = _DEFAULT_RESULTS[model]
    if REFIT_ADVICE in results.tables.summary:  # a figure shows these p-values without the summary
        raise_warnings([Message("model", "warning", REFIT_ADVICE)], _CALLER)
    return results


def _chosen(described: Sequence[Any], wanted: _Networks) -> list[int]:
    """Return the indices of the networks that are `wanted` by number or by name. None stands for all."""
    if wanted is None:
        return list(range(len(described)))
    words = list(wanted) if isinstance(wanted, Iterable) and not isinstance(wanted, str) else [wanted]
    if not words:
        raise InputError("The list of networks is empty. Give their numbers, from 1, or their names.")
    try:
        return list(
            dict.fromkeys(index for word in words for index in tested_networks(described, [str(word)]))
        )
    except InputError as error:
        raise InputError(str(error).replace("--test-networks", "Network")) from None


def _painter(analysis: Analysis) -> slices.Painter:
    space = space_of(analysis)
    return slices.painter_for(space, space.scene(None))


def _tests(results: Results, contrast: str | None, measure: str | None) -> list[FindingRow]:
    """Return the tests of networks and pairs that have this `contrast` and `measure`, the strongest first."""
    rows = results.tables.tests
    if not rows:
        reason = next(iter(results.tables.summary), "The formula has no covariate of interest.")
        raise InputError(f"There is no test to draw. {reason} plot_networks draws the networks.")
    for name, wanted in (("contrast", contrast), ("measure", measure)):
        known = list(dict.fromkeys(getattr(row, name) for row in rows))
        if wanted is not None and wanted not in known:
            raise InputError(
                f"The {name} {wanted!r} was not tested. Choose among {comma_list(known)}; or ask for it in "
                "model.findings(), and give the result as findings."
            )
    return [row for row in rows if contrast in (None, row.contrast) and measure in (None, row.measure)]


def _drawn(output_file: _File, draw: Callable[..., Figure], *arguments: Any) -> Figure:
    """Return the figure ``draw(*arguments)`` in our own style, after saving it in any `output_file`."""
    with house_style():
        figure = draw(*arguments)
        if output_file is not None:
            with writing(output_file) as path:
                if path.suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
                    raise InputError(f"{path}: is not the name of an image. End it in .png, .svg or .pdf.")
                figure.savefig(path, dpi=DPI)
    return figure


def plot_overview(model: HCICA, *, findings: Bunch | None = None, output_file: _File = None) -> Figure:
    """Draw the overall tests: whether each covariate changes each measure in any network.

    Parameters
    ----------
    model : HCICA
        A fitted or loaded model.
    findings : sklearn.utils.Bunch, optional
        From ``model.findings``. By default it is called without arguments.
    output_file : path, optional
        Also save the figure there, such as a PNG, SVG or PDF file.

    Returns
    -------
    matplotlib.figure.Figure
        A grid of adjusted p-values, in which findings are shaded.
    """
    results = _results(model, findings)
    _tests(results, None, None)  # refuses a study that has none
    return _drawn(output_file, outcome_charts.overview_chart, results.tables)


def plot_networks(
    model: HCICA, networks: _Networks = None, *, findings: Bunch | None = None, output_file: _File = None
) -> Figure:
    """Draw the population's networks, each through its peak and where it is active with a probability above 0.95.

    Parameters
    ----------
    model : HCICA
        A fitted or loaded model.
    networks : int, str or list of these, optional
        By number, from 1, or by name, such as ``"default mode"``. By default all.
    findings : sklearn.utils.Bunch, optional
        From ``model.findings``, to take the names that its template gave the networks.
    output_file : path, optional
        Also save the figure there, such as a PNG, SVG or PDF file.

    Returns
    -------
    matplotlib.figure.Figure
        Slices, or views of the surfaces. Without a mask, meshes or an atlas, each map is a bar chart.
    """
    analysis = _analysis(model)
    described = (analysis if findings is None else results_of(analysis, findings).analysis).networks
    titles = {}
    for index in _chosen(described, networks):
        remark = "likely an artefact" if described[index].artefact else described[index].name
        titles[index] = f"Network {index + 1}: {remark}" if remark else f"Network {index + 1}"
    return _drawn(output_file, slices.mosaic_figure, _painter(analysis), population_layer(analysis), titles)


def _figure_of_test(results: Results, row: FindingRow) -> Figure:
    """Draw one row of the findings: a map for a network's shape, and otherwise the subjects' values."""
    verdict = "A finding" if row.statement else "Not significant"
    heading = f"{verdict} in {row.measure}: adjusted p = {row.p_adjusted:.2g}"
    if measure_named(row.measure).chart != "maps":
        return outcome_charts.subjects_chart(results, [row], heading)
    effect = results.effect(row.contrast)
    painter = _painter(results.analysis)
    population = results.networks()
    network = row.network - 1
    if not row.voxels:
        return slices.unthresholded_figure(painter, effect, population, network, heading)
    significant = results.finding(effect)
    heading += f". The peak is at {results.place(significant.peak(network))}; its plot overstates the effect."
    return slices.effect_figure(painter, results, significant, population, network, heading)


def plot_finding(
    model: HCICA,
    network: _Networks = None,
    *,
    contrast: str | None = None,
    measure: str | None = None,
    findings: Bunch | None = None,
    output_file: _File = None,
) -> Figure:
    """Draw the strongest test of a network or a pair. Its heading says whether that is a finding.

    Parameters
    ----------
    model : HCICA
        A fitted or loaded model.
    network : int, str or pair of these, optional
        Take the strongest test of this network, by number from 1 or by name; or that of this pair's connectivity.
    contrast : str, optional
        Take the strongest test of this contrast, as ``findings.table`` names it.
    measure : {"shape", "strength", "connectivity", "spectrum", "extent"}, optional
        Take the strongest test of this measure.
    findings : sklearn.utils.Bunch, optional
        From ``model.findings``. By default it is called without arguments.
    output_file : path, optional
        Also save the figure there, such as a PNG, SVG or PDF file.

    Returns
    -------
    matplotlib.figure.Figure
        For shape, the significant voxels and the subjects' values at their peak; or the whole z map, if no single
        voxel is significant. For another measure, the subjects' values. Against a numeric covariate, the values come
        with the fitted line or curve and its pointwise 95% band.
    """
    results = _results(model, findings)
    rows = _tests(results, contrast, measure)
    if network is not None:
        # A name may stand for several networks. A test must be of one network for each word that was given.
        for word in network if isinstance(network, list | tuple) else [network]:
            numbers = {index + 1 for index in _chosen(results.tables.networks, word)}
            rows = [row for row in rows if numbers & {row.network, row.other_network}]
    if not rows:
        raise InputError(
            f"There is no such test of network {network!r}. findings.table lists the tests. Likely artefacts are "
            "tested only if model.findings() is given them as test_networks."
        )
    return _drawn(output_file, _figure_of_test, results, rows[0])


def plot_connectivity(
    model: HCICA,
    networks: _Networks = None,
    *,
    contrast: str | None = None,
    findings: Bunch | None = None,
    output_file: _File = None,
) -> Figure:
    """Draw the mean connectivity of the networks' time courses, or a contrast's effect on it.

    Parameters
    ----------
    model : HCICA
        A fitted or loaded model.
    networks : list of int or str, optional
        By number, from 1, or by name. By default all; or, with a contrast, all that were tested.
    contrast : str, optional
        Draw the effect of this contrast, as ``findings.table`` names it.
    findings : sklearn.utils.Bunch, optional
        From ``model.findings``, which also sets the kind of correlation. By default it is called without arguments.
    output_file : path, optional
        Also save the figure there, such as a PNG, SVG or PDF file.

    Returns
    -------
    matplotlib.figure.Figure
        A matrix in which networks are grouped by name, and findings have a dot.
    """
    results = _results(model, findings)
    tables = results.tables
    shown = _chosen(tables.networks, networks)
    if contrast is not None:
        _tests(results, contrast, "connectivity")  # refuses a contrast that was not tested
        shown = [index for index in shown if tables.networks[index].tested]
    if len(shown) < 2:
        raise InputError(
            f"Connectivity needs two networks, and there is {len(shown)} to draw. "
            "Give two or more in the parameter networks; with a contrast, they must have been tested."
        )
    if contrast is None:
        return _drawn(output_file, outcome_charts.connectivity_chart, tables, shown)
    return _drawn(output_file, outcome_charts.effects_chart, tables, contrast, "connectivity", shown)


def plot_replication(replication: Bunch, *, output_file: _File = None) -> Figure:
    """Draw each claim's effect in the earlier study and in the new one.

    Parameters
    ----------
    replication : sklearn.utils.Bunch
        From `HCICA.replicate`.
    output_file : path, optional
        A .png, .svg or .pdf file in which to save the figure.

    Returns
    -------
    matplotlib.figure.Figure
        A row for each claim, with its partial correlation in both studies. F tests are left out.
    """
    if "r_replication" not in getattr(replication, "table", ()):
        raise InputError(
            f"replication is a {type(replication).__name__} without claims. Give what replicate() returned."
        )
    rows = [ReplicationRow(**row) for row in replication.table.to_dict("records")]
    return _drawn(output_file, replication_chart, rows)


def plot_robustness(robustness: Bunch, finding: int | str = 0, *, output_file: _File = None) -> Figure:
    """Draw one finding's effect at each site, without some of the people, and in any refits.

    Parameters
    ----------
    robustness : sklearn.utils.Bunch
        From `HCICA.robustness` or, for the checks that need no refit, from `HCICA.findings`.
    finding : int or str
        Its position among the summary's findings, from 0, or its column of ``finding_values``, such as
        ``"age_connectivity_03_07"``.
    output_file : path, optional
        A .png, .svg or .pdf file in which to save the figure.

    Returns
    -------
    matplotlib.figure.Figure
        A forest plot, with the test of heterogeneity if the model has a site.
    """
    found = getattr(getattr(robustness, "findings", robustness), "_found", None)
    if found is None:
        raise InputError(
            f"robustness is a {type(robustness).__name__}. Give what robustness() or findings() returned."
        )
    tables = found.tables
    checked = {
        key: one for place, one in enumerate(tables.stated) for key in (place, one.name) if tables.checks(one)
    }
    if not isinstance(finding, int | str) or finding not in checked:
        names = comma_list([key for key in checked if isinstance(key, str)]) or "none, as nothing was found"
        raise InputError(
            f"There is no checked finding {finding!r}. Give a position from 0, or one of these: {names}."
        )
    return _drawn(output_file, forest_chart, tables.checks(checked[finding]), tables.title(checked[finding]))


def plot_individual(
    model: HCICA, subject: int, networks: _Networks = None, *, output_file: _File = None
) -> Figure:
    """Draw one subject's own networks beside the group's, where they are more likely engaged than not.

    Parameters
    ----------
    model : HCICA
        A fitted or loaded model.
    subject : int
        The position of the subject's row in ``design_``, counted from 0.
    networks : int, str or list, optional
        The networks to draw, by number (from 1) or by name. By default, all are drawn.
    output_file : path, optional
        A .png, .svg or .pdf file in which to save the figure.

    Returns
    -------
    matplotlib.figure.Figure
        A row for each network, on one colour scale.
    """
    analysis = _analysis(model)
    row = model._row(subject)
    template = analysis.template_with_effects
    people = {"the group": template.of_group(), f"sub-{analysis.design.units[row]}": template.of_row(row)}
    layers = [
        Layer(name, "", "value", one.maps, {"engaged": one.maps > one.edges}) for name, one in people.items()
    ]
    shown = _chosen(analysis.networks, networks)
    return _drawn(output_file, slices.pairs_figure, _painter(analysis), layers, shown)


def plot_deviations(deviations: Bunch, person: int | str, *, output_file: _File = None) -> Figure:
    """Draw one person's z score in each network and measure.

    Parameters
    ----------
    deviations : sklearn.utils.Bunch
        From `HCICA.deviations`.
    person : int or str
        A ``participant_id`` of its table.
    output_file : path, optional
        A .png, .svg or .pdf file in which to save the figure.

    Returns
    -------
    matplotlib.figure.Figure
        A row for each measure and visit. Scores that are beyond every reference person's are marked.
    """
    if "beyond_reference" not in getattr(deviations, "table", ()):
        raise InputError(f"deviations is a {type(deviations).__name__}. Give what deviations() returned.")
    ids = deviations.table.participant_id.astype(str)
    own = deviations.table[ids == str(person).removeprefix("sub-")].fillna({"session": ""})
    if own.empty:
        raise InputError(f"There is no person {person!r}. Give one of {comma_list(list(ids.unique()))}.")
    return _drawn(output_file, deviation_chart, [DeviationRow(**row) for row in own.to_dict("records")])
