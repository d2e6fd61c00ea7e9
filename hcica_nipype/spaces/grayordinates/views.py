"""Lateral and medial views of each hemisphere, and slices through the subcortex."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from nibabel.affines import apply_affine
from numpy.typing import NDArray

from hcica_nipype.spaces.grayordinates.axis import LEFT, RIGHT, Structure
from hcica_nipype.spaces.grayordinates.mesh import Mesh
from hcica_nipype.spaces.scene import Panel
from hcica_nipype.spaces.volumes.box import Box, find_box
from hcica_nipype.spaces.volumes.grid import Grid
from hcica_nipype.spaces.volumes.mask import Mask

_PIXELS = 340  # along the longer side of a view
_INFLATION = 16.0  # mm: the deviation of the smoothing that opens the folds
_MOST_STEPS = 1500
_VARIANCE_A_STEP = 0.5  # of averaging the neighbours once, along one axis, in the spacing of the vertices
_GYRUS = 232
_SULCUS = 186
_OUTSIDE = 140
_LEAST_LIGHT = 0.6
_MOST_SAMPLES = 60  # along a triangle's side
_MIDDLE = (0.5, 0.8, 0.85)  # quantiles of x, y and z at which the thalami lie
_SHEET_SLICES = 8
_GAP = 12  # pixels


def _inflated(mesh: Mesh) -> Mesh:
    links = mesh.adjacency
    counts = links.sum(axis=1)[:, None] + 1
    points = mesh.vertices
    wanted = min(
        _INFLATION / mesh.spacing, np.sqrt(len(points)) / 15
    )  # a coarse mesh must not shrink to nothing
    for _ in range(min(round(wanted**2 / _VARIANCE_A_STEP), _MOST_STEPS)):
        points = (links @ points + points) / counts
    return Mesh(points, mesh.triangles)


@dataclass(frozen=True, eq=False)
class _View:
    panel: Panel
    places: NDArray
    """(vertices, 2) in shares of the panel."""
    hidden_by: NDArray
    """(vertices,) how far each lies behind what is seen at its place, in mm."""


def _nearest(points: NDArray, triangles: NDArray, shape: tuple[int, ...]) -> tuple[NDArray, NDArray, NDArray]:
    """For each pixel, the corners of the nearest triangle (-1 for none), their weights there, and its depth.

    `points` are across and up in pixels, and then towards the eye. Each triangle is sampled finer than the pixels.
    """
    corners = points[triangles]
    longest = np.linalg.norm(corners[..., :2] - np.roll(corners[..., :2], 1, axis=1), axis=2).max(axis=1)
    steps = np.minimum(np.ceil(1.5 * longest), _MOST_SAMPLES).astype(int).clip(1)
    samples = []
    for count in np.unique(steps):
        mixes = (
            np.array([(a, b, count - a - b) for a in range(count + 1) for b in range(count + 1 - a)]) / count
        )
        own = np.flatnonzero(steps == count)
        samples.append(
            ((mixes @ corners[own]).reshape(-1, 3), np.repeat(own, len(mixes)), np.tile(mixes, (len(own), 1)))
        )
    places, owners, weights = map(np.concatenate, zip(*samples, strict=True))
    pixels = np.ravel_multi_index(tuple(places[:, :2].astype(int).T), shape, mode="clip")
    depth = np.full(np.prod(shape), -np.inf)
    np.maximum.at(depth, pixels, places[:, 2])
    nearest = np.full(len(depth), -1)
    in_front = np.flatnonzero(places[:, 2] == depth[pixels])
    nearest[pixels[in_front]] = in_front
    seen = np.where(nearest[:, None] < 0, -1, triangles[owners[nearest]])
    return seen.reshape(*shape, 3), weights[nearest].reshape(*shape, 3), depth.reshape(shape)


def _view(inflated: Mesh, columns: NDArray, greys: NDArray, eye: int, caption: str) -> _View:
    """From the right, if `eye` is 1, or from the left, if it is -1. A flat mesh is seen from above."""
    axes = np.array([[0, eye, 0], [0, 0, 1], [eye, 0, 0]])
    if np.ptp(inflated.vertices[:, 2]) < 0.01 * np.ptp(inflated.vertices[:, 1]):
        axes = np.diag([eye, 1, eye])
    points = inflated.vertices @ axes.T
    points -= points.min(axis=0)
    size = np.maximum(points.max(axis=0)[:2], 1e-3)
    scale = (_PIXELS - 1) / size.max()
    shape = tuple((size * scale).astype(int) + 1)
    corners, weights, depth = _nearest(points * [scale, scale, 1], inflated.triangles, shape)
    is_seen = corners[..., 0] >= 0
    facing = np.sum(weights * np.abs(inflated.normals @ axes[2])[corners], axis=2)
    light = _LEAST_LIGHT + (1 - _LEAST_LIGHT) * facing
    vertex = np.take_along_axis(corners, weights.argmax(axis=2)[..., None], axis=2)[..., 0]
    background = np.where(is_seen, light * np.sum(weights * greys[corners], axis=2), 255).astype(np.uint8)
    ends = "PA"[::eye] if axes[0, 1] else ""
    panel = Panel(np.where(is_seen, columns[vertex], -1), background, tuple(size), caption, ends, light=light)
    pixels = np.minimum((points[:, :2] * scale).astype(int), np.subtract(shape, 1))
    return _View(panel, points[:, :2] / size, depth[tuple(pixels.T)] - points[:, 2])


class _Hemisphere:
    def __init__(self, structure: Structure, mesh: Mesh, vertices: NDArray, span: slice) -> None:
        self._vertices = vertices
        self._span = span
        columns = np.full(len(mesh.vertices), -1, np.int32)
        columns[vertices] = np.arange(span.start, span.stop)
        inflated = _inflated(mesh)
        height = np.sum((mesh.vertices - inflated.vertices) * inflated.normals, axis=1)
        greys = np.interp(height - np.median(height), [-1.5, 1.5], [_SULCUS, _GYRUS])
        greys[columns < 0] = _OUTSIDE
        side = {LEFT: "left", RIGHT: "right"}.get(structure.name)
        outside = 1 if structure.name == RIGHT else -1
        captions = (f"{side} lateral", f"{side} medial") if side else ("from the left", "from the right")
        self._views = [
            _view(inflated, columns, greys, eye, caption)
            for eye, caption in zip((outside, -outside), captions, strict=True)
        ]

    def panels(self, through: int) -> list[Panel]:
        panels = [view.panel for view in self._views]
        if self._span.start <= through < self._span.stop:
            vertex = self._vertices[through - self._span.start]
            best = int(np.argmin([view.hidden_by[vertex] for view in self._views]))
            panels[best] = replace(panels[best], mark=tuple(self._views[best].places[vertex]))
        return panels


def _subcortex(columns: NDArray, positions: NDArray, grid: Grid) -> tuple[Box, NDArray]:
    """Their box, and for each of its own columns the space's."""
    indices = np.rint(apply_affine(np.linalg.inv(grid.affine), positions)).astype(int)
    numbers = np.full(grid.shape, -1, np.int32)
    numbers[tuple(indices.T)] = columns
    mask = Mask(numbers >= 0, grid.affine)
    return find_box(mask, "subcortex"), numbers.ravel("F")[mask.flat_index]


def _side_by_side(arrays: Sequence[NDArray], fill: int) -> NDArray:
    height = max(array.shape[1] for array in arrays)
    padded = [
        np.pad(one, ((_GAP, _GAP), (0, height - one.shape[1] + _GAP)), constant_values=fill) for one in arrays
    ]
    return np.concatenate(padded)


class GrayScene:
    """`cortex` has each surface's structure, mesh, vertices and columns. `below` are the columns of the voxels."""

    anatomical = False

    def __init__(
        self,
        cortex: Sequence[tuple[Structure, Mesh, NDArray, slice]],
        below: NDArray,
        positions: NDArray,
        grid: Grid,
    ) -> None:
        self._hemispheres = [_Hemisphere(*one) for one in sorted(cortex, key=lambda one: one[0].name)]
        self._box: Box | None = None
        self._below = below
        if len(below):
            self._box, self._below = _subcortex(below, positions, grid)

    @property
    def note(self) -> str:
        cortex = "The cortex is inflated, and dark grey where it was not analysed. Positions are in mm on the mesh. "
        below = "Slices go through the strongest subcortical voxel, with the subject's left (L) on the left."
        return (cortex * bool(self._hemispheres) + below * bool(self._box)).strip()

    def _slice(self, normal: int, column: int) -> Panel:
        assert self._box
        panel = self._box.plane(normal, column)
        return replace(panel, columns=np.where(panel.columns < 0, -1, self._below[panel.columns]))

    def panels(self, values: NDArray, through: int) -> list[list[Panel]]:
        groups = [hemisphere.panels(through) for hemisphere in self._hemispheres]
        if self._box:
            is_peak = self._below == through
            heights = is_peak if is_peak.any() else np.nan_to_num(np.abs(values[self._below]))
            middle = np.quantile(self._box.voxels, _MIDDLE, axis=0).diagonal()
            column = int(
                np.argmax(heights if heights.any() else -np.abs(self._box.voxels - middle).sum(axis=1))
            )
            slices = [self._slice(normal, column) for normal in (1, 2)]
            groups.append(slices if is_peak.any() else [replace(panel, mark=None) for panel in slices])
        return [list(row) for row in zip(*groups, strict=True)]

    def viewer(self) -> dict[str, Any]:
        """The views, above axial slices from the bottom up."""
        rows = [[(one.columns, one.background) for side in self._hemispheres for one in side.panels(-1)]]
        if self._box:
            by_height = np.argsort(self._box.voxels[:, 2])
            heights = self._box.voxels[by_height, 2]
            levels = np.linspace(heights[0], heights[-1], _SHEET_SLICES + 2)[1:-1]
            slices = [self._slice(2, by_height[place]).columns for place in np.searchsorted(heights, levels)]
            zoom = max(1, 4 * _PIXELS // (_SHEET_SLICES * len(slices[0])))
            zoomed = [one.repeat(zoom, axis=0).repeat(zoom, axis=1) for one in slices]
            rows.insert(0, [(one, np.where(one < 0, 255, _GYRUS).astype(np.uint8)) for one in zoomed])

        def sheet(layer: int, fill: int) -> NDArray:
            strips = [_side_by_side([one[layer] for one in row], fill).T for row in rows if row]
            return _side_by_side(strips, fill).T

        return {"columns": sheet(0, -1), "background": sheet(1, 255)}
