"""Charts of the findings in strength and connectivity."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from hcica_nipype.design.visits import session_order, subject_factors
from hcica_nipype.outputs import derivatives
from hcica_nipype.report.peaks import join_visits, plot_subjects
from hcica_nipype.report.results import Effect, Results
from hcica_nipype.report.style import BLUE, FAINT, INK, ORANGE, SERIES
from hcica_nipype.report.words import shortened

Row = dict[str, str]
_MOST_LABELS = 25
_MOST_PANELS = 6
_MOST_VISIT_PANELS = 24


def _labels(results: Results) -> list[str]:
    return [shortened(f"{number} {name}".strip(), 22) for number, name in enumerate(results.network_names, 1)]


def _subject_values(results: Results, table: str) -> np.ndarray:
    return np.array(
        [[cell for name, cell in row.items() if name.startswith("network_")] for row in results.table(table)],
        float,
    )


def connectivity_chart(results: Results) -> Figure:
    """The subjects' mean correlations, with a dot on each pair that is a finding."""
    labels = _labels(results)
    count = len(labels)
    matrix = np.full((count, count), np.nan)
    pairs = np.triu_indices(count, 1)
    matrix[pairs] = matrix[pairs[::-1]] = np.tanh(
        _subject_values(results, derivatives.CONNECTIVITY).mean(axis=0)
    )
    side = min(2.0 + 0.1 * count, 5.5)
    figure = Figure((side + 1.2, side), layout="constrained")
    axes = figure.subplots()
    limit = float(np.nanmax(np.abs(matrix))) or 1.0
    image = axes.imshow(
        matrix, cmap="RdBu_r", vmin=-limit, vmax=limit, extent=(0.5, count + 0.5, count + 0.5, 0.5)
    )
    for row in results.found("connectivity"):
        pair = int(row["network"]), int(row["other_network"])
        axes.plot(pair, pair[::-1], "o", color="white", markeredgecolor=INK, markersize=min(5, 60 / count))
    if count <= _MOST_LABELS:
        axes.set_xticks(range(1, count + 1))
        axes.set_yticks(range(1, count + 1), labels)
    axes.set(title="Connectivity", xlabel="network")
    figure.colorbar(image, aspect=25, pad=0.03, label=f"mean {results.settings['connectivity']} correlation")
    return figure


def strength_chart(results: Results, effect: Effect, rows: list[Row]) -> Figure:
    """A contrast's effect on each tested network's strength, with its interval."""
    labels = _labels(results)
    rows = sorted(rows, key=lambda row: int(row["network"]))
    figure = Figure((3.6, min(0.7 + 0.16 * len(rows), 8)), layout="constrained")
    axes = figure.subplots()
    axes.axvline(0, color=FAINT, linewidth=0.7)
    found = results.found("strength")
    for place, row in enumerate(rows):
        colour = ORANGE if row in found else BLUE
        axes.plot([float(row["ci_low"]), float(row["ci_high"])], [place, place], color=colour)
        axes.plot(float(row["effect"]), place, "o", color=colour)
    step = -(-len(rows) // (2 * _MOST_LABELS))
    axes.set_yticks(range(0, len(rows), step), [labels[int(row["network"]) - 1] for row in rows[::step]])
    axes.set(
        title=shortened(f"Strength: {effect.name}", 36), xlabel="log ratio", ylim=(len(rows) - 0.5, -0.5)
    )
    axes.xaxis.set_major_locator(MaxNLocator(5))
    return figure


def subjects_chart(results: Results, effects: dict[str, Effect], rows: list[Row]) -> Figure:
    """The subjects' values for the strongest findings in strength or connectivity."""
    rows = rows[:_MOST_PANELS]
    across = min(3, len(rows))
    down = -(-len(rows) // across)
    figure = Figure((2.4 * across, 1.9 * down), layout="constrained")
    count = len(results.network_names)
    pairs = np.transpose(np.triu_indices(count, 1)).tolist()
    for place, row in enumerate(rows, 1):
        network = int(row["network"]) - 1
        if row["measure"] == "strength":
            values = _subject_values(results, derivatives.STRENGTH)[:, network]
            words = {"title": f"Strength of network {network + 1}", "ylabel": "log relative strength"}
        else:
            other = int(row["other_network"]) - 1
            values = _subject_values(results, derivatives.CONNECTIVITY)[:, pairs.index([network, other])]
            words = {"title": f"Networks {network + 1} and {other + 1}", "ylabel": "Fisher's z"}
        axes = figure.add_subplot(down, across, place)
        plot_subjects(axes, values, None, results.design, effects[row["contrast"]])
        axes.set(**words)
    return figure


def visits_chart(results: Results) -> Figure:
    """Each subject's strength of each network over the visits, and the means of the groups."""
    design = results.design
    order, sessions = session_order(design)
    x = np.array([order.index(session) for session in sessions])
    factor = next(iter(subject_factors(design)), None)
    levels = design.levels[factor] if factor else [""]
    groups = np.array(
        [levels.index(level) for level in design.covariates[factor]] if factor else [0] * len(x)
    )
    strengths = _subject_values(results, derivatives.STRENGTH).T[:_MOST_VISIT_PANELS]
    across = min(3 if len(strengths) <= 9 else 4, len(strengths))
    down = -(-len(strengths) // across)
    figure = Figure((2.0 * across, 1.5 * down), layout="constrained")
    ticks = range(0, len(order), -(-len(order) // 6))
    for place, (values, label) in enumerate(zip(strengths, _labels(results), strict=False)):
        axes = figure.add_subplot(down, across, place + 1)
        join_visits(axes, x, values, design, [SERIES[group] for group in groups])
        for group, level in enumerate(levels):
            own = groups == group
            seen = np.unique(x[own])
            axes.plot(x[own], values[own], ".", color=SERIES[group], markersize=1.5, alpha=0.6)
            means = [values[own & (x == visit)].mean() for visit in seen]
            axes.plot(seen, means, "o-", color=SERIES[group], linewidth=1.6, label=shortened(level, 20))
        axes.set_xticks(ticks, [shortened(order[tick], max(4, 32 // len(ticks))) for tick in ticks])
        axes.set(title=f"Network {label}", ylabel="log relative strength" if place % across == 0 else "")
        axes.yaxis.set_major_locator(MaxNLocator(4))
    figure.supxlabel("session", size=7)
    if factor:
        figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=len(levels))
    return figure
