"""Draw the workflow as a graph in rows, without Graphviz."""

from collections.abc import Sequence
from graphlib import TopologicalSorter
from itertools import pairwise

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import BoxStyle, PathPatch
from matplotlib.path import Path

from hcica_nipype.report.artists import POINTS_PER_INCH, Label, TextStyle, inches, new_figure, strokes
from hcica_nipype.report.style import BLUE, FAINT, LINE_WIDTH

_COLUMN = 1.25  # inches
_ROW = 0.42
_BOX_HEIGHT = 0.1  # without its padding
_PADDING = 0.035
_ARROW_HEAD = np.array([[-0.02, 0.04], [0, 0], [0.02, 0.04]])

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
    from_top = inches(figure, half, (depth - 0.5) * _ROW)
    along = np.linspace(0, 1, 16)
    curves = []
    heads = []
    for above, below in links:
        top = -_ROW * rows[above]
        bottom = -_ROW * rows[below]
        if len(above) == 1:
            top -= _BOX_HEIGHT / 2 + _PADDING
        if len(below) == 1:
            bottom += _BOX_HEIGHT / 2 + 2 * _PADDING
            heads.append(np.add(_ARROW_HEAD, (x[below], bottom)))
        across = x[above] + (x[below] - x[above]) * along**2 * (3 - 2 * along)  # an S-shaped curve
        curves.append(np.column_stack([across, top + (bottom - top) * along]))
    for lines in (curves, heads):
        figure.add_artist(strokes(lines, FAINT, 0.8, transform=from_top))
    style = TextStyle(ha="center", va="center")
    boxes = []
    for stop, row in rows.items():
        if len(stop) == 1:
            name = stop[0].replace("_", " ")
            width = style.width(name) / POINTS_PER_INCH
            corner = x[stop] - width / 2, -_ROW * row - _BOX_HEIGHT / 2
            boxes.append(BoxStyle.Round(_PADDING)(*corner, width, _BOX_HEIGHT, 1))
            figure.add_artist(Label((x[stop], -_ROW * row), name, style, from_top))
    frames = Path.make_compound_path(*boxes)
    figure.add_artist(PathPatch(frames, fc="#eef5fa", ec=BLUE, linewidth=LINE_WIDTH, transform=from_top))
    return figure
