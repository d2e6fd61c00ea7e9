"""The figure of the brain-like studies."""

from pathlib import Path
from typing import BinaryIO

import numpy as np
from brain_measures import rate
from matplotlib.figure import Figure

COLOURS = {"sparse": "#0072B2", "dual regression": "#E69F00", "published": "#777777"}


def draw(studies: list[dict], path: Path | BinaryIO) -> None:
    """A dot for each study."""

    def values(method: str, measure: str) -> list[float]:
        return [rate(study["maps"][method], measure) for study in studies]

    figure = Figure(figsize=(11, 4.4), layout="constrained")
    errors, power = figure.subplots(1, 2, width_ratios=[3, 2])
    sizes = np.array([study["N"] for study in studies])
    for method, colour in reversed(COLOURS.items()):
        errors.scatter(sizes, values(method, "affected"), 18, colour, alpha=0.75, linewidths=0, label=method)
    errors.axhline(0.05, color="#009E73", linewidth=1, zorder=0)
    errors.set(
        title="Null voxels of affected networks at p < 0.05", xlabel="subjects", xscale="log", yscale="log"
    )
    for axis, ticks in ((errors.xaxis, [12, 20, 40, 80]), (errors.yaxis, [0.01, 0.02, 0.05, 0.1, 0.2, 0.5])):
        axis.set_ticks(ticks, map(str, ticks))
        axis.set_ticks([], minor=True)
    errors.legend(frameon=False, reverse=True)

    gains = [values(method, "fdr power") for method in ("dual regression", "sparse")]
    power.scatter(*gains, 18, COLOURS["sparse"], alpha=0.75, linewidths=0)
    power.axline((0, 0), slope=1, color="#AAAAAA", linewidth=1, zorder=0)
    power.set(title="Affected voxels found at q < 0.05", xlabel="dual regression", ylabel="sparse")
    power.set(xlim=(-0.03, 1), ylim=(-0.03, 1))
    figure.savefig(path, dpi=100)
