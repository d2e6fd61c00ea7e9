"""Make empty figures, and lay out their charts and drawings."""

import io
import math
import textwrap

from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.layout_engine import TightLayoutEngine
from matplotlib.ticker import MaxNLocator

from hcica_nipype.report.style import house_style

LETTERS_PER_INCH = 17
_NOTEBOOK_DPI = 150
_LINE_HEIGHT = 0.13  # inches


class _StyledFigure(Figure):
    """A figure that keeps our style when a user draws it later. A notebook shows it even without pyplot."""

    def draw(self, renderer: RendererBase) -> None:
        with house_style():
            super().draw(renderer)

    def _repr_png_(self) -> bytes:
        png = io.BytesIO()
        self.savefig(png, format="png", dpi=self.dpi)
        return png.getvalue()


def new_figure(width: float, height: float, heading: str = "") -> Figure:
    """Make a figure that pyplot does not know of, with `width` by `height` inches of room below any `heading`."""
    lines = textwrap.wrap(heading, int(LETTERS_PER_INCH * width))
    figure = _StyledFigure((width, height + _LINE_HEIGHT * len(lines)), dpi=_NOTEBOOK_DPI)
    if lines:
        figure.suptitle("\n".join(lines), x=0.14 / width, ha="left", size="medium")
    return figure


def new_sheet(
    figure: Figure, corner: tuple[float, float], x: tuple[float, float], y: tuple[float, float]
) -> Axes:
    """Add invisible axes whose unit is the inch, with these limits of `x` and `y` and their lower left at `corner`."""
    width, height = figure.get_size_inches()
    box = corner[0] / width, corner[1] / height, (x[1] - x[0]) / width, (y[1] - y[0]) / height
    sheet = figure.add_axes(box, xlim=x, ylim=y)
    sheet.set_axis_off()
    return sheet


def chart_grid(
    count: int, across: int, width: float, height: float, heading: str = ""
) -> tuple[Figure, list[Axes]]:
    """Make a figure of `count` charts, each in a cell of `width` by `height` inches."""
    down = math.ceil(count / across)
    figure = new_figure(across * width, down * height, heading)
    charts = [figure.add_subplot(down, across, place + 1) for place in range(count)]
    for axes in charts:
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    return figure, charts


def laid_out(figure: Figure, left: float = 0, top: float = 0) -> Figure:
    """Fit the charts and their labels into the figure, leaving these inches free on the `left` and at the `top`.

    This is done once, where a figure's own layout engine would run twice for each file. The constrained layout is not
    used, because its last digits, and with them the bytes of an SVG file, can differ from run to run.
    """
    width, height = figure.get_size_inches()
    TightLayoutEngine(pad=0.7, w_pad=1.5, rect=(left / width, 0, 1, 1 - top / height)).execute(figure)
    return figure


def add_colour_bar(image: AxesImage, labels: dict[float, str], unit: str = "") -> None:
    """Draw a narrow colour bar on the right of an image, with these `labels` at their values."""
    figure = image.axes.figure
    width = 0.1 * figure.dpi / figure.bbox.width  # about a tenth of an inch, in units of the image's width
    bar = figure.colorbar(image, image.axes.inset_axes((1 + width, 0, width, 1)), label=unit)
    bar.set_ticks(list(labels), labels=list(labels.values()))
    bar.outline.set_visible(False)
