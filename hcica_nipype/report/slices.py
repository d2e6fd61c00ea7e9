"""Draw maps as slices or views of surfaces, or as a bar chart if the data cannot be shown on a brain."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from hcica_nipype.report.layout import chart_grid, laid_out, new_figure, new_sheet
from hcica_nipype.report.peaks import plot_peak
from hcica_nipype.report.results import Effect, Layer, PlainColumns, Results
from hcica_nipype.report.style import FAINT, INK, SIGNED
from hcica_nipype.results.words import number, shortened
from hcica_nipype.spaces.scene import Panel, Scene
from hcica_nipype.spaces.space import Space

# In inches.
_WIDTH = 3.5  # the greatest width of a row of slices
_HEIGHT = 1.35
_GAP = 0.14  # between two slices
_BELOW = 0.2  # for the coordinates
_ABOVE = 0.24  # for the title
_BAR = 0.5  # for the colour bar
_ROW = 0.85  # the greatest height of a row, if there are several
_LEAST_SIDE = 0.5
_CHART_WIDTH = 2.3  # for the subjects' values
_CHART_HEIGHT = 1.75

_MOST_IN_TWO_COLUMNS = 20
_MOST_BARS = 600
_OPAQUE_Z = 3.0  # in an unthresholded map, a smaller z fades towards the background


@dataclass(frozen=True)
class _Map:
    """One network's map, with all that decides how it is drawn."""

    title: str
    values: NDArray
    kept: NDArray
    """Whether each voxel is shown, or else its opacity from 0 to 1."""
    limit: float
    """The colour scale runs from -`limit` to `limit`."""
    through: int
    """A voxel that the view includes."""
    outlined: NDArray | None = None
    """Whether each voxel is inside the outline. If this is given, `through` also gets a ring."""


def _caption(sheet: Axes, x: float, bottom: float, text: str, align: str, style: str = "normal") -> None:
    """Write a line of small text below a picture whose lower edge is at `bottom`."""
    sheet.text(x, bottom - 0.13, text, size=6.5, ha=align, style=style)


def _ring(sheet: Axes, x: float, y: float) -> None:
    sheet.plot(x, y, "o", markersize=6.5, fillstyle="none", color="black", mew=0.8)


def _outline(inside: NDArray) -> NDArray:
    """Return the points (n, 2) of the lines between the true and the false cells of a 2D array, with NaN as gaps."""
    padded = np.pad(inside, 1)
    gap = [np.nan, np.nan]
    upright = np.argwhere(padded[1:, 1:-1] != padded[:-1, 1:-1])[:, None] + np.array([[0, 0], [0, 1], gap])
    level = np.argwhere(padded[1:-1, 1:] != padded[1:-1, :-1])[:, None] + np.array([[0, 0], [1, 0], gap])
    return np.concatenate([upright, level]).reshape(-1, 2)


class Painter(ABC):
    """A painter draws one map in an area of `width` by `height` inches."""

    width: float
    height: float
    note: str
    """Sentences for the page that explain how to read these pictures."""

    @property
    def row_height(self) -> float:
        """Return the height of a map with its title and its labels, in inches."""
        return self.height + _BELOW + _ABOVE

    def draw(self, figure: Figure, corner: tuple[float, float], shown: _Map, unit: str | None) -> None:
        """Draw a map with its lower left at `corner`, in inches. With a `unit`, it gets a colour bar on its right."""
        sheet = new_sheet(figure, corner, (0, self.width + _BAR), (-_BELOW, self.height + _ABOVE))
        sheet.text(_GAP, self.height + 0.07, shown.title, weight="bold", size=7.5)
        self._paint(sheet, shown)
        if unit is not None:
            box = self.width, self.width + 0.07, 0, self.height
            sheet.imshow(np.arange(SIGNED.N)[:, None], cmap=SIGNED, origin="lower", extent=box)
            for level, align in ((-1, "baseline"), (0, "center"), (1, "top")):
                y = self.height * (level + 1) / 2
                sheet.text(self.width + 0.1, y, number(level * shown.limit), size=6.5, va=align)
            _caption(sheet, self.width, 0, unit, "left", "italic")

    @abstractmethod
    def _paint(self, sheet: Axes, shown: _Map) -> None:
        """Draw the map itself, on a `sheet` whose unit is the inch."""


class Slicer(Painter):
    """This painter draws a scene's slices or views in a grid, all at the same scale in millimetres."""

    def __init__(self, scene: Scene, size: int) -> None:
        self._scene = scene
        self.note = scene.note
        sizes = np.array([[panel.size for panel in row] for row in scene.panels(np.zeros(size), 0)])
        room = _WIDTH - _GAP * (sizes.shape[1] - 1)
        tallest = _HEIGHT if len(sizes) == 1 else _ROW
        scale = min(room / sizes[..., 0].max(axis=0).sum(), tallest / sizes[..., 1].max())
        self._sizes = np.maximum(sizes * scale, _LEAST_SIDE if len(sizes) == 1 else 0)
        self._widths = self._sizes[..., 0].max(axis=0)
        self._row_height = self._sizes[..., 1].max()
        self.width = _GAP + float((self._widths + _GAP).sum())
        self.height = len(sizes) * (self._row_height + _BELOW) - _BELOW

    def _paint(self, sheet: Axes, shown: _Map) -> None:
        """Draw each slice or view in the middle of its cell of the grid, with its caption below."""
        values = np.where(shown.kept, shown.values, np.nan)
        lefts = np.cumsum(self._widths + _GAP) - self._widths
        for row, panels in enumerate(self._scene.panels(values, shown.through)):
            bottom = self.height - self._row_height - row * (self._row_height + _BELOW)
            for panel, size, left, width in zip(panels, self._sizes[row], lefts, self._widths, strict=True):
                origin = np.array([left, bottom]) + (np.array([width, self._row_height]) - size) / 2
                _paint_panel(sheet, panel, origin, size, shown)
                _caption(sheet, left + width / 2, bottom, panel.caption, "center")
                # Under a narrow panel, the labels of its two ends would overlap the caption.
                if panel.ends and width >= min(_LEAST_SIDE + _GAP, self._widths.max()):
                    _caption(sheet, left, bottom, panel.ends[0], "left")
                    _caption(sheet, left + width, bottom, panel.ends[1], "right")


def _paint_panel(sheet: Axes, panel: Panel, origin: NDArray, size: NDArray, shown: _Map) -> None:
    """Draw one slice or view, of this `size` and with its lower left at `origin`."""
    columns = panel.columns
    box = origin[0], origin[0] + size[0], origin[1], origin[1] + size[1]
    grey = np.dstack([panel.background.T] * 3)
    sheet.imshow(grey, origin="lower", extent=box, interpolation="bilinear" if panel.is_smooth else "none")
    opacity = np.where(columns < 0, 0, shown.kept[columns]).T
    # Hidden voxels all get one colour, which takes no room in an SVG file.
    colours = SIGNED(np.where(opacity, 0.5 + shown.values[columns].T / (2 * shown.limit), np.nan), bytes=True)
    colours[..., 3] = colours[..., 3] * opacity
    if panel.light is not None:
        colours[..., :3] = colours[..., :3] * panel.light.T[..., None]
    sheet.imshow(colours, origin="lower", extent=box)
    if shown.outlined is not None:
        edges = origin + size / columns.shape * _outline((columns >= 0) & shown.outlined[columns])
        sheet.plot(*edges.T, color=INK, linewidth=0.35)
        if panel.mark:
            _ring(sheet, *(origin + size * panel.mark))


class Bars(Painter):
    """This painter draws a bar for each column, in the input's order. It is used if there is no picture of a brain."""

    width = _WIDTH + 2 * _GAP
    height = 1.1

    def __init__(self, space: Space | PlainColumns) -> None:
        self._space = space
        if isinstance(space, PlainColumns):
            lacking = "a mask"
        else:
            lacking = "an atlas (--atlas)" if space.noun == "parcel" else "meshes (--surfaces)"
        self.note = (
            f"Each bar is a {space.noun}, in the order of the input, and is grey if it does not pass the threshold. "
            f"Drawing them on a brain needs {lacking}."
        )

    def _paint(self, sheet: Axes, shown: _Map) -> None:
        """Draw the bars. If the columns are very many, draw only the most extreme of each stretch of neighbours."""
        count = len(shown.values)
        stretches = np.array_split(np.arange(count), min(count, _MOST_BARS))
        # A column that passes the threshold outranks any that does not.
        rank = np.abs(shown.values) + 2 * shown.limit * shown.kept
        chosen = np.array([stretch[np.argmax(rank[stretch])] for stretch in stretches])
        x = _GAP + _WIDTH * (np.arange(count) + 0.5) / count
        y = self.height * (0.5 + shown.values / (2 * shown.limit))
        colours = [SIGNED(y[one] / self.height) if shown.kept[one] > 0.5 else FAINT for one in chosen]
        thickness = min(6, 0.8 * 72 * _WIDTH / len(chosen))  # in points
        sheet.vlines(x[chosen], self.height / 2, y[chosen], colors=colours, linewidths=thickness)
        sheet.hlines(self.height / 2, _GAP, _GAP + _WIDTH, colors=INK, linewidths=0.4)
        if shown.outlined is not None:
            _ring(sheet, x[shown.through], y[shown.through])
        for column, align in ((0, "left"), (count - 1, "right")):
            _caption(sheet, x[column], 0, shortened(self._space.name_of(column), 32), align)


def painter_for(space: Space | PlainColumns, scene: Scene | None) -> Painter:
    """Choose slices and views if the data can be shown on a brain (they have a `scene`), and otherwise bars."""
    return Slicer(scene, space.size) if scene else Bars(space)


def _limit(values: NDArray) -> float:
    """Return the end of a colour scale that is symmetric about zero."""
    return float(np.abs(values).max()) or 1.0


def network_peak(population: Layer, network: int) -> int:
    """Return the voxel at which a network's population map is highest."""
    return int(np.argmax(population.values[network]))


def networks_figure(painter: Painter, layers: Sequence[Layer], network: int, through: int) -> Figure:
    """Draw one network in each of the `layers`, side by side, in the same planes and on one colour scale."""
    across = min(len(layers), max(2, int(7.6 / painter.width)))
    rows = math.ceil(len(layers) / across)
    figure = new_figure(across * painter.width + _BAR, rows * painter.row_height)
    limit = max(_limit(layer.values[network]) for layer in layers)
    for index, layer in enumerate(layers):
        row, column = divmod(index, across)
        title = shortened(f"Network {network + 1}: {layer.name}".removesuffix(": "), int(painter.width * 15))
        shown = _Map(title, layer.values[network], layer.shown(network)[1], limit, through)
        corner = column * painter.width, (rows - 1 - row) * painter.row_height
        painter.draw(figure, corner, shown, layer.unit if layer is layers[-1] else None)
    return figure


def pairs_figure(painter: Painter, layers: Sequence[Layer], networks: Sequence[int]) -> Figure:
    """Draw a row for each of the `networks`, with its map in each of the `layers`. The first sets the planes."""
    figure = new_figure(len(layers) * painter.width + _BAR, len(networks) * painter.row_height)
    for row, network in enumerate(reversed(networks)):
        limit = max(_limit(layer.values[network]) for layer in layers)
        for column, layer in enumerate(layers):
            title = shortened(f"Network {network + 1}: {layer.name}", int(painter.width * 15))
            shown = _Map(
                title, layer.values[network], layer.shown(network)[1], limit, network_peak(layers[0], network)
            )
            corner = column * painter.width, row * painter.row_height
            painter.draw(figure, corner, shown, layer.unit if layer is layers[-1] else None)
    return figure


def mosaic_figure(painter: Painter, population: Layer, titles: Mapping[int, str]) -> Figure:
    """Draw the networks that `titles` names, by their indices. Each is cut at its peak and has its own colour scale."""
    width = painter.width + _BAR
    across = min(len(titles), 2 if len(titles) <= _MOST_IN_TWO_COLUMNS else 3)
    rows = math.ceil(len(titles) / across)
    figure = new_figure(across * width, rows * painter.row_height)
    for index, (network, title) in enumerate(titles.items()):
        row, column = divmod(index, across)
        values = population.values[network]
        kept = population.shown(network)[1]
        shown = _Map(shortened(title, int(width * 15)), values, kept, _limit(values), int(values.argmax()))
        painter.draw(figure, (column * width, (rows - 1 - row) * painter.row_height), shown, population.unit)
    return figure


def effect_figure(
    painter: Painter, results: Results, effect: Effect, population: Layer, network: int, heading: str = ""
) -> Figure:
    """Draw the significant voxels and the network's outline, and beside them the subjects' values at the peak."""
    height = max(painter.row_height, _CHART_HEIGHT)
    figure, (chart,) = chart_grid(1, 1, painter.width + _BAR + _CHART_WIDTH, height, heading)
    plot_peak(chart, results.fit, results.design, effect, network)
    laid_out(figure, left=painter.width + _BAR, top=_GAP)
    z = effect.values[network]
    kept = effect.shown(network)[1]
    title = shortened(f"Network {network + 1}: {effect.label}", 60)
    shown = _Map(title, z, kept, _limit(z), effect.peak(network), outlined=population.shown(network)[1])
    painter.draw(figure, (0, height - painter.row_height), shown, effect.unit)
    # Scripts find the chart as the figure's last axes, but it had to be laid out alone.
    figure.delaxes(chart)
    figure.add_axes(chart)
    return figure


def _evidence(effect: Effect, network: int) -> NDArray:
    """Return the size of each voxel's z. A negative z of an F test shows nothing."""
    return np.maximum(effect.values[network], 0) if effect.is_f else np.abs(effect.values[network])


def best_voxel(effect: Effect, population: Layer, network: int) -> int:
    """Return the voxel of a network with the most evidence for an effect, whether or not it is significant."""
    inside = population.shown(network)[1]
    return int(np.argmax(_evidence(effect, network) * (inside if inside.any() else 1)))


def mask_figure(painter: Painter, through: int, size: int) -> Figure:
    """Draw all `size` analysed voxels in one colour, in the planes `through` one of them."""
    figure = new_figure(painter.width, painter.row_height)
    painter.draw(figure, (0, 0), _Map("The mask", np.full(size, 0.5), np.full(size, 0.6), 1, through), None)
    return figure


def unthresholded_figure(
    painter: Painter, effect: Effect, population: Layer, network: int, heading: str = ""
) -> Figure:
    """Draw a network's whole z map, for a difference that is spread out. The planes pass through its best voxel."""
    figure = new_figure(painter.width + _BAR, painter.row_height, heading)
    z = effect.values[network]
    evidence = _evidence(effect, network)
    outlined = population.shown(network)[1]
    through = best_voxel(effect, population, network)
    title = shortened(f"Network {network + 1}: {effect.label}, not thresholded", 60)
    opacity = np.minimum(evidence / _OPAQUE_Z, 1) ** 2
    painter.draw(figure, (0, 0), _Map(title, z, opacity, _limit(evidence), through, outlined), effect.unit)
    return figure
