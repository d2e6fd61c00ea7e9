"""Figures of maps: slices through a voxel, over the background."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from numpy.typing import NDArray

from hcica_nipype.report.results import Effect, Layer
from hcica_nipype.report.space import Space
from hcica_nipype.report.style import INK, SIGNED, axes_at
from hcica_nipype.report.words import number, shortened

_WIDTH, _HEIGHT, _GAP = 3.5, 1.35, 0.14  # inches: the most that the slices take, and between two of them
_BELOW, _ABOVE, _BAR = 0.2, 0.24, 0.5  # inches: for the coordinates, the title and the colour bar
_SLIVER = 0.25  # a plane with a smaller ratio of its sides is not worth drawing
_ENDS = ("LR", "PA", "IS")


@dataclass(frozen=True)
class _Plane:
    normal: int
    left: float
    width: float
    height: float


def _outline(inside: NDArray) -> NDArray:
    """(n, 2, 2) the edges between the true and the false cells of a 2D array."""
    padded = np.pad(inside, 1)
    upright = np.argwhere(padded[1:, 1:-1] != padded[:-1, 1:-1])[:, None] + np.array([[0, 0], [0, 1]])
    level = np.argwhere(padded[1:-1, 1:] != padded[1:-1, :-1])[:, None] + np.array([[0, 0], [1, 0]])
    return np.concatenate([upright, level])


class Slicer:
    """Draws the sagittal, coronal and axial planes, or those of them that the box has room for."""

    def __init__(self, space: Space) -> None:
        self.space = space
        extent = np.multiply(space.columns.shape, space.voxel_size)
        sides = [np.delete(extent, normal) for normal in range(3)]
        self.is_line = sorted(space.columns.shape)[1] == 1
        normals = [normal for normal in range(3) if sides[normal].min() >= _SLIVER * sides[normal].max()]
        if self.is_line or not normals or min(space.columns.shape) == 1:
            normals = [int(np.argmin(space.columns.shape))]
        room = _WIDTH - _GAP * (len(normals) - 1)
        scale = min(room / sum(sides[n][0] for n in normals), _HEIGHT / max(sides[n][1] for n in normals))
        self.planes, left = [], _GAP
        for normal in normals:
            width, height = np.maximum(sides[normal] * scale, 0.5)
            self.planes.append(_Plane(normal, left, width, height))
            left += width + _GAP
        self.width, self.height = left, max(plane.height for plane in self.planes)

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
        space, voxel = self.space, self.space.voxels[through]
        axes = axes_at(figure, corner[0], corner[1] + _BELOW, self.width, self.height)
        axes.set_axis_off()
        axes.text(_GAP, self.height + 0.07, title, weight="bold", size=7.5)
        for plane in self.planes:
            normal, bottom = plane.normal, (self.height - plane.height) / 2
            box = (plane.left, plane.left + plane.width, bottom, bottom + plane.height)
            columns = space.columns.take(voxel[normal], axis=normal)
            cell = int((voxel[normal] + 0.5) * space.background.shape[normal] / space.columns.shape[normal])
            grey = np.repeat(space.background.take(cell, axis=normal).T[..., None], 3, axis=2)
            colours = SIGNED(0.5 + np.where(columns < 0, np.nan, values[columns]).T / (2 * limit), bytes=True)
            for image, kind in ((grey, "bilinear" if space.anatomical else "nearest"), (colours, "nearest")):
                axes.imshow(image, extent=box, origin="lower", aspect="auto", interpolation=kind)
            if outlined is not None:
                origin, size = (
                    np.array([plane.left, bottom]),
                    np.divide([plane.width, plane.height], columns.shape),
                )
                edges = origin + size * _outline((columns >= 0) & outlined[columns])
                axes.add_collection(LineCollection(list(edges), colors=INK, linewidths=0.35, clip_on=False))
                ring = origin + size * (np.delete(voxel, normal) + 0.5)
                axes.plot(*ring, "o", markersize=6, mfc="none", mec="black", mew=0.8, clip_on=False)
            if not self.is_line:
                where = f"{'xyz'[normal]} = {round(space.world(through)[normal])}".replace("-", "−")
                ends = _ENDS[normal == 0]
                for text, share, align in (
                    (ends[0], 0, "left"),
                    (where, 0.5, "center"),
                    (ends[1], 1, "right"),
                ):
                    axes.text(plane.left + share * plane.width, -0.13, text, ha=align, size=6.5)
        axes.set(xlim=(0, self.width), ylim=(0, self.height))

    def colour_bar(self, figure: Figure, left: float, bottom: float, limit: float, unit: str) -> None:
        axes = axes_at(figure, left, bottom + _BELOW, 0.07, self.height)
        axes.set_axis_off()
        axes.imshow(
            SIGNED(np.linspace(0, 1, 128))[:, None], extent=(0, 1, -1, 1), origin="lower", aspect="auto"
        )
        for height, align in ((-1, "bottom"), (0, "center"), (1, "top")):
            axes.text(1.5, height, number(height * limit), va=align, size=6.5)
        axes.text(0, -1 - 0.26 / self.height, unit, size=6.5, style="italic")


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
    height, limit = figure.get_figheight(), _limit(effect.values[network])
    bottom = height - slicer.height - _BELOW - _ABOVE
    outlined, title = population.shown(network)[1], shortened(f"Network {network + 1}: {effect.name}", 60)
    slicer.draw(figure, (0, bottom), _hidden(effect, network), limit, effect.peak(network), title, outlined)
    slicer.colour_bar(figure, slicer.width, bottom, limit, effect.unit)
    return figure, axes_at(figure, slicer.width + _BAR + 0.45, 0.36, 1.75, height - 0.36 - _ABOVE)
