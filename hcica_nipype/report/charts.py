"""Charts of the design, the subjects and the fit."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullFormatter
from numpy.typing import NDArray

from hcica_nipype.design.design import Design
from hcica_nipype.model.result import Fit
from hcica_nipype.report.style import BLUE, FAINT, INK, ORANGE
from hcica_nipype.results.cautions import STABLE
from hcica_nipype.results.quality import Quality
from hcica_nipype.results.words import shortened
from hcica_nipype.study.records import Sample

_PLAIN = "{x:g}"  # for logarithmic axes, whose own labels need the mathematical text that is switched off


def _row(count: int) -> tuple[Figure, list[Axes]]:
    figure = Figure((min(8.0, 3.2 * count), 1.9), layout="constrained")
    panels = list(figure.subplots(1, count, squeeze=False)[0])
    for axes in panels:
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    return figure, panels


def design_chart(design: Design) -> Figure:
    """The matrix, a row for each column, each from its lowest value to its highest."""
    figure = Figure((6.4, 0.55 + min(0.22 * len(design.columns), 8)), layout="constrained")
    axes = figure.subplots()
    count = len(design.units)
    scaled = (design.matrix - design.matrix.min(axis=0)) / np.ptp(design.matrix, axis=0)
    box = (0.5, count + 0.5, len(design.columns) - 0.5, -0.5)
    image = axes.imshow(scaled.T, cmap="cividis", aspect="auto", interpolation="nearest", extent=box)
    axes.set_yticks(range(len(design.columns)), [shortened(column, 32) for column in design.columns])
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set_xlabel(f"{design.unit}, in the order of the table under Subjects")
    figure.colorbar(image, aspect=6, pad=0.02).set_ticks([0, 1], labels=["lowest", "highest"])
    return figure


def quality_chart(quality: Quality) -> Figure:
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
    for axes, (title, unit, values, reason) in zip(panels, measures, strict=True):
        odd = quality.flags[reason]
        axes.plot(number[~odd], values[~odd], "o", color=BLUE, mew=0, markersize=3 if len(odd) < 200 else 1.5)
        axes.plot(number[odd], values[odd], "D", color=ORANGE)
        axes.set(title=title, xlabel=quality.unit, ylabel=unit)
        axes.set_ylim(min(0, np.nanmin(values)), 1.1 * np.nanmax(values) or 1)
    return figure


def convergence_chart(fit: Fit) -> Figure:
    figure, (left, right) = _row(2)
    steps = np.arange(1, len(fit.change) + 1)
    left.plot(steps, fit.log_likelihood - fit.log_likelihood[0], "o-", color=BLUE, markersize=2)
    left.set(title="Log-likelihood", xlabel="iteration", ylabel="gain since the start")
    right.semilogy(steps, np.maximum(fit.change, 1e-16), "o-", color=BLUE, markersize=2)
    if fit.settings.tolerance:
        right.axhline(fit.settings.tolerance, color=INK, linestyle=":", linewidth=0.8, label="tolerance")
        right.legend()
    right.yaxis.set_major_formatter(_PLAIN)
    right.yaxis.set_minor_formatter(NullFormatter())
    right.set(title="Stopping rule", xlabel="iteration", ylabel="relative change")
    return figure


def order_chart(sample: Sample, chosen: int) -> Figure:
    figure, (left, right) = _row(2)
    evidence = sample.evidence
    best = np.nanargmax(evidence, axis=1) + 1
    relative = evidence - np.nanmax(evidence, axis=1, keepdims=True)
    orders = np.arange(1, evidence.shape[1] + 1)
    left.plot(orders, relative[:: -(-len(relative) // 100)].T, color=FAINT, linewidth=0.5)
    left.set(title="Evidence, a line a subject", xlabel="number of networks", ylabel="log evidence − best")
    left.set_yscale("symlog", linthresh=10)
    left.yaxis.set_major_formatter(_PLAIN)
    right.bar(*np.unique(best, return_counts=True), color=BLUE)
    right.set(title="Each subject's best number", xlabel="number of networks", ylabel="subjects")
    right.set_xlim(0, max(best.max(), chosen) + 3)
    right.yaxis.set_major_locator(MaxNLocator(4, integer=True))
    for axes in (left, right):
        axes.axvline(chosen, color=ORANGE, linestyle="--", linewidth=0.9, label=f"used: {chosen}")
    left.legend()
    return figure


def stability_chart(scores: NDArray) -> Figure:
    figure, (axes,) = _row(1)
    figure.set_figwidth(float(np.clip(0.25 * len(scores), 3.2, 8)))
    networks = np.arange(1, len(scores) + 1)
    axes.bar(networks, scores, color=[BLUE if score >= STABLE else ORANGE for score in scores], width=0.7)
    axes.axhline(STABLE, color=INK, linestyle=":", linewidth=0.8)
    axes.set_xticks(networks[:: -(-len(scores) // 30)])
    axes.set(title="Stability", xlabel="network", ylabel="lowest correlation", ylim=(0, 1.02))
    return figure
