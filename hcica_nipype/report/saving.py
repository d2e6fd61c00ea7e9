"""Save a figure as PNG and SVG files, and choose a copy of it for the page."""

import base64
import html
import io
import re
from dataclasses import dataclass

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.font_manager import findfont, get_font
from PIL import Image

from hcica_nipype.outputs.derivatives import FIGURES, OutputWriter
from hcica_nipype.report.style import FONT

DPI = 300

_SCREEN_DPI = 118
_SVG_IMAGE_DPI = 110  # for interpolated anatomy, which has about this resolution
_LARGEST_SVG_ON_PAGE = 100_000  # bytes; the page has a compressed bitmap of a larger one
_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")  # which a user's names may hold


@dataclass(frozen=True)
class Picture:
    """A picture is the copy of a figure that is embedded in the page."""

    name: str
    """The name of its PNG file in the output folder. A placeholder has none."""
    uri: str
    width: int
    """Its width on the page, in CSS pixels."""


def data_uri(kind: str, content: bytes) -> str:
    """Encode an image file as a URI, so that the page can contain it."""
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"


def _svg(figure: Figure) -> str:
    """Render a figure as an SVG file. It has no date, so the same figure gives the same bytes."""
    text = io.StringIO()
    figure.savefig(text, format="svg", dpi=_SVG_IMAGE_DPI, metadata={"Date": None})
    return _NOT_IN_XML.sub("?", text.getvalue())


def _bitmap(figure: Figure) -> Image.Image:
    """Render a figure at print resolution."""
    figure.set_dpi(DPI)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")


def _needs_other_fonts(text: str) -> bool:
    """Tell whether our font lacks any of these letters. A browser finds them in its own fonts, if they stay text."""
    font = get_font(findfont(FONT))
    return not all(letter.isascii() or font.get_char_index(ord(letter)) for letter in set(text))


def save(figure: Figure, name: str, writer: OutputWriter | None) -> Picture:
    """Make the page's copy of a figure. With a `writer`, also write the figure there as PNG and SVG files."""
    svg = _svg(figure)
    stays_svg = len(svg) <= _LARGEST_SVG_ON_PAGE or _needs_other_fonts(svg)
    uri = data_uri("svg+xml", svg.encode())
    if writer or not stays_svg:
        bitmap = _bitmap(figure)
    if not stays_svg:
        webp = io.BytesIO()
        bitmap.save(webp, "webp", quality=85, method=0)
        uri = data_uri("webp", webp.getvalue())
    if writer:
        writer.text(f"{FIGURES}/{name}.svg", svg)
        bitmap.save(writer.path(f"{FIGURES}/{name}.png"), dpi=(DPI, DPI), compress_level=2)
    return Picture(f"{FIGURES}/{name}.png", uri, round(figure.get_figwidth() * _SCREEN_DPI))


def placeholder(name: str) -> Picture:
    """Make the picture that stands for a figure that failed. It needs no Matplotlib, which may be what failed."""
    svg = (
        '<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 480 70" font-family="sans-serif" font-size="14">'
        '<rect width="480" height="70" fill="#fff4ea"/><text x="16" y="30">This figure could not be drawn:</text>'
        f'<text x="16" y="50">{html.escape(_NOT_IN_XML.sub("?", name))}</text></svg>'
    )
    return Picture("", data_uri("svg+xml", svg.encode(errors="replace")), 480)
