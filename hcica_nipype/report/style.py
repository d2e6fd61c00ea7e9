"""How figures look, and how they are saved."""

import base64
import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import matplotlib.style
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from PIL import Image

from hcica_nipype.outputs.derivatives import FIGURES, Share

DPI = 300
INK = "#1f2933"
FAINT = "#9aa5b1"
BLUE = "#0072b2"
ORANGE = "#d55e00"
SERIES = (BLUE, ORANGE, "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
"""Okabe and Ito's colours, which colour-blind readers can tell apart."""

SIGNED = LinearSegmentedColormap.from_list(
    "signed",
    [
        (0, "#b8f0ff"),
        (0.25, "#2f9be8"),
        (0.5, "#0b2f80"),
        (0.5, "#7a1203"),
        (0.75, "#ee6c0c"),
        (1, "#ffe55c"),
    ],
)
"""Blue below zero and orange above. On each side, lightness rises with size."""

_SCREEN_DPI = 118
_SVG_IMAGE_DPI = 200
_SETTINGS = {
    "text.parse_math": False,  # users' words stay words
    "font.size": 7,
    "svg.fonttype": "none",  # text stays editable
    "svg.hashsalt": "hcica",  # the same figure gives the same bytes
    "axes.titlesize": 7.5,
    "axes.titleweight": "bold",
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "legend.fontsize": 6.5,
    "lines.linewidth": 1.2,
    "lines.markersize": 3,
    **dict.fromkeys(["axes.linewidth", "xtick.major.width", "ytick.major.width"], 0.6),
    **dict.fromkeys(["xtick.major.size", "ytick.major.size", "xtick.major.pad", "ytick.major.pad"], 2),
    **dict.fromkeys(["text.color", "axes.labelcolor", "axes.edgecolor", "xtick.color", "ytick.color"], INK),
}


@contextmanager
def house_style() -> Iterator[None]:
    """Whatever the user's matplotlibrc says. A letter that the font lacks is drawn as a box, silently."""
    with matplotlib.style.context(["default", _SETTINGS]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


@dataclass(frozen=True)
class Picture:
    name: str
    """Of its file in the output tree."""
    uri: str
    width: int
    """On the page, in CSS pixels."""


def save(figure: Figure, name: str, share: Share) -> Picture:
    """Write a PNG and an SVG file, and make a lighter copy for the page."""
    figure.set_dpi(DPI)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    figure.set_layout_engine(None)  # The SVG keeps this layout, which is slow to find.
    image = Image.frombytes("RGBA", canvas.get_width_height(), canvas.buffer_rgba()).convert("RGB")
    figure.savefig(share.path(f"{FIGURES}/{name}.svg"), dpi=_SVG_IMAGE_DPI, metadata={"Date": None})
    name = f"{FIGURES}/{name}.png"
    image.save(share.path(name), dpi=(DPI, DPI), compress_level=1)
    image.save(light := io.BytesIO(), "webp", quality=85, method=0)
    uri = f"data:image/webp;base64,{base64.b64encode(light.getvalue()).decode()}"
    return Picture(name, uri, round(figure.get_figwidth() * _SCREEN_DPI))
