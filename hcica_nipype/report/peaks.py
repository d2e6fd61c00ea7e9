"""Plot the subjects' values against a covariate, such as their maps' values at the peak of an effect."""

from collections import defaultdict

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from hcica_nipype.design.design import Design
from hcica_nipype.design.visits import changing_within
from hcica_nipype.model.layout.chunks import release
from hcica_nipype.model.result import Fit
from hcica_nipype.report.artists import Chart
from hcica_nipype.report.results import Effect
from hcica_nipype.report.style import FAINT, INK, SERIES
from hcica_nipype.results.words import shortened
from hcica_nipype.stats.regression import Regression
from hcica_nipype.stats.working import regression_for_outcomes

_MARKERS = "os^Dv"


def _covariates(design: Design, weights: NDArray) -> list[str]:
    """Return the names of the covariates in those columns of the design to which a contrast gives weight."""
    return list(dict.fromkeys(name for column in np.flatnonzero(weights) for name, _ in design.parts[column]))


def adjusted_values(
    values: NDArray, regression: Regression | None, design: Design, effect: Effect
) -> tuple[NDArray, NDArray]:
    """Return the subjects' values and their fitted values, both adjusted to the average of the other covariates.

    With the centred design split into the effect's columns X and the other columns Z, the fit is m + X b + Z c. The
    adjusted values are `values` - Z c, and the fitted values are m + X b.
    """
    estimates = (regression or regression_for_outcomes(values[:, None], design)).fit(values[:, None])
    involved = _covariates(design, effect.weights)
    is_of_effect = np.array([all(name in involved for name, _ in parts) for parts in design.parts])
    contributions = design.centred * estimates.effects[:, 0]
    adjusted = values - contributions[:, ~is_of_effect].sum(axis=1)
    fitted = estimates.mean[0] + contributions[:, is_of_effect].sum(axis=1)
    return adjusted, fitted


def join_visits(axes: Chart, x: NDArray, y: NDArray, design: Design, colours: list[str]) -> None:
    """Draw a thin line through each subject's visits, in the colour of the first visit."""
    visits = defaultdict(list)
    for row in np.argsort(x, kind="stable"):
        visits[design.subjects[row]].append(row)
    if repeated := [rows for rows in visits.values() if len(rows) > 1]:
        lines = [np.column_stack([x[rows], y[rows]]) for rows in repeated]
        line_colours = [colours[rows[0]] for rows in repeated]
        alpha = float(np.clip(3 / np.sqrt(len(lines)), 0.15, 0.6))
        axes.add_collection(LineCollection(lines, colors=line_colours, linewidths=0.5, alpha=alpha, zorder=1))


def plot_peak(axes: Chart, fit: Fit, design: Design, effect: Effect, network: int) -> None:
    """Plot the subjects' unmixed maps at the peak of an effect in one network."""
    values = fit.unmixed[network, :, effect.peak(network)].astype(np.float64)
    release(fit.unmixed)
    plot_subjects(axes, values, fit.regression(design, network), design, effect)
    axes.set_ylabel("value at the peak")


def plot_subjects(
    axes: Chart, values: NDArray, regression: Regression | None, design: Design, effect: Effect
) -> None:
    """Plot adjusted values against the effect's numeric covariate, with a fitted line for each group.

    If the effect involves no numeric covariate, the groups stand side by side, each with its fitted mean.
    """
    values, fitted = adjusted_values(values, regression, design, effect)
    involved = _covariates(design, effect.weights)
    factors = [name for name in involved if name in design.levels]
    # Factors that change within a subject come last, so that a group's visits stand next to each other.
    factors.sort(key=lambda name: bool(changing_within(design.covariates[name], design.subjects)))
    numbers = [name for name in involved if name not in design.levels]
    # A subject's cell is its combination of factor levels. Each cell is drawn as one group.
    cells = [
        tuple(design.levels[name].index(design.covariates[name][subject]) for name in factors)
        for subject in range(len(values))
    ]
    if len(numbers) > 1:
        x = design.centred @ effect.weights
        label = f"regressor of {effect.name}"
    elif numbers:
        x = np.array(design.covariates[numbers[0]], float)
        label = numbers[0]
    else:
        # Points are spread sideways so that they do not hide each other. A subject's visits share one offset.
        people = list(dict.fromkeys(design.subjects))
        jitter = dict(zip(people, np.random.default_rng(0).uniform(-0.2, 0.2, len(people)), strict=True))
        x = np.array([jitter[subject] for subject in design.subjects])
        label = factors[0] if len(factors) == 1 else ""
    names = []
    places = np.empty(len(values))
    size = float(np.clip(25 / np.sqrt(len(values)), 1.2, 3))
    for index, cell in enumerate(sorted(set(cells))):
        members = np.flatnonzero([other == cell for other in cells])
        members = members[np.argsort(x[members])]
        colour = SERIES[index % len(SERIES)]
        names.append([design.levels[name][level] for name, level in zip(factors, cell, strict=True)])
        place = x[members] if numbers else x[members] + index
        places[members] = place
        marker = _MARKERS[index % len(_MARKERS)]
        axes.plot(place, values[members], marker, color=colour, markersize=size, mew=0, alpha=0.85)
        if len(numbers) == 1:
            axes.plot(place, fitted[members], color=colour)
        elif not numbers:
            axes.plot([index - 0.32, index + 0.32], fitted[members[[0, 0]]], color=INK)
    join_visits(axes, places, values, design, [FAINT] * len(values))
    if not numbers:
        width = max(3, 30 // len(names))
        axes.label_x(
            range(len(names)), ["\n".join(shortened(level, width) for level in name) for name in names]
        )
        axes.set_xlim(-0.6, len(names) - 0.4)
    else:
        axes.xaxis.set_major_locator(MaxNLocator(4))
        if factors:
            points = [line for line in axes.lines if line.get_linestyle() == "None"]
            labels = [shortened(", ".join(name), 20) for name in names]
            axes.legend(points, labels, handletextpad=0, borderpad=0, labelspacing=0.2)
    axes.yaxis.set_major_locator(MaxNLocator(4))
    axes.set_xlabel(shortened(label, 32))
