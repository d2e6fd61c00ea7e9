"""Draw maps as slices or views of surfaces, or as a bar chart if the data cannot be shown on a brain."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from matplotlib.transforms import Affine2D
from numpy.typing import NDArray

from hcica_nipype.report.artists import (
    Chart,
    Label,
    Pixels,
    TextStyle,
    colour_bar,
    inches,
    new_figure,
    strokes,
)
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


class _Sheet:
    """A sheet draws directly on a figure, in inches from a corner. Axes are slow to make, and slices need none."""

    def __init__(self, figure: Figure, left: float, bottom: float) -> None:
        self.figure = figure
        self.inches = inches(figure, left, bottom)

    def text(self, x: float, y: float, text: str, **style: Any) -> None:
        self.figure.add_artist(Label((x, y), text, TextStyle(**{"size": 6.5, **style}), self.inches))

    def image(self, pixels: NDArray, bounds: Sequence[float], *, smooth: bool = False) -> None:
        self.figure.add_artist(Pixels(pixels, bounds, self.inches, smooth))

    def add(self, artist: Artist) -> None:
        artist.set_transform(self.inches)
        self.figure.add_artist(artist)


def _outline(inside: NDArray) -> NDArray:
    """Return the line segments (n, 2, 2) between the true and the false cells of a 2D array."""
    padded = np.pad(inside, 1)
    upright = np.argwhere(padded[1:, 1:-1] != padded[:-1, 1:-1])[:, None] + np.array([[0, 0], [0, 1]])
    level = np.argwhere(padded[1:-1, 1:] != padded[1:-1, :-1])[:, None] + np.array([[0, 0], [1, 0]])
    return np.concatenate([upright, level])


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

    def draw(
        self,
        figure: Figure,
        corner: tuple[float, float],
        layer: Layer,
        network: int,
        limit: float,
        through: int,
        title: str,
        outlined: NDArray | None = None,
        opacity: NDArray | None = None,
    ) -> None:
        """Draw the voxels of a network that pass the layer's threshold, in a view that includes the voxel `through`.

        If `outlined` (voxels,) is given, those voxels get an outline and `through` gets a ring. If `opacity` (voxels,)
        is given, no threshold is applied, and each voxel is drawn with that opacity, from 0 to 1.
        """
        sheet = _Sheet(figure, corner[0], corner[1] + _BELOW)
        sheet.text(_GAP, self.height + 0.07, title, weight="bold", size=7.5)
        kept = layer.shown(network)[1] if opacity is None else opacity
        self._paint(sheet, layer.values[network], kept, limit, through, outlined)

    @abstractmethod
    def _paint(
        self,
        sheet: _Sheet,
        values: NDArray,
        kept: NDArray,
        limit: float,
        through: int,
        outlined: NDArray | None,
    ) -> None:
        """Draw a map's `values` (voxels,) on a colour scale from -`limit` to `limit`.

        `kept` marks the voxels to show, or gives their opacities. `through` and `outlined` are as in `draw`.
        """

    def colour_bar(self, figure: Figure, left: float, bottom: float, limit: float, unit: str) -> None:
        """Draw a colour bar from -`limit` to `limit`, as tall as a map. Its position is in inches."""
        sheet = _Sheet(figure, left, bottom + _BELOW)
        labels = [number(-limit), "0", number(limit)]
        colour_bar(figure, Affine2D().scale(1, self.height) + sheet.inches, SIGNED, labels)
        sheet.text(0, -0.13, unit, style="italic")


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

    def _paint(
        self,
        sheet: _Sheet,
        values: NDArray,
        kept: NDArray,
        limit: float,
        through: int,
        outlined: NDArray | None,
    ) -> None:
        """Draw each slice or view in the middle of its cell of the grid, with its caption below."""
        shown = np.where(kept, values, np.nan)
        lefts = np.cumsum(self._widths + _GAP) - self._widths
        for row, panels in enumerate(self._scene.panels(shown, through)):
            bottom = self.height - self._row_height - row * (self._row_height + _BELOW)
            for panel, size, left, width in zip(panels, self._sizes[row], lefts, self._widths, strict=True):
                origin = np.array([left, bottom]) + (np.array([width, self._row_height]) - size) / 2
                _paint_panel(sheet, panel, origin, size, 0.5 + shown / (2 * limit), kept, outlined)
                sheet.text(left + width / 2, bottom - 0.13, panel.caption, ha="center")
                # Under a narrow panel, the labels of its two ends would overlap the caption.
                if panel.ends and width >= min(_LEAST_SIDE + _GAP, self._widths.max()):
                    sheet.text(left, bottom - 0.13, panel.ends[0], ha="left")
                    sheet.text(left + width, bottom - 0.13, panel.ends[1], ha="right")


def _paint_panel(
    sheet: _Sheet,
    panel: Panel,
    origin: NDArray,
    size: NDArray,
    levels: NDArray,
    opacity: NDArray,
    outlined: NDArray | None,
) -> None:
    """Draw one slice or view. `levels` (voxels,) are places on the colour scale from 0 to 1, and NaN if not shown."""
    columns = panel.columns
    sheet.image(panel.background.T, (*origin, *size), smooth=panel.is_smooth)
    colours = SIGNED(np.where(columns < 0, np.nan, levels[columns]).T, bytes=True)
    colours[..., 3] = colours[..., 3] * opacity[columns].T
    if panel.light is not None:
        colours[..., :3] = colours[..., :3] * panel.light.T[..., None]
    sheet.image(colours, (*origin, *size))
    if outlined is not None:
        edges = origin + size / columns.shape * _outline((columns >= 0) & outlined[columns])
        sheet.add(strokes(edges, INK, 0.35, capstyle="projecting"))
        if panel.mark:
            sheet.add(
                Circle(tuple(origin + size * panel.mark), 0.045, fill=False, edgecolor="black", linewidth=0.8)
            )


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

    def _paint(
        self,
        sheet: _Sheet,
        values: NDArray,
        kept: NDArray,
        limit: float,
        through: int,
        outlined: NDArray | None,
    ) -> None:
        """Draw the bars. If the columns are very many, draw only the most extreme of each stretch of neighbours."""
        count = len(values)
        length = self.width - 2 * _GAP
        stretches = np.array_split(np.arange(count), min(count, _MOST_BARS))
        # A column that passes the threshold outranks any that does not.
        rank = np.abs(values) + 2 * limit * kept
        chosen = np.array([stretch[np.argmax(rank[stretch])] for stretch in stretches])
        x = _GAP + length * (np.arange(count) + 0.5) / count
        y = self.height * (0.5 + values / (2 * limit))
        bars = [np.array([(x[column], self.height / 2), (x[column], y[column])]) for column in chosen]
        colours = [SIGNED(y[column] / self.height) if kept[column] > 0.5 else FAINT for column in chosen]
        sheet.add(LineCollection(bars, colors=colours, linewidths=min(6, 0.8 * 72 * length / len(chosen))))
        sheet.add(
            LineCollection(
                [[(_GAP, self.height / 2), (_GAP + length, self.height / 2)]], colors=INK, linewidths=0.4
            )
        )
        if outlined is not None:
            sheet.add(Circle((x[through], y[through]), 0.045, fill=False, edgecolor="black", linewidth=0.8))
        for column, align in ((0, "left"), (count - 1, "right")):
            sheet.text(x[column], -0.13, shortened(self._space.name_of(column), 32), ha=align)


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
        corner = index % across * painter.width, (rows - 1 - index // across) * figure.get_figheight() / rows
        title = f"Network {network + 1}"
        if layer.name:
            title += f": {layer.name}"
        painter.draw(
            figure, corner, layer, network, limit, through, shortened(title, int(painter.width * 15))
        )
    painter.colour_bar(figure, across * painter.width, 0, limit, layers[0].unit)
    return figure


def mosaic_figure(painter: Painter, population: Layer, titles: Mapping[int, str]) -> Figure:
    """Draw the networks that `titles` names, by their indices. Each is cut at its peak and has its own colour scale."""
    width = painter.width + _BAR
    across = min(len(titles), 2 if len(titles) <= _MOST_IN_TWO_COLUMNS else 3)
    rows = math.ceil(len(titles) / across)
    figure = new_figure(across * width, rows * painter.row_height)
    for index, (network, title) in enumerate(titles.items()):
        row, column = divmod(index, across)
        corner = column * width, (rows - 1 - row) * painter.row_height
        limit = _limit(population.values[network])
        title = shortened(title, int(width * 15))
        painter.draw(figure, corner, population, network, limit, network_peak(population, network), title)
        painter.colour_bar(figure, corner[0] + painter.width, corner[1], limit, population.unit)
    return figure


def effect_figure(
    painter: Painter, results: Results, effect: Effect, population: Layer, network: int, heading: str = ""
) -> Figure:
    """Draw the significant voxels and the network's outline, and beside them the subjects' values at the peak."""
    height = max(painter.row_height, _CHART_HEIGHT)
    figure = new_figure(painter.width + _BAR + _CHART_WIDTH, height, heading)
    limit = _limit(effect.values[network])
    bottom = height - painter.row_height
    outlined = population.shown(network)[1]
    title = shortened(f"Network {network + 1}: {effect.name}", 60)
    painter.draw(figure, (0, bottom), effect, network, limit, effect.peak(network), title, outlined)
    painter.colour_bar(figure, painter.width, bottom, limit, effect.unit)
    chart = Chart(figure, (painter.width + _BAR, 0, _CHART_WIDTH, height - _GAP))
    plot_peak(chart, results.fit, results.design, effect, network)
    return figure


def unthresholded_figure(
    painter: Painter, effect: Effect, population: Layer, network: int, heading: str = ""
) -> Figure:
    """Draw a network's whole z map, for a difference that is spread out. The planes pass through its best voxel."""
    figure = new_figure(painter.width + _BAR, painter.row_height, heading)
    z = effect.values[network]
    evidence = np.maximum(z, 0) if effect.is_f else np.abs(z)  # a negative z of an F test shows nothing
    outlined = population.shown(network)[1]
    through = int(np.argmax(evidence * outlined if outlined.any() else evidence))
    title = shortened(f"Network {network + 1}: {effect.name}, not thresholded", 60)
    opacity = np.minimum(evidence / _OPAQUE_Z, 1) ** 2
    limit = _limit(evidence)
    painter.draw(figure, (0, 0), effect, network, limit, through, title, outlined, opacity)
    painter.colour_bar(figure, painter.width, 0, limit, effect.unit)
    return figure
