"""The workflow as a layered graph, without Graphviz."""

from collections.abc import Sequence
from graphlib import TopologicalSorter
from itertools import pairwise

import numpy as np
from matplotlib.figure import Figure

from hcica_nipype.report.style import BLUE, FAINT

_COLUMN = 1.25  # inches
_ROW = 0.42

Stop = tuple[str, ...]
"""A stage (name,), or the place where an edge passes a row (source, target, row)."""


def _routes(edges: Sequence[Sequence[str]]) -> tuple[dict[Stop, int], list[list[Stop]]]:
    """The row of each stop, and the stops of each edge that no longer path implies."""
    parents: dict[str, list[str]] = {name: [] for edge in edges for name in edge}
    for source, target in sorted({(source, target) for source, target in edges if source != target}):
        parents[target].append(source)
    ancestors: dict[str, set[str]] = {}
    rows: dict[Stop, int] = {}
    routes = []
    for name in TopologicalSorter(parents).static_order():
        distant = set().union(*(ancestors[parent] for parent in parents[name]))
        ancestors[name] = distant.union(parents[name])
        rows[(name,)] = row = max((rows[(parent,)] + 1 for parent in parents[name]), default=0)
        for parent in (parent for parent in parents[name] if parent not in distant):
            passes: dict[Stop, int] = {(parent, name, str(r)): r for r in range(rows[(parent,)] + 1, row)}
            rows |= passes
            routes.append([(parent,), *passes, (name,)])
    return rows, routes


def graph_chart(edges: Sequence[Sequence[str]]) -> Figure:
    rows, routes = _routes(edges)
    links = [link for route in routes for link in pairwise(route)]
    x = dict.fromkeys(rows, 0.0)
    depth = max(rows.values()) + 1
    for row in range(depth):  # each stop goes below the mean of those that lead to it
        pull = {
            stop: np.mean([x[above] for above, below in links if below == stop] or [0])
            for stop in rows
            if rows[stop] == row
        }
        stops = sorted(pull, key=pull.__getitem__)
        widths = np.array([_COLUMN if len(stop) == 1 else 0.3 for stop in stops])
        x |= zip(stops, (widths.cumsum() - widths / 2 - widths.sum() / 2).tolist(), strict=True)
    half = max(map(abs, x.values())) + _COLUMN / 2 + 0.1
    figure = Figure((2 * half, depth * _ROW))
    axes = figure.add_axes((0, 0, 1, 1), xlim=(-half, half), ylim=(depth - 0.5, -0.5))
    axes.set_axis_off()
    along = np.linspace(0, 1, 16)
    for above, below in links:
        top = rows[above] + 0.2 * (len(above) == 1)
        bottom = rows[below] - 0.3 * (len(below) == 1)
        across = x[above] + (x[below] - x[above]) * along**2 * (3 - 2 * along)
        axes.plot(across, top + (bottom - top) * along, color=FAINT, linewidth=0.8)
        if len(below) == 1:
            axes.plot(x[below], bottom, "v", color=FAINT, markersize=3)
    frame = {"boxstyle": "round,pad=0.35", "facecolor": "#eef5fa", "edgecolor": BLUE, "linewidth": 0.6}
    for stop, row in rows.items():
        if len(stop) == 1:
            axes.text(x[stop], row, stop[0].replace("_", " "), ha="center", va="center", bbox=frame)
    return figure
