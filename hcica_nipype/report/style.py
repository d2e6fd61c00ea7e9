"""Define the colours, fonts and line widths of all figures."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import matplotlib.style
from matplotlib.colors import LinearSegmentedColormap

FONT = "DejaVu Sans"
LINE_WIDTH = 0.6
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
"""The colours of maps: blue below zero and orange above, and lighter further from zero."""

_SETTINGS = {
    "text.parse_math": False,  # a $ in a user's names must not start a formula
    "text.hinting": "no_hinting",  # text then has one size in both kinds of file, and is quicker to draw
    "font.size": 7,
    "font.sans-serif": [FONT, "Verdana"],  # the second is for those who view an SVG file without the first
    "svg.fonttype": "none",  # text stays editable
    "pdf.fonttype": 42,
    "svg.hashsalt": "hcica",  # the same figure gives the same bytes
    "axes.titlesize": 7.5,
    "axes.titleweight": "bold",
    "axes.titlelocation": "left",
    "axes.titley": 1.0,  # finding a title's place would measure every other artist
    "axes.linewidth": LINE_WIDTH,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "image.aspect": "auto",
    "image.interpolation": "none",  # an SVG file then holds the voxels themselves, and need not resample them
    "image.composite_image": False,
    "image.resample": False,
    "xtick.major.size": 2,
    "ytick.major.size": 2,
    "legend.frameon": False,
    "legend.fontsize": 6.5,
    "lines.linewidth": 1.2,
    "lines.markersize": 3,
    **dict.fromkeys(["text.color", "axes.edgecolor", "axes.labelcolor", "xtick.color", "ytick.color"], INK),
}


@contextmanager
def house_style() -> Iterator[None]:
    """Draw in our own style, whatever the user's matplotlibrc says, and restore their settings afterwards.

    In a bitmap, a letter that the font lacks is drawn as a box, without a warning.
    """
    with matplotlib.style.context(["default", _SETTINGS]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield
