"""Draw the workflow as a graph in rows, without Graphviz."""

from collections.abc import Sequence
from graphlib import TopologicalSorter
from itertools import pairwise

import numpy as np
from matplotlib.figure import Figure

from hcica_nipype.report.layout import new_figure, new_sheet
from hcica_nipype.report.style import BLUE, FAINT, LINE_WIDTH

_COLUMN = 1.25  # inches
_ROW = 0.42
_HALF_BOX = 0.11  # from the middle of a stage's box to the arrow above it
_BOX = {"boxstyle": "round,pad=0.35", "facecolor": "#eef5fa", "edgecolor": BLUE, "linewidth": LINE_WIDTH}

Stop = tuple[str, ...]
"""A point of the graph: a stage, as (name,), or the place where an edge crosses a row, as (source, target, row)."""


def _routes(edges: Sequence[Sequence[str]]) -> tuple[dict[Stop, int], list[list[Stop]]]:
    """Return the row of each stop, and the stops along each edge. Edges that a longer path implies are left out."""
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
    """Draw the stages from top to bottom, given the [source, target] names of the `edges`."""
    rows, routes = _routes(edges)
    links = [link for route in routes for link in pairwise(route)]
    x = dict.fromkeys(rows, 0.0)
    depth = max(rows.values()) + 1
    # The stops of a row are ordered by the mean position of their parents, so that few edges cross.
    for row in range(depth):
        mean_parent_x = {
            stop: np.mean([x[above] for above, below in links if below == stop] or [0])
            for stop in rows
            if rows[stop] == row
        }
        stops = sorted(mean_parent_x, key=mean_parent_x.__getitem__)
        widths = np.array([_COLUMN if len(stop) == 1 else 0.3 for stop in stops])
        x |= zip(stops, (widths.cumsum() - widths / 2 - widths.sum() / 2).tolist(), strict=True)
    half = max(map(abs, x.values())) + _COLUMN / 2 + 0.1
    figure = new_figure(2 * half, depth * _ROW)
    sheet = new_sheet(figure, (0, 0), (-half, half), ((0.5 - depth) * _ROW, 0.5 * _ROW))
    along = np.linspace(0, 1, 16)
    for above, below in links:
        ends_at_stage = len(below) == 1
        top = -_ROW * rows[above] - (_HALF_BOX / 2 if len(above) == 1 else 0)
        bottom = -_ROW * rows[below] + (_HALF_BOX if ends_at_stage else 0)
        across = x[above] + (x[below] - x[above]) * along**2 * (3 - 2 * along)  # an S-shaped curve
        line = "-v" if ends_at_stage else "-"
        sheet.plot(across, top + (bottom - top) * along, line, markevery=[-1], color=FAINT, linewidth=0.8)
    for stop in (stop for stop in rows if len(stop) == 1):
        sheet.text(
            x[stop], -_ROW * rows[stop], stop[0].replace("_", " "), ha="center", va="center", bbox=_BOX
        )
    return figure
