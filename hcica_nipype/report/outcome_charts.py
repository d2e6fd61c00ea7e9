"""Draw the tests of the whole study, and the measures that have a table: their effects, values and predictions."""

import math
import textwrap
from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from hcica_nipype.design.design import Design
from hcica_nipype.design.visits import session_order, subject_factors
from hcica_nipype.model.outcomes import Outcome, OutcomeModel
from hcica_nipype.report.layout import LETTERS_PER_INCH, add_colour_bar, chart_grid, laid_out
from hcica_nipype.report.peaks import groups_of, join_visits, plot_groups, plot_subjects
from hcica_nipype.report.results import Effect, Results
from hcica_nipype.report.style import BLUE, FAINT, INK, ORANGE, SERIES
from hcica_nipype.results.measures import measure_named
from hcica_nipype.results.naming import network_names
from hcica_nipype.results.tables import (
    ALL_MEASURES,
    OBSERVED,
    Finding,
    FindingRow,
    NetworkRow,
    OverviewRow,
    Tables,
    prediction_column,
)
from hcica_nipype.results.words import shortened, two_decimals, two_digits
from hcica_nipype.stats.regression import Regression

_MOST_LABELS = 50  # networks; of more, only the groups are labelled
_MOST_PANELS = 6
_MOST_VISIT_PANELS = 24
_TITLE_WIDTH = 22  # letters that fit above a panel of visits
_INCHES_A_NETWORK = 0.115
_FOUND_SHADE = "#bfe0f5"
_OTHER_SHADE = "#f4f6f8"
# Anchored labels end at their ticks in an SVG file too, whichever font the browser draws them with.
_UPRIGHT: dict[str, Any] = {"rotation": 90, "rotation_mode": "anchor", "ha": "right", "va": "center"}


def grouped_by_name(networks: Sequence[NetworkRow]) -> list[NetworkRow]:
    """Put networks of one name together. Those without a name follow, and likely artefacts come last."""
    return sorted(networks, key=lambda row: (bool(row.artefact), not row.name, row.name or "", row.network))


def _among(networks: Sequence[NetworkRow], shown: Collection[int] | None) -> list[NetworkRow]:
    """Return the networks whose indices are in `shown`, or all if `shown` is None."""
    return [row for row in networks if shown is None or row.network - 1 in shown]


def _label(row: NetworkRow) -> str:
    """Return a network's number and any name, as a short label for an axis."""
    return shortened(f"{row.network} {row.name or ''}".strip(), 24)


def _ticks(networks: Sequence[NetworkRow]) -> tuple[list[float], list[str], list[float]]:
    """Return the places and the labels of the `networks` along an axis, and the borders between their groups."""
    groups = [(name, len(list(members))) for name, members in groupby(row.name for row in networks)]
    ends = np.cumsum([count for _, count in groups])
    borders = (ends[:-1] - 0.5).tolist() if len(groups) < len(networks) else []
    if len(networks) <= _MOST_LABELS:
        return list(range(len(networks))), list(map(_label, networks)), borders
    middles = [end - (count + 1) / 2 for end, (_, count) in zip(ends, groups, strict=True)]
    return middles, [shortened(name or "no name", 24) for name, _ in groups], borders


def overview_chart(tables: Tables) -> Figure:
    """Draw a grid of the adjusted p-values, with a row for each contrast and a column for each measure."""
    contrasts = list(dict.fromkeys(row.contrast for row in tables.overview))
    measures = tables.overview_columns
    labels = [shortened(tables.labels[name], 32) for name in contrasts]
    width = 0.3 + max(map(len, labels)) / LETTERS_PER_INCH + max(1.05 * len(measures), 3.0)
    figure, (axes,) = chart_grid(1, 1, width, 0.7 + 0.4 * len(contrasts))
    is_found = np.zeros((len(contrasts), len(measures)))
    for row in tables.overview:
        x = measures.index(row.measure)
        y = contrasts.index(row.contrast)
        is_found[y, x] = row.p_adjusted < tables.alpha
        text = f"p = {row.p_adjusted:.2g}"
        if is_found[y, x] and np.isfinite(row.r_held_out):
            text += f"\nr = {two_decimals(row.r_held_out)}"
        axes.text(
            x + 0.5, y + 0.5, text, ha="center", va="center", weight="bold" if is_found[y, x] else "normal"
        )
    shades = ListedColormap([_OTHER_SHADE, _FOUND_SHADE])
    axes.pcolormesh(is_found, cmap=shades, vmin=0, vmax=1, edgecolors="white", linewidth=2)
    axes.invert_yaxis()
    axes.spines[:].set_visible(False)
    axes.set_xticks(np.arange(len(measures)) + 0.5, measures)
    axes.set_yticks(np.arange(len(contrasts)) + 0.5, labels)
    axes.set_title("Overall tests, adjusted for the whole study")
    axes.set_xlabel(f"shaded: p < {tables.alpha:g}; r: prediction in held-out people")
    return laid_out(figure)


def _matrix_chart(
    matrix: NDArray, networks: Sequence[NetworkRow], found: Sequence[FindingRow], title: str, unit: str
) -> Figure:
    """Draw the rows and columns of `networks` in a symmetric `matrix` (q, q), with a dot on each `found` pair."""
    networks = grouped_by_name(networks)
    order = [row.network - 1 for row in networks]
    shown = matrix[np.ix_(order, order)]
    side = min(1.5 + _INCHES_A_NETWORK * len(order), 6.5)
    has_names = any(row.name for row in networks)
    figure, (axes,) = chart_grid(1, 1, side + (1.4 if has_names else 0.6), side)
    limit = float(np.nanmax(np.abs(shown))) or 1.0
    if np.nanmin(shown) < 0:
        image = axes.imshow(shown, cmap="RdBu_r", vmin=-limit, vmax=limit)
    else:
        image = axes.imshow(shown, cmap="Reds", vmin=0, vmax=limit)
    place_of = {row.network: place for place, row in enumerate(networks)}
    pairs = [
        (place_of[row.network], place_of[row.other_network])
        for row in found
        if row.network in place_of and row.other_network in place_of
    ]
    x, y = np.array([*pairs, *(pair[::-1] for pair in pairs)]).reshape(-1, 2).T
    axes.plot(x, y, "o", color="white", mec=INK, mew=0.5, markersize=min(4, 150 / len(order)))
    places, labels, borders = _ticks(networks)
    for draw_lines in (axes.hlines, axes.vlines):
        draw_lines(borders, -0.5, len(order) - 0.5, color=INK, linewidth=0.4)
    axes.set_yticks(places, labels, size=6)
    numbers = [str(row.network) for row in networks] if len(order) <= _MOST_LABELS else []
    axes.set_xticks(range(len(numbers)), numbers, size=5 if len(order) > 15 else 6)
    axes.set(title=shortened(title, 48), xlabel="network")
    add_colour_bar(image, {value: two_digits(value) for value in np.linspace(*image.get_clim(), 3)}, unit)
    laid_out(figure)
    axes.set_aspect("equal")  # only now, because the layout misjudges the margins of a square
    return figure


def connectivity_chart(tables: Tables, shown: Collection[int] | None = None) -> Figure:
    """Draw the subjects' mean correlations. In the tangent space the mean is zero, so it shows their spread.

    `shown` has the indices of the networks to draw, which are by default all.
    """
    table = tables.values["connectivity"]
    kind = table.about["Correlation"]
    if kind == "tangent":
        values = table.values.std(axis=0)
        unit = "standard deviation in the tangent space"
    else:
        values = np.tanh(table.values.mean(axis=0))
        unit = f"mean {kind} correlation"
    count = len(tables.networks)
    matrix = np.full((count, count), np.nan)
    pairs = np.triu_indices(count, 1)
    matrix[pairs] = matrix[pairs[::-1]] = values
    return _matrix_chart(
        matrix, _among(tables.networks, shown), tables.found("connectivity"), "Connectivity", unit
    )


def _intervals_chart(
    rows: Sequence[FindingRow], networks: Sequence[NetworkRow], title: str, unit: str
) -> Figure:
    """Draw a point for each network at its effect, with its confidence interval. Findings are orange."""
    by_network = {row.network: row for row in rows}
    networks = grouped_by_name([row for row in networks if row.network in by_network])
    has_names = any(row.name for row in networks)
    width = float(np.clip(0.8 + 1.3 * _INCHES_A_NETWORK * len(networks), 2.6, 8))
    figure, (axes,) = chart_grid(1, 1, width, 2.6 if has_names else 1.9)
    axes.axhline(0, color=FAINT, linewidth=0.7)
    in_order = [by_network[network.network] for network in networks]
    low, middle, high = np.transpose([(row.ci_low, row.effect, row.ci_high) for row in in_order])
    colours = [ORANGE if row.statement else BLUE for row in in_order]
    axes.vlines(range(len(networks)), low, high, colors=colours)
    axes.scatter(range(len(networks)), middle, color=colours)
    places, labels, borders = _ticks(networks)
    for border in borders:
        axes.axvline(border, color=FAINT, linewidth=0.4)
    axes.set_xticks(places, labels, size=6, **(_UPRIGHT if has_names else {}))
    axes.set(title=shortened(title, int(14 * width)), xlabel="network", ylabel=unit)
    axes.set_xlim(-0.6, len(networks) - 0.4)
    return laid_out(figure)


def effects_chart(
    tables: Tables, contrast: str, measure: str, shown: Collection[int] | None = None
) -> Figure:
    """Draw a contrast's effect on each network or pair, in the measure's kind of chart. An F test shows -log10 p."""
    declared = measure_named(measure)
    rows = [row for row in tables.tests if (row.contrast, row.measure) == (contrast, measure)]
    unit = declared.effect_label
    if all(np.isnan(row.effect) for row in rows):
        rows = [replace(row, effect=-np.log10(row.p)) for row in rows]
        unit = "−log10 p, not adjusted"
    title = tables.title(Finding(contrast, measure))
    if declared.chart == "intervals":
        return _intervals_chart(rows, _among(tables.networks, shown), title, unit)
    matrix = np.full((len(tables.networks),) * 2, np.nan)
    for row in rows:
        pair = row.network - 1, (row.other_network or 0) - 1
        matrix[pair] = matrix[pair[::-1]] = row.effect
    tested = [row for row in _among(tables.networks, shown) if row.tested]
    return _matrix_chart(matrix, tested, tables.found(measure, contrast), title, unit)


def _residual_covariate(predictions: NDArray, design: Design, effect: Effect) -> NDArray:
    """Return what the other covariates leave of an effect's covariate, on the scale of its `predictions`.

    An F test has several columns, of which this is the combination that is closest to the predictions.
    """
    regression = Regression(design.centred)
    contrasts = effect.hypothesis.contrasts(len(design.columns))
    basis = regression.tested_basis(contrasts)
    if len(contrasts) == 1:
        return basis[:, 0] / np.sqrt(contrasts[0] @ regression.covariance @ contrasts[0])
    combination = basis @ (basis.T @ predictions)
    return combination / combination.std()


def predictions_chart(tables: Tables, row: OverviewRow, design: Design, effect: Effect) -> Figure:
    """Draw a covariate's cross-validated prediction from a measure, such as shape, against the covariate itself.

    Both are adjusted for the other covariates, and nothing is added back, so the points have the title's correlation.
    """
    assert tables.predictions is not None
    columns = dict(zip(tables.predictions.columns, tables.predictions.values.T, strict=True))
    name = prediction_column(row.contrast, row.measure)
    title = f"Predicted from {'all measures' if row.measure == ALL_MEASURES else row.measure}"
    observed = columns.get(name + OBSERVED)
    if observed is None:
        # Earlier releases did not store the values that r was computed from, so these points do not claim it.
        observed = _residual_covariate(columns[name], design, effect)
    else:
        title += f": r = {two_decimals(row.r_held_out)}"
    figure, (axes,) = chart_grid(1, 1, 2.9, 2.0)
    plot_groups(axes, observed, columns[name], groups_of(design, effect))
    # An F test predicts a combination of its columns, which does not have the covariate's units.
    scale = "arbitrary units" if effect.is_f else "centred"
    xlabel = f"observed {shortened(effect.label, 36)}\n(adjusted, {scale})"
    axes.set(title=title, xlabel=xlabel, ylabel="held-out prediction")
    return laid_out(figure)


def _values_of(results: Results, row: FindingRow) -> NDArray:
    """Return the subjects' values behind a test. If a network has several, take the one that differs most."""
    tables = results.tables
    if (of_findings := tables.finding_values) and row.finding.name in of_findings.columns:
        return of_findings.values[:, of_findings.columns.index(row.finding.name)]
    table = tables.values[row.measure]
    names = network_names(len(tables.networks))
    stem = names[row.network - 1]
    if measure_named(row.measure).chart == "matrix":
        stem += names[(row.other_network or 0) - 1].removeprefix("network")
    values = table.values[:, [name.startswith(stem) for name in table.columns]]
    p = OutcomeModel(Outcome(values), results.design).test(results.effect(row.contrast).hypothesis).p
    return values[:, np.argmin(p)]


def subjects_chart(results: Results, rows: Sequence[FindingRow], heading: str = "") -> Figure:
    """Draw the subjects' values for the strongest of these findings."""
    rows = rows[:_MOST_PANELS]
    width = 2.4 if len(rows) > 1 else 3.0
    figure, panels = chart_grid(len(rows), min(3, len(rows)), width, 1.9, heading)
    for axes, row in zip(panels, rows, strict=True):
        declared = measure_named(row.measure)
        title = f"{row.measure.capitalize()} of network {row.network}"
        if declared.chart == "matrix":
            title = f"Networks {row.network} and {row.other_network}"
        plot_subjects(axes, _values_of(results, row), None, results.design, results.effect(row.contrast))
        axes.set(title=title, ylabel=declared.value_label)
    return laid_out(figure)


def visits_chart(tables: Tables, design: Design) -> Figure:
    """Draw each subject's strength of each network over the visits, and the means of the groups."""
    order, sessions = session_order(design)
    x = np.array([order.index(session) for session in sessions])
    factor = next(iter(subject_factors(design)), None)
    levels = design.levels[factor] if factor else [""]
    visit_levels = design.covariates[factor] if factor else [""] * len(x)
    groups = np.array([levels.index(level) for level in visit_levels])
    strengths = tables.values["strength"].values.T[:_MOST_VISIT_PANELS]
    across = min(3 if len(strengths) <= 9 else 4, len(strengths))
    figure, panels = chart_grid(len(strengths), across, 2.0, 1.6)
    ticks = range(0, len(order), math.ceil(len(order) / 6))
    for place, (values, label) in enumerate(zip(strengths, map(_label, tables.networks), strict=False)):
        axes = panels[place]
        join_visits(axes, x, values, design, [SERIES[group] for group in groups])
        for group, level in enumerate(levels):
            in_group = groups == group
            seen = np.unique(x[in_group])
            axes.plot(x[in_group], values[in_group], ".", color=SERIES[group], markersize=1.5, alpha=0.6)
            means = [values[in_group & (x == visit)].mean() for visit in seen]
            axes.plot(seen, means, "o-", color=SERIES[group], linewidth=1.6, label=shortened(level, 20))
        axes.set_xticks(ticks, [shortened(order[tick], max(4, 32 // len(ticks))) for tick in ticks])
        axes.set_title(textwrap.fill(f"Network {label}", _TITLE_WIDTH), size=7)
        axes.set(ylabel="log relative strength" if place % across == 0 else "")
        axes.yaxis.set_major_locator(MaxNLocator(4))
        axes.set_xlabel("session" if place + across >= len(panels) else "")
    if factor:
        figure.legend(*axes.get_legend_handles_labels(), loc="upper center", ncols=len(levels))
    return laid_out(figure, top=0.22 if factor else 0)
