"""Draw the charts of the design, the subjects and the fit."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator
from numpy.typing import NDArray

from hcica_nipype.design.design import Design
from hcica_nipype.model.result import Fit
from hcica_nipype.report.layout import add_colour_bar, chart_grid, laid_out
from hcica_nipype.report.style import BLUE, FAINT, INK, ORANGE
from hcica_nipype.results.cautions import STABLE
from hcica_nipype.results.quality import Quality
from hcica_nipype.results.sample import Sample
from hcica_nipype.results.words import shortened

_MOST_LINES = 100
_MOST_TICKS = 30
_PLAIN = "{x:g}"  # for logarithmic axes, whose own labels need the mathematical text that is switched off


def _row(count: int, width: float = 3.2) -> tuple[Figure, list[Axes]]:
    """Make a row of `count` charts whose x axes count in whole numbers."""
    figure, panels = chart_grid(count, count, min(8.0 / count, width), 1.9)
    for axes in panels:
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    return figure, panels


def design_chart(design: Design) -> Figure:
    """Draw the design matrix with a row for each of its columns, each scaled from its lowest value to its highest."""
    figure, (axes,) = chart_grid(1, 1, 6.4, 0.65 + min(0.22 * len(design.columns), 8))
    count = len(design.units)
    scaled = (design.matrix - design.matrix.min(axis=0)) / np.ptp(design.matrix, axis=0)
    box = (0.5, count + 0.5, len(design.columns) - 0.5, -0.5)
    image = axes.imshow(scaled.T, cmap="cividis", extent=box)
    axes.set_yticks(range(len(design.columns)), [shortened(column, 32) for column in design.columns])
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set_xlabel(f"{design.unit}, in the order of the table under Subjects")
    add_colour_bar(image, {0: "lowest", 1: "highest"})
    return laid_out(figure)


def quality_chart(quality: Quality) -> Figure:
    """Draw each measure of the subjects' quality that is known and varies, with the outliers marked."""
    measures = [
        ("Head motion", "mean FD (mm)", quality.motion, "high motion"),
        ("Volumes dropped", "%", 100 * quality.dropped, "many volumes dropped"),
        ("Fit to the population", "correlation", quality.fit, "poor fit"),
        ("Weight in the tests", "mean weight", quality.weight, "low weight"),
    ]
    known = [np.isfinite(quality.motion).any(), quality.dropped.any(), True, np.ptp(quality.weight) > 0]
    measures = [measure for measure, shown in zip(measures, known, strict=True) if shown]
    figure, panels = _row(len(measures))
    number = np.arange(1, len(quality.fit) + 1)
    size = 3 if len(number) < 200 else 1.5
    for axes, (title, unit, values, reason) in zip(panels, measures, strict=True):
        is_outlier = quality.flags[reason]
        axes.plot(number[~is_outlier], values[~is_outlier], "o", color=BLUE, mew=0, markersize=size)
        axes.plot(number[is_outlier], values[is_outlier], "D", color=ORANGE)
        axes.set(title=title, xlabel=quality.unit, ylabel=unit)
        axes.set_ylim(min(0, np.nanmin(values)), 1.1 * np.nanmax(values) or 1)
    return laid_out(figure)


def convergence_chart(fit: Fit) -> Figure:
    """Draw the log-likelihood and the relative change at each iteration."""
    figure, (left, right) = _row(2)
    steps = np.arange(1, len(fit.change) + 1)
    left.plot(steps, fit.log_likelihood - fit.log_likelihood[0], "o-", color=BLUE, markersize=2)
    left.set(title="Log-likelihood", xlabel="iteration", ylabel="gain since the start")
    right.semilogy(steps, np.maximum(fit.change, 1e-16), "o-", color=BLUE, markersize=2)
    if fit.settings.tolerance:
        right.axhline(fit.settings.tolerance, color=INK, linestyle=":", linewidth=0.8, label="tolerance")
        right.legend(loc="upper right")
    right.yaxis.set_major_formatter(_PLAIN)
    right.minorticks_off()
    low, high = np.log10(right.get_ylim())
    right.yaxis.set_major_locator(LogLocator(subs=(1,) if high - low > 2 else (1, 2, 5), numticks=7))
    right.set(title="Stopping rule", xlabel="iteration", ylabel="relative change")
    return laid_out(figure)


def order_chart(sample: Sample, chosen: int) -> Figure:
    """Draw the subjects' evidence for each number of networks, beside the number that was `chosen`."""
    figure, (left, right) = _row(2)
    evidence = sample.evidence
    best = np.nanargmax(evidence, axis=1) + 1
    relative = evidence - np.nanmax(evidence, axis=1, keepdims=True)
    orders = np.arange(1, evidence.shape[1] + 1)
    shown = relative[:: math.ceil(len(relative) / _MOST_LINES)]
    left.plot(orders, shown.T, color=FAINT, linewidth=0.5)
    left.set(title="Each subject's evidence", xlabel="number of networks", ylabel="log evidence − best")
    left.set_yscale("symlog", linthresh=10)
    left.yaxis.set_major_formatter(_PLAIN)
    right.bar(*np.unique(best, return_counts=True), color=BLUE)
    right.set(title="Each subject's best number", xlabel="number of networks", ylabel="subjects")
    right.set_xlim(0, max(best.max(), chosen) + 3)
    right.yaxis.set_major_locator(MaxNLocator(4, integer=True))
    for axes in (left, right):
        axes.axvline(chosen, color=ORANGE, linestyle="--", linewidth=0.9, label=f"used: {chosen}")
    left.legend(loc="lower right")
    return laid_out(figure)


def stability_chart(scores: NDArray) -> Figure:
    """Draw each network's stability score, in orange if it is low enough for a warning."""
    figure, (axes,) = _row(1, max(0.25 * len(scores), 3.2))
    networks = np.arange(1, len(scores) + 1)
    axes.bar(networks, scores, color=[BLUE if score >= STABLE else ORANGE for score in scores])
    axes.axhline(STABLE, color=INK, linestyle=":", linewidth=0.8)
    axes.set_xticks(networks[:: math.ceil(len(scores) / _MOST_TICKS)])
    axes.set(title="Stability", xlabel="network", ylabel="lowest correlation", ylim=(0, 1.02))
    return laid_out(figure)
