"""Save a figure as PNG and SVG files, and choose a copy of it for the page."""

import base64
import io
import re
import struct
from dataclasses import dataclass
from typing import Any

import numpy as np
from isal import isal_zlib
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.backends.backend_svg import RendererSVG
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from numpy.typing import NDArray
from PIL import Image

from hcica_nipype.outputs.derivatives import FIGURES, OutputWriter
from hcica_nipype.report.style import FONT, INK

DPI = 300

_SCREEN_DPI = 118
_SVG_DPI = 72  # an SVG file measures in points
_SVG_IMAGE_DPI = 200
_LARGEST_SVG_ON_PAGE = 100_000  # bytes; the page has a compressed bitmap of a larger one
_METRES_PER_INCH = 0.0254
_PNG_COLOUR_TYPES = {1: 0, 3: 2, 4: 6}  # by the number of channels: grey, RGB and RGBA
_PNG_UP_FILTER = 2
_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f]")  # control codes, which a user's names may hold


def _png_chunk(kind: bytes, content: bytes) -> bytes:
    """Return one chunk of a PNG file: its length, its type, its content and its checksum."""
    checksum = isal_zlib.crc32(content, isal_zlib.crc32(kind))
    return struct.pack(">I", len(content)) + kind + content + struct.pack(">I", checksum)


def encode_png(pixels: NDArray, dpi: int = DPI) -> bytes:
    """Encode uint8 `pixels` (height, width[, channels]), with the top row first, as a PNG file.

    Pillow tries every filter on each row and compresses with zlib, which takes longer than drawing the figure.
    """
    height, width = pixels.shape[:2]
    rows = pixels.reshape(height, -1)
    # Each row is stored as its difference from the row above, after a byte that says so.
    filtered = np.empty((height, 1 + rows.shape[1]), np.uint8)
    filtered[:, 0] = _PNG_UP_FILTER
    filtered[0, 1:] = rows[0]
    np.subtract(rows[1:], rows[:-1], out=filtered[1:, 1:])
    per_metre = round(dpi / _METRES_PER_INCH)
    chunks = {
        b"IHDR": struct.pack(
            ">IIBBBBB", width, height, 8, _PNG_COLOUR_TYPES[rows.shape[1] // width], 0, 0, 0
        ),
        b"pHYs": struct.pack(">IIB", per_metre, per_metre, 1),
        b"IDAT": isal_zlib.compress(filtered.data, 1),
        b"IEND": b"",
    }
    return b"\x89PNG\r\n\x1a\n" + b"".join(_png_chunk(kind, content) for kind, content in chunks.items())


def _data_uri(kind: str, content: bytes) -> str:
    """Encode an image file as a URI, so that the page can contain it."""
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"


class SVGRenderer(RendererSVG):
    """This class extends Matplotlib's SVG renderer with quick ways to write the text and images of `artists`."""

    def write_text(self, x: float, y: float, text: str, font: FontProperties, angle: int, ha: str) -> None:
        """Write a line of editable text, whose baseline is aligned on the point (x, y)."""
        anchor = {"left": "start", "center": "middle", "right": "end"}[ha]
        style = (
            f"font-family: '{FONT}', Verdana, sans-serif; font-size: {font.get_size():g}px; fill: {INK}; "
            f"font-weight: {font.get_weight()}; font-style: {font.get_style()}; text-anchor: {anchor}"
        )
        placement = f"translate({x:.2f} {self.height - y:.2f}) rotate({-angle})"
        self.writer.element("text", text, style=style, transform=placement)

    def write_image(self, corner: NDArray, size: NDArray, pixels: NDArray, smooth: bool) -> None:
        """Write `pixels`, whose bottom row is first, into a box of this `size` with its lower left at `corner`."""
        if not smooth:
            # Viewers interpolate images. Voxels keep their edges if each is repeated over several pixels.
            across, down = np.maximum(size * _SVG_IMAGE_DPI / _SVG_DPI // pixels.shape[1::-1], 1).astype(int)
            pixels = pixels.repeat(across, axis=1).repeat(down, axis=0)
        box = {"x": corner[0], "y": self.height - corner[1] - size[1], "width": size[0], "height": size[1]}
        attributes = {name: f"{points:.2f}" for name, points in box.items()}
        attributes["preserveAspectRatio"] = "none"
        attributes["xlink:href"] = _data_uri("png", encode_png(pixels[::-1]))
        self.writer.element("image", attrib=attributes)

    def draw_image(self, gc: Any, x: float, y: float, im: Any, transform: Any = None) -> None:
        size = np.array(im.shape[1::-1]) / self.get_image_magnification()
        self.write_image(np.array([x, y]), size, im, smooth=True)

    def option_scale_image(self) -> bool:
        return False


def _svg(figure: Figure) -> bytes:
    """Render a figure as an SVG file. It has no date, so the same figure gives the same bytes."""
    figure.set_dpi(_SVG_DPI)
    width, height = figure.get_size_inches() * _SVG_DPI
    text = io.StringIO()
    renderer = SVGRenderer(width, height, text, image_dpi=_SVG_IMAGE_DPI, metadata={"Date": None})
    figure.draw(renderer)
    renderer.finalize()
    return _NOT_IN_XML.sub("?", text.getvalue()).encode(errors="replace")


def _bitmap(figure: Figure) -> NDArray:
    """Render a figure as RGBA pixels (height, width, 4) at print resolution."""
    figure.set_dpi(DPI)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())


@dataclass(frozen=True)
class Picture:
    """A picture is the copy of a figure that is embedded in the page."""

    name: str
    """The name of its PNG file in the output folder."""
    uri: str
    width: int
    """Its width on the page, in CSS pixels."""


def save(figure: Figure, name: str, writer: OutputWriter | None) -> Picture:
    """Make the page's copy of a figure. With a `writer`, also write the figure there as PNG and SVG files."""
    svg = _svg(figure)
    is_light = len(svg) <= _LARGEST_SVG_ON_PAGE
    uri = _data_uri("svg+xml", svg)
    if writer or not is_light:
        bitmap = _bitmap(figure)
    if writer:
        writer.path(f"{FIGURES}/{name}.svg").write_bytes(svg)
        writer.path(f"{FIGURES}/{name}.png").write_bytes(encode_png(bitmap))
    if not is_light:
        webp = io.BytesIO()
        Image.fromarray(bitmap).convert("RGB").save(webp, "webp", quality=85, method=0)
        uri = _data_uri("webp", webp.getvalue())
    return Picture(f"{FIGURES}/{name}.png", uri, round(figure.get_figwidth() * _SCREEN_DPI))
