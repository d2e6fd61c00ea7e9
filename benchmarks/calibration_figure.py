"""The figure of the calibration studies."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scenarios import NAMES, SIZES

PANELS = {
    1: "Null voxels of affected networks at p < 0.05",
    4: "False discovery rate at q < 0.05",
    3: "Power",
}
COLOURS = ("#0072B2", "#E69F00", "#777777")


def draw(rates: dict[str, np.ndarray], path: Path) -> None:
    """`rates` has, for each method, an array (scenarios, sizes, measures)."""
    figure = Figure(figsize=(12, 6), layout="constrained")
    for axes, (measure, title) in zip(figure.subplots(1, 3, sharey=True), PANELS.items(), strict=True):
        for offset, colour, (method, values) in zip((-0.24, 0, 0.24), COLOURS, rates.items(), strict=True):
            rows = np.repeat(np.arange(len(NAMES)) + offset, len(SIZES))
            areas = np.tile(SIZES, len(NAMES)) * 0.8
            axes.scatter(
                values[..., measure].ravel(), rows, areas, colour, alpha=0.7, linewidths=0, label=method
            )
        if title != "Power":
            axes.set_xscale("log")
            axes.set_xticks([0.02, 0.05, 0.1, 0.2, 0.5, 1], ["0.02", "0.05", "0.1", "0.2", "0.5", "1"])
            axes.axvline(0.05, color="#009E73", linewidth=1, zorder=0)
            axes.set_xlim(0.01, 1.1)
        axes.set_title(title, fontsize=11)
        axes.set_yticks(range(len(NAMES)), NAMES)
        axes.set_ylim(len(NAMES) - 0.5, -0.5)
        axes.hlines(
            np.arange(len(NAMES)) + 0.5, 0, 1, "#DDDDDD", linewidth=0.6, transform=axes.get_yaxis_transform()
        )
    note = f"Larger dots are larger studies (N = {', '.join(map(str, SIZES))}). The green line is 0.05."
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside lower center", ncols=3, title=note, frameon=False
    )
    figure.savefig(path, dpi=100)
