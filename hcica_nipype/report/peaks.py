"""Plot the subjects' values against a covariate, such as their maps' values at the peak of an effect."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from itertools import cycle, product

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray
from scipy import special

from hcica_nipype.design.design import Design, rows_at
from hcica_nipype.design.transforms import Only
from hcica_nipype.design.visits import changing_within
from hcica_nipype.model.layout.chunks import release
from hcica_nipype.model.result import Fit
from hcica_nipype.report.results import Effect
from hcica_nipype.report.style import FAINT, INK, SERIES
from hcica_nipype.results.words import shortened
from hcica_nipype.stats.regression import Regression
from hcica_nipype.stats.working import regression_for_outcomes

_MARKERS = "os^Dv"
_POINTS_OF_A_CURVE = 60


def _covariates(design: Design, weights: NDArray) -> list[str]:
    """Return the names of the covariates in those columns of the design to which a contrast gives weight.

    A score of one group brings its factor along, so that it is drawn at that group's level and with its name.
    """
    parts = [part for column in np.flatnonzero(weights) for part in design.parts[column]]
    factors = [which.factor for _, which in parts if isinstance(which, Only)]
    return list(dict.fromkeys([*(name for name, _ in parts), *factors]))


def _columns_of(design: Design, covariates: Collection[str]) -> NDArray:
    """Return whether each column of the design is made from these `covariates` alone."""
    return np.array([all(name in covariates for name, _ in parts) for parts in design.parts])


def adjusted_values(
    values: NDArray, regression: Regression | None, design: Design, effect: Effect
) -> tuple[NDArray, NDArray]:
    """Return the subjects' values and their fitted values, both adjusted to the average of the other covariates.

    With the centred design split into the effect's columns X and the other columns Z, the fit is m + X b + Z c. The
    adjusted values are `values` - Z c, and the fitted values are m + X b.
    """
    estimates = (regression or regression_for_outcomes(values[:, None], design)).fit(values[:, None])
    is_of_effect = _columns_of(design, _covariates(design, effect.weights))
    contributions = design.centred * estimates.effects[:, 0]
    adjusted = values - contributions[:, ~is_of_effect].sum(axis=1)
    fitted = estimates.mean[0] + contributions[:, is_of_effect].sum(axis=1)
    return adjusted, fitted


def join_visits(axes: Axes, x: NDArray, y: NDArray, design: Design, colours: list[str]) -> None:
    """Draw a thin line through each subject's visits, in the colour of the first visit."""
    visits = defaultdict(list)
    for row in np.argsort(x, kind="stable"):
        visits[design.subjects[row]].append(row)
    if repeated := [rows for rows in visits.values() if len(rows) > 1]:
        lines = [np.column_stack([x[rows], y[rows]]) for rows in repeated]
        line_colours = [colours[rows[0]] for rows in repeated]
        alpha = float(np.clip(3 / np.sqrt(len(lines)), 0.15, 0.6))
        axes.add_collection(LineCollection(lines, colors=line_colours, linewidths=0.5, alpha=alpha, zorder=1))


def plot_peak(axes: Axes, fit: Fit, design: Design, effect: Effect, network: int) -> None:
    """Plot the subjects' unmixed maps at the peak of an effect in one network."""
    values = fit.unmixed[network, :, effect.peak(network)].astype(np.float64)
    release(fit.unmixed)
    plot_subjects(axes, values, fit.regression(design, network), design, effect)
    axes.set_ylabel("value at the peak")


def groups_of(design: Design, effect: Effect) -> dict[tuple[str, ...], NDArray]:
    """Return the rows of each combination of levels of the factors in an effect. Without factors, all are one group."""
    factors = [name for name in _covariates(design, effect.weights) if name in design.levels]
    # Factors that change within a subject come last, so that a group's visits stand next to each other.
    factors.sort(key=lambda name: bool(changing_within(design.covariates[name], design.subjects)))
    rows = defaultdict(list)
    for row in range(len(design.units)):
        rows[tuple(design.covariates[name][row] for name in factors)].append(row)
    in_order = product(*(design.levels[name] for name in factors))
    return {levels: np.array(rows[levels]) for levels in in_order if levels in rows}


def plot_groups(
    axes: Axes, x: NDArray, y: NDArray, groups: Mapping[tuple[str, ...], NDArray], *, legend: bool = True
) -> None:
    """Draw a point for each subject or visit, with a colour and a marker for each of the `groups`."""
    size = float(np.clip(25 / np.sqrt(len(x)), 1.2, 3))
    points = []
    for rows, colour, marker in zip(groups.values(), cycle(SERIES), cycle(_MARKERS)):
        points += axes.plot(x[rows], y[rows], marker, color=colour, markersize=size, mew=0, alpha=0.85)
    # With more groups than colours, a legend would hide the points and still not tell the groups apart.
    if legend and any(groups) and len(groups) <= len(SERIES):
        labels = [shortened(", ".join(levels), 20) for levels in groups]
        box = axes.legend(
            points, labels, handletextpad=0, borderpad=0, labelspacing=0.2, markerscale=3 / size
        )
        box.set_in_layout(False)  # long names must not squeeze the chart


def fitted_curve(
    values: NDArray, regression: Regression, design: Design, at: Mapping[str, list]
) -> tuple[NDArray, NDArray]:
    """Return the fit to `values` at the covariate values `at`, and half the width of its pointwise 95% band.

    The other covariates are at their average, as in `adjusted_values`. With visits or families, the band rests on the
    working covariance.
    """
    estimates = regression.fit(values[:, None])
    rows = rows_at(design, at) * _columns_of(design, at)
    curve = estimates.mean[0] + rows @ estimates.effects[:, 0]
    leverages = np.square(np.insert(rows, 0, 1, axis=1) @ regression.to_coefficients).sum(axis=1)
    # There is at most one degree of freedom less than there are independent subjects or families.
    dof = min(regression.dof, design.blocks.max())
    return curve, special.stdtrit(dof, 0.975) * np.sqrt(estimates.variance[0] * leverages)


def plot_subjects(
    axes: Axes, values: NDArray, regression: Regression | None, design: Design, effect: Effect
) -> None:
    """Plot adjusted values against the effect's numeric covariate, with each group's fitted curve and its 95% band.

    If the effect involves no numeric covariate, the groups stand side by side, each with its fitted mean.
    """
    regression = regression or regression_for_outcomes(values[:, None], design)
    adjusted, fitted = adjusted_values(values, regression, design, effect)
    involved = _covariates(design, effect.weights)
    numbers = [name for name in involved if name not in design.levels]
    groups = groups_of(design, effect)
    if len(numbers) > 1:
        x = design.centred @ effect.weights
        label = f"regressor of {effect.label}"
    elif numbers:
        label = numbers[0]
        x = np.array(design.covariates[label], float)
        # The groups that lack a score have no place on its axis.
        groups = {levels: rows for levels, rows in groups.items() if np.isfinite(x[rows]).all()}
        for rows, colour in zip(groups.values(), cycle(SERIES)):
            grid = np.linspace(x[rows].min(), x[rows].max(), _POINTS_OF_A_CURVE)
            at = {name: [design.covariates[name][rows[0]]] for name in involved} | {label: grid.tolist()}
            curve, margin = fitted_curve(values, regression, design, at)
            if len(groups) <= len(SERIES):  # more bands than that would hide each other and the points
                axes.fill_between(grid, curve - margin, curve + margin, color=colour, alpha=0.2, linewidth=0)
            axes.plot(grid, curve, color=colour if len(groups) > 1 else INK, zorder=3)
    else:
        label = involved[0] if len(involved) == 1 else ""
        x = _side_by_side(axes, fitted, design, groups)
    plot_groups(axes, x, adjusted, groups, legend=bool(numbers))
    join_visits(axes, x, adjusted, design, [FAINT] * len(values))
    if numbers:
        axes.xaxis.set_major_locator(MaxNLocator(4))
    axes.yaxis.set_major_locator(MaxNLocator(4))
    axes.set_xlabel(shortened(label, 32))


def _side_by_side(
    axes: Axes, fitted: NDArray, design: Design, groups: Mapping[tuple[str, ...], NDArray]
) -> NDArray:
    """Give each group a labelled place on the x axis and draw its fitted mean there. Return each row's x."""
    # Points are spread sideways so that they do not hide each other. A subject's visits share one offset.
    people = list(dict.fromkeys(design.subjects))
    jitter = dict(zip(people, np.random.default_rng(0).uniform(-0.2, 0.2, len(people)), strict=True))
    x = np.array([jitter[subject] for subject in design.subjects])
    for place, rows in enumerate(groups.values()):
        x[rows] += place
        axes.plot([place - 0.32, place + 0.32], fitted[rows[[0, 0]]], color=INK, zorder=3)
    width = max(3, 30 // len(groups))
    labels = ["\n".join(shortened(level, width) for level in levels) for levels in groups]
    axes.set_xticks(range(len(groups)), labels)
    axes.set_xlim(-0.6, len(groups) - 0.4)
    return x
