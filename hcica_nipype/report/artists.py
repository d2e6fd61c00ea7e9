"""Provide fast Matplotlib artists for text, images and axes.

A report has a figure for every network and effect. With the usual artists, most of its time goes into laying out
text, making tick objects and resampling images. The artists here call the renderer directly, which is several times
faster, and they work with any Matplotlib backend.
"""

import io
import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backend_bases import RendererBase
from matplotlib.backends.backend_agg import RendererAgg
from matplotlib.colors import Colormap, to_rgba
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, get_font
from matplotlib.patches import PathPatch, Rectangle
from matplotlib.path import Path
from matplotlib.textpath import text_to_path
from matplotlib.ticker import FixedFormatter, FixedLocator, MaxNLocator
from matplotlib.transforms import (
    Affine2D,
    Bbox,
    IdentityTransform,
    ScaledTranslation,
    Transform,
    blended_transform_factory,
)
from numpy.typing import ArrayLike, NDArray
from PIL import Image

from hcica_nipype.report.saving import SVGRenderer
from hcica_nipype.report.style import FONT, FONT_SIZE, INK, LINE_WIDTH

POINTS_PER_INCH = 72
_NOTEBOOK_DPI = 150
_LETTERS_PER_INCH = 17
_INK = to_rgba(INK)

# In units of the font size.
_CAPITAL_HEIGHT = 0.73
_LINE_HEIGHT = 1.2

# In points.
_TICK_LENGTH = 2
_GAP = 2.5  # between a tick and its label, and between that and the axis label
_MARGIN = 4
_TITLE_HEIGHT = 13

_ALONG = {"left": 0.0, "center": 0.5, "right": 1.0}
_ACROSS = {"bottom": 0.0, "center": 0.5, "top": 1.0}


@cache
def _font(size: float, weight: str, style: str) -> FontProperties:
    return FontProperties(family=[FONT], size=size, weight=weight, style=style)  # type: ignore[arg-type]


@cache
def _letter_width(letter: str, weight: str) -> float:
    """Return the width of a letter in units of the font size."""
    font = get_font(findfont(_font(FONT_SIZE, weight, "normal")))
    font.set_size(100, POINTS_PER_INCH)
    return font.load_char(ord(letter)).linearHoriAdvance / 2**16 / 100


@lru_cache(maxsize=2048)
def _outlines(text: str, weight: str, style: str) -> Path:
    """Return the letters of `text` as a shape, in units of the font size. Most labels occur in many figures."""
    vertices, codes = text_to_path.get_text_path(_font(FONT_SIZE, weight, style), text)
    return Path(np.reshape(vertices, (-1, 2)) / text_to_path.FONT_SCALE, codes)


def _pixels_per_point(renderer: Any) -> float:
    return renderer.points_to_pixels(1.0)


@dataclass(frozen=True)
class TextStyle:
    """A text style sets the size and alignment of a label. `ha` aligns along the text, and `va` across it."""

    size: float = FONT_SIZE
    ha: str = "left"
    va: str = "bottom"
    is_vertical: bool = False
    weight: str = "normal"
    style: str = "normal"

    def width(self, text: str) -> float:
        """Return the width of the longest line of `text`, in points."""
        lines = text.split("\n")
        return self.size * max(sum(_letter_width(letter, self.weight) for letter in line) for line in lines)

    def height(self, text: str) -> float:
        """Return the distance from the top of the capitals to the last baseline, in points."""
        return self.size * (_CAPITAL_HEIGHT + _LINE_HEIGHT * text.count("\n"))

    def draw(self, renderer: RendererBase, anchor: ArrayLike, text: str) -> None:
        """Draw `text` at an `anchor` in the renderer's pixels."""
        font = _font(self.size, self.weight, self.style)
        angle = 90 if self.is_vertical else 0
        point = _pixels_per_point(renderer)
        forward = point * np.array((0, 1) if self.is_vertical else (1, 0))
        up = point * np.array((-1, 0) if self.is_vertical else (0, 1))
        for lines_below, line in enumerate(reversed(text.split("\n"))):
            rise = lines_below * _LINE_HEIGHT * self.size - _ACROSS[self.va] * self.height(text)
            x, y = anchor + rise * up
            if not line:
                continue
            if isinstance(renderer, SVGRenderer):
                renderer.write_text(x, y, line, font, angle, self.ha)
                continue
            x, y = (x, y) - _ALONG[self.ha] * self.width(line) * forward
            context = renderer.new_gc()
            context.set_foreground(_INK, isRGBA=True)
            if isinstance(renderer, RendererAgg):
                context.set_linewidth(0)
                context.set_snap(False)
                placement = Affine2D().scale(self.size * point).rotate_deg(angle).translate(x, y)
                renderer.draw_path(context, _outlines(line, self.weight, self.style), placement, _INK)
            else:
                if renderer.flipy():
                    y = renderer.get_canvas_width_height()[1] - y
                renderer.draw_text(context, x, y, line, font, angle)
            context.restore()


class Label(Artist):
    """This artist draws plain text at a `position` in the coordinates of `transform`."""

    zorder = 3

    def __init__(self, position: tuple[float, float], text: str, style: TextStyle, transform: Transform):
        super().__init__()
        self.position = position
        self.text = text
        self._style = style
        self.set_transform(transform)

    def draw(self, renderer: RendererBase) -> None:
        self._style.draw(renderer, self.get_transform().transform(self.position), self.text)


class Pixels(Artist):
    """This artist draws an image that fills `bounds` (left, bottom, width, height).

    `pixels` are uint8, grey or RGBA, with the bottom row first. They are interpolated only if `smooth`.
    """

    zorder = 0.5  # below lines, and after a chart has found its place

    def __init__(self, pixels: NDArray, bounds: Sequence[float], transform: Transform, smooth: bool = False):
        super().__init__()
        self._pixels = pixels
        self._corners = Bbox.from_bounds(*bounds).get_points()
        self._smooth = smooth
        self.set_transform(transform)

    def draw(self, renderer: RendererBase) -> None:
        """Write the image into an SVG file as it is, or resize it to the pixels of any other renderer."""
        first, last = self.get_transform().transform(self._corners)
        if isinstance(renderer, SVGRenderer):
            renderer.write_image(first, last - first, self._pixels, self._smooth)
            return
        magnification = renderer.get_image_magnification()
        first, last = np.rint(magnification * np.array([first, last]))
        width, height = np.maximum(last - first, 1).astype(int).tolist()
        resampling = Image.Resampling.BILINEAR if self._smooth else Image.Resampling.NEAREST
        image = Image.fromarray(self._pixels).resize((width, height), resampling).convert("RGBA")
        context = renderer.new_gc()
        x, y = first / magnification
        renderer.draw_image(context, x, y, np.array(image))
        context.restore()


def _joined(lines: ArrayLike) -> Path:
    """Make one path of `lines` (n, points, 2)."""
    points = np.asarray(lines, float)
    codes = np.full(points.shape[:2], Path.LINETO)
    codes[:, :1] = Path.MOVETO
    return Path(points.reshape(-1, 2), codes.ravel())


def strokes(lines: ArrayLike, colour: Any, width: float, **style: Any) -> PathPatch:
    """Make one artist of many `lines` (n, points, 2) of one colour."""
    return PathPatch(_joined(lines), fill=False, edgecolor=colour, linewidth=width, **style)


class _NotebookFigure(Figure):
    """A notebook shows this kind of figure even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        png = io.BytesIO()
        self.savefig(png, format="png", dpi=self.dpi)
        return png.getvalue()


def new_figure(width: float, height: float, heading: str = "") -> Figure:
    """Make a figure that pyplot does not know of, with `width` by `height` inches of room below any `heading`."""
    lines = textwrap.wrap(heading, int(_LETTERS_PER_INCH * width))
    room = (_MARGIN + _LINE_HEIGHT * FONT_SIZE * len(lines)) / POINTS_PER_INCH if lines else 0
    figure = _NotebookFigure((width, height + room), dpi=_NOTEBOOK_DPI)
    figure.add_artist(Label((0.14, height + 0.02), "\n".join(lines), TextStyle(), inches(figure)))
    # Notebooks crop a figure to its artists. This one keeps them from cutting off those that have no extent.
    figure.add_artist(Rectangle((0, 0), 1, 1, fill=False, linewidth=0))
    return figure


def inches(figure: Figure, left: float = 0, bottom: float = 0) -> Transform:
    """Return the transform of inches from a point that is `left` and `bottom` inches from the figure's corner."""
    return Affine2D().translate(left, bottom).scale(*1 / figure.get_size_inches()) + figure.transFigure


def colour_bar(figure: Figure, transform: Transform, colours: Colormap, labels: Sequence[str]) -> None:
    """Draw a colour bar with evenly spaced `labels`. `transform` takes x in inches, and y from 0 to 1."""
    figure.add_artist(
        Pixels(colours(np.linspace(0, 1, 256), bytes=True)[:, None], (0, 0, 0.07, 1), transform)
    )
    for height, text in zip(np.linspace(0, 1, len(labels)), labels, strict=True):
        alignment = {0: "bottom", 1: "top"}.get(height, "center")
        figure.add_artist(Label((0.1, height), text, TextStyle(6.5, va=alignment), transform))


def _ticks(axis: Axis) -> tuple[NDArray, list[str]]:
    """Return the places and the labels of the ticks that are in view."""
    places = np.asarray(axis.get_major_locator()(), float)
    labels = axis.get_major_formatter().format_ticks(places.tolist())
    low, high = sorted(axis.get_view_interval())
    in_view = np.flatnonzero((places >= low) & (places <= high))
    return places[in_view], [labels[index] for index in in_view]


class Chart(Axes):
    """A chart is a pair of axes that, with their labels, fill a `cell` (left, bottom, width, height, in inches).

    It takes its ticks from the usual locators and formatters, but draws them without Matplotlib's slow tick objects.
    """

    def __init__(self, figure: Figure, cell: Sequence[float]) -> None:
        self._cell = Bbox.from_bounds(*cell)
        self._size = figure.get_size_inches().copy()
        super().__init__(figure, (0, 0, 1, 1))
        figure.add_axes(self)
        self._x_style = TextStyle(ha="center", va="top")
        self._y_style = TextStyle(ha="right", va="center")
        self._room_for_colour_bar = 0.0
        for axis in (self.xaxis, self.yaxis):
            axis.set_visible(False)
            axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))

    def label_x(
        self, places: Sequence[float], labels: Sequence[str], size: float = FONT_SIZE, vertical: bool = False
    ) -> None:
        """Put ticks with these `labels` at these `places` on the x axis."""
        self.xaxis.set_major_locator(FixedLocator(places))
        self.xaxis.set_major_formatter(FixedFormatter(labels))
        if vertical:
            self._x_style = TextStyle(size, ha="right", va="center", is_vertical=True)
        else:
            self._x_style = TextStyle(size, ha="center", va="top")

    def label_y(self, places: Sequence[float], labels: Sequence[str], size: float = FONT_SIZE) -> None:
        """Put ticks with these `labels` at these `places` on the y axis."""
        self.yaxis.set_major_locator(FixedLocator(places))
        self.yaxis.set_major_formatter(FixedFormatter(labels))
        self._y_style = TextStyle(size, ha="right", va="center")

    def add_colour_bar(self, colours: Colormap, labels: Sequence[str], unit: str = "") -> None:
        """Draw a colour bar on the right, with evenly spaced `labels` and the `unit` beside them."""
        figure: Any = self.figure
        from_right = Affine2D().translate(0.07, 0) + figure.dpi_scale_trans
        from_right += ScaledTranslation(1, 0, self.transAxes)  # type: ignore[arg-type]
        transform = blended_transform_factory(from_right, self.transAxes)
        colour_bar(figure, transform, colours, labels)
        width = 0.14 + max(map(TextStyle(6.5).width, labels)) / POINTS_PER_INCH
        if unit:
            style = TextStyle(ha="center", va="top", is_vertical=True)
            figure.add_artist(Label((width, 0.5), unit, style, transform))
            width += 0.1
        self._room_for_colour_bar = (width + 0.05) * POINTS_PER_INCH

    def get_tightbbox(self, *arguments: Any, **options: Any) -> Bbox:
        return self._cell.transformed(Affine2D().scale(*1 / self._size) + self.figure.transFigure)

    def _place(self, x_labels: Sequence[str], x_depth: float, y_depth: float) -> None:
        """Move the axes within their cell, given how many points their ticks and tick labels take."""
        axis_label = _GAP + _LINE_HEIGHT * FONT_SIZE
        left = _MARGIN + y_depth + (axis_label if self.get_ylabel() else 0)
        bottom = _MARGIN + x_depth + (axis_label if self.get_xlabel() else 0)
        top = _MARGIN + (_TITLE_HEIGHT if self.get_title("left") else 0)
        # The last label on the x axis may be centred on its end.
        overhang = self._x_style.width(x_labels[-1]) / 2 if x_labels and not self._x_style.is_vertical else 0
        right = _MARGIN + max(self._room_for_colour_bar, min(overhang, 2 * _MARGIN))
        corners = self._cell.get_points() + np.array([[left, bottom], [-right, -top]]) / POINTS_PER_INCH
        self.set_position(Bbox(corners / self._size))

    def draw(self, renderer: RendererBase) -> None:
        """Fit the axes into their cell, and draw their content, then their ticks, and then the axis labels."""
        x_places, x_labels = _ticks(self.xaxis)
        y_places, y_labels = _ticks(self.yaxis)
        x_extent = self._x_style.width if self._x_style.is_vertical else self._x_style.height
        x_depth = _TICK_LENGTH + _GAP + max(map(x_extent, x_labels), default=0)
        y_depth = _TICK_LENGTH + _GAP + max(map(self._y_style.width, y_labels), default=0)
        self._place(x_labels, x_depth, y_depth)
        super().draw(renderer)

        down, leftward = _pixels_per_point(renderer) * np.array([[0, -1], [-1, 0]])
        on_x = self.get_xaxis_transform().transform(np.column_stack([x_places, np.zeros(len(x_places))]))
        on_y = self.get_yaxis_transform().transform(np.column_stack([np.zeros(len(y_places)), y_places]))
        marks = []
        for points, labels, style, outward in (
            (on_x, x_labels, self._x_style, down),
            (on_y, y_labels, self._y_style, leftward),
        ):
            for point, label in zip(points, labels, strict=True):
                marks.append([point, point + _TICK_LENGTH * outward])
                style.draw(renderer, point + (_TICK_LENGTH + _GAP) * outward, label)
        strokes(np.reshape(marks, (-1, 2, 2)), INK, LINE_WIDTH, transform=IdentityTransform()).draw(renderer)

        middle_of_x, middle_of_y = self.transAxes.transform([(0.5, 0), (0, 0.5)])
        x_label = TextStyle(ha="center", va="top")
        x_label.draw(renderer, middle_of_x + (x_depth + 2 * _GAP) * down, self.get_xlabel())
        y_label = TextStyle(ha="center", is_vertical=True)
        y_label.draw(renderer, middle_of_y + (y_depth + 2 * _GAP) * leftward, self.get_ylabel())


def chart_grid(
    count: int, across: int, width: float, height: float, above: float = 0, heading: str = ""
) -> tuple[Figure, list[Chart]]:
    """Make a figure of `count` charts, each in a cell of `width` by `height` inches, with room `above` them."""
    down = math.ceil(count / across)
    figure = new_figure(across * width, down * height + above, heading)
    cells = [divmod(index, across) for index in range(count)]
    charts = [
        Chart(figure, (column * width, (down - 1 - row) * height, width, height)) for row, column in cells
    ]
    return figure, charts
