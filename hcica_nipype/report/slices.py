"""Figures of maps: slices through a voxel, over the background."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.image import BboxImage
from matplotlib.patches import Circle
from matplotlib.transforms import Affine2D, Bbox, TransformedBbox
from numpy.typing import NDArray

from hcica_nipype.report.box import Box
from hcica_nipype.report.results import Effect, Layer
from hcica_nipype.report.style import INK, SIGNED
from hcica_nipype.report.words import number, shortened

# In inches.
_WIDTH = 3.5  # the most that the slices take
_HEIGHT = 1.35
_GAP = 0.14  # between two slices
_BELOW = 0.2  # for the coordinates
_ABOVE = 0.24  # for the title
_BAR = 0.5  # for the colour bar
_SLIVER = 0.25  # a plane with a smaller ratio of its sides is not worth drawing


@dataclass(frozen=True)
class _Plane:
    normal: int
    left: float
    width: float
    height: float


class _Sheet:
    """Draws straight on a figure, in inches from a corner. Axes are slow to make, and slices need none."""

    def __init__(self, figure: Figure, left: float, bottom: float) -> None:
        self.figure = figure
        self.inches = Affine2D().translate(left, bottom) + figure.dpi_scale_trans

    def text(self, x: float, y: float, text: str, **style: Any) -> None:
        self.figure.text(x, y, text, transform=self.inches, **{"size": 6.5, **style})

    def image(self, pixels: NDArray, bounds: Sequence[float], *, smooth: bool = False) -> None:
        box = TransformedBbox(Bbox.from_bounds(*bounds), self.inches)
        image = BboxImage(box, origin="lower", interpolation="bilinear" if smooth else "nearest")
        image.set_data(pixels)
        self.figure.add_artist(image)

    def add(self, artist: Artist) -> None:
        artist.set_transform(self.inches)
        self.figure.add_artist(artist)


def _outline(inside: NDArray) -> NDArray:
    """(n, 2, 2) the edges between the true and the false cells of a 2D array."""
    padded = np.pad(inside, 1)
    upright = np.argwhere(padded[1:, 1:-1] != padded[:-1, 1:-1])[:, None] + np.array([[0, 0], [0, 1]])
    level = np.argwhere(padded[1:-1, 1:] != padded[1:-1, :-1])[:, None] + np.array([[0, 0], [1, 0]])
    return np.concatenate([upright, level])


class Slicer:
    """Draws the sagittal, coronal and axial planes, or those of them that the box has room for."""

    def __init__(self, box: Box) -> None:
        self.box = box
        extent = np.multiply(box.columns.shape, box.voxel_size)
        sides = [np.delete(extent, normal) for normal in range(3)]
        self.is_line = sorted(box.columns.shape)[1] == 1
        normals = [normal for normal in range(3) if sides[normal].min() >= _SLIVER * sides[normal].max()]
        if self.is_line or not normals or min(box.columns.shape) == 1:
            normals = [int(np.argmin(box.columns.shape))]
        room = _WIDTH - _GAP * (len(normals) - 1)
        scale = min(room / sum(sides[n][0] for n in normals), _HEIGHT / max(sides[n][1] for n in normals))
        self.planes = []
        left = _GAP
        for normal in normals:
            width, height = np.maximum(sides[normal] * scale, 0.5)
            self.planes.append(_Plane(normal, left, width, height))
            left += width + _GAP
        self.width = left
        self.height = max(plane.height for plane in self.planes)

    def figure(self, width: float, rows: int = 1, least: float = 0) -> Figure:
        return Figure((width, max(least, rows * (self.height + _BELOW + _ABOVE))))

    def draw(
        self,
        figure: Figure,
        corner: tuple[float, float],
        values: NDArray,
        limit: float,
        through: int,
        title: str,
        outlined: NDArray | None = None,
    ) -> None:
        """Show `values` (V,), NaN where hidden, in the planes through the column `through`.

        With `outlined` (V,), its voxels get an outline and `through` gets a ring.
        """
        box = self.box
        voxel = box.voxels[through]
        sheet = _Sheet(figure, corner[0], corner[1] + _BELOW)
        sheet.text(_GAP, self.height + 0.07, title, weight="bold", size=7.5)
        for plane in self.planes:
            normal = plane.normal
            size = np.array([plane.width, plane.height])
            origin = np.array([plane.left, (self.height - plane.height) / 2])
            columns = box.columns.take(voxel[normal], axis=normal)
            cell = int((voxel[normal] + 0.5) * box.background.shape[normal] / box.columns.shape[normal])
            grey = np.repeat(box.background.take(cell, axis=normal).T[..., None], 3, axis=2)
            sheet.image(grey, (*origin, *size), smooth=box.anatomical)
            shares = 0.5 + np.where(columns < 0, np.nan, values[columns]).T / (2 * limit)
            sheet.image(SIGNED(shares, bytes=True), (*origin, *size))
            if outlined is not None:
                step = size / columns.shape
                edges = origin + step * _outline((columns >= 0) & outlined[columns])
                sheet.add(LineCollection(list(edges), colors=INK, linewidths=0.35))
                x, y = origin + step * (np.delete(voxel, normal) + 0.5)
                sheet.add(Circle((x, y), 0.045, fill=False, edgecolor="black", linewidth=0.8))
            if not self.is_line:
                where = f"{'xyz'[normal]} = {round(box.world(through)[normal])}".replace("-", "−")
                first, last = "PA" if normal == 0 else "LR"
                for text, share, align in ((first, 0, "left"), (where, 0.5, "center"), (last, 1, "right")):
                    sheet.text(plane.left + share * plane.width, -0.13, text, ha=align)

    def colour_bar(self, figure: Figure, left: float, bottom: float, limit: float, unit: str) -> None:
        sheet = _Sheet(figure, left, bottom + _BELOW)
        sheet.image(SIGNED(np.arange(256), bytes=True)[:, None], (0, 0, 0.07, self.height))
        for share, align in ((0, "bottom"), (0.5, "center"), (1, "top")):
            sheet.text(0.1, share * self.height, number((2 * share - 1) * limit), va=align)
        sheet.text(0, -0.13, unit, style="italic")


def _limit(values: NDArray) -> float:
    return float(np.abs(values).max()) or 1.0


def _hidden(layer: Layer, network: int) -> NDArray:
    return np.where(layer.shown(network)[1], layer.values[network], np.nan)


def network_peak(population: Layer, network: int) -> int:
    return int(np.argmax(population.values[network]))


def networks_figure(slicer: Slicer, layers: Sequence[Layer], network: int, through: int) -> Figure:
    """One network in each of `layers`, side by side, in the same planes and on one colour scale."""
    across = min(len(layers), max(2, int(7.6 / slicer.width)))
    rows = -(-len(layers) // across)
    figure = slicer.figure(across * slicer.width + _BAR, rows)
    limit = max(_limit(layer.values[network]) for layer in layers)
    for index, layer in enumerate(layers):
        corner = index % across * slicer.width, (rows - 1 - index // across) * figure.get_figheight() / rows
        title = f"Network {network + 1}" + (f": {layer.name}" if layer.name else "")
        slicer.draw(
            figure, corner, _hidden(layer, network), limit, through, shortened(title, int(slicer.width * 15))
        )
    slicer.colour_bar(figure, across * slicer.width, 0, limit, layers[0].unit)
    return figure


def effect_figure(slicer: Slicer, effect: Effect, population: Layer, network: int) -> tuple[Figure, Axes]:
    """The significant voxels and the network's outline, and empty axes beside them for the subjects."""
    figure = slicer.figure(slicer.width + _BAR + 2.3, least=1.75)
    height = figure.get_figheight()
    limit = _limit(effect.values[network])
    bottom = height - slicer.height - _BELOW - _ABOVE
    outlined = population.shown(network)[1]
    title = shortened(f"Network {network + 1}: {effect.name}", 60)
    slicer.draw(figure, (0, bottom), _hidden(effect, network), limit, effect.peak(network), title, outlined)
    slicer.colour_bar(figure, slicer.width, bottom, limit, effect.unit)
    width = figure.get_figwidth()  # placed by hand: automatic layout would draw the figure twice
    return figure, figure.add_axes(
        (1 - 1.85 / width, 0.36 / height, 1.75 / width, 1 - (0.36 + _ABOVE) / height)
    )
