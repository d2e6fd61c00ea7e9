"""Render lateral and medial views of each hemisphere, and slices through the subcortex, for the report."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.spaces.grayordinates.axis import LEFT, RIGHT
from hcica_nipype.spaces.grayordinates.mesh import Mesh, Part
from hcica_nipype.spaces.scene import Panel
from hcica_nipype.spaces.volumes.box import Box, find_box
from hcica_nipype.spaces.volumes.grid import Grid
from hcica_nipype.spaces.volumes.mask import Mask

_PIXELS = 340  # along the longer side of a view
_INFLATION = 16.0  # in mm: the standard deviation of the smoothing that inflates a mesh
_MOST_STEPS = 1500  # of that smoothing
_VARIANCE_A_STEP = 0.5  # the variance that one step adds along each axis, in squared vertex spacings
# Grey levels of the background, from 0 (black) to 255 (white).
_GYRUS = 232
_SULCUS = 186
_OUTSIDE = 140  # cortex that was not analysed
_LEAST_LIGHT = 0.6  # the brightness of a surface that is seen edge-on
_MOST_SAMPLES = 60  # points along a triangle's edge when it is drawn
_MIDDLE = (0.5, 0.8, 0.85)  # quantiles of the subcortical voxels' x, y and z at which the thalami lie
_SHEET_SLICES = 8  # axial slices in the interactive viewer
_GAP = 12  # pixels between pictures


def _inflated(mesh: Mesh) -> Mesh:
    """Return an inflated copy of a cortical mesh, made by repeatedly averaging each vertex with its neighbours."""
    links = mesh.adjacency
    counts = links.sum(axis=1)[:, None] + 1
    points = mesh.vertices
    # The smoothing's standard deviation, in vertex spacings. The limit keeps a coarse mesh from shrinking to a point.
    sigma = min(_INFLATION / mesh.spacing, np.sqrt(len(points)) / 15)
    for _ in range(min(round(sigma**2 / _VARIANCE_A_STEP), _MOST_STEPS)):
        points = (links @ points + points) / counts
    return Mesh(points, mesh.triangles)


@dataclass(frozen=True, eq=False)
class _View:
    """Hold one rendered view of a hemisphere, and where each vertex appears in it."""

    panel: Panel
    places: NDArray
    """The positions (vertices, 2) of the vertices in the picture, as fractions of its width and height."""
    hidden_by: NDArray
    """The depth (vertices,) of each vertex behind the visible surface, in mm. It is about 0 for a visible one."""


def _nearest(points: NDArray, triangles: NDArray, shape: tuple[int, ...]) -> tuple[NDArray, NDArray, NDArray]:
    """Rasterise a mesh into an image of the given `shape`, finding the triangle nearest to the viewer in each pixel.

    `points` (vertices, 3) holds each vertex's horizontal and vertical position in pixels, and its distance towards
    the viewer. Return three arrays over the pixels: the triangle's three vertices (-1 where there is none), their
    barycentric weights, and the distance towards the viewer.
    """
    corners = points[triangles]
    longest = np.linalg.norm(corners[..., :2] - np.roll(corners[..., :2], 1, axis=1), axis=2).max(axis=1)
    steps = np.minimum(np.ceil(1.5 * longest), _MOST_SAMPLES).astype(int).clip(1)
    samples = []
    # Cover each triangle with points that are closer together than the pixels, so that no pixel is missed.
    for count in np.unique(steps):
        lattice = [(a, b, count - a - b) for a in range(count + 1) for b in range(count + 1 - a)]
        barycentric = np.array(lattice) / count
        chosen = np.flatnonzero(steps == count)
        positions = (barycentric @ corners[chosen]).reshape(-1, 3)
        samples.append(
            (positions, np.repeat(chosen, len(barycentric)), np.tile(barycentric, (len(chosen), 1)))
        )
    places, owners, weights = map(np.concatenate, zip(*samples, strict=True))
    pixels = np.ravel_multi_index(tuple(places[:, :2].astype(int).T), shape, mode="clip")
    # In each pixel, keep the point that is nearest to the viewer (a z-buffer).
    depth = np.full(np.prod(shape), -np.inf)
    np.maximum.at(depth, pixels, places[:, 2])
    nearest = np.full(len(depth), -1)
    in_front = np.flatnonzero(places[:, 2] == depth[pixels])
    nearest[pixels[in_front]] = in_front
    seen = np.where(nearest[:, None] < 0, -1, triangles[owners[nearest]])
    return seen.reshape(*shape, 3), weights[nearest].reshape(*shape, 3), depth.reshape(shape)


def _view(inflated: Mesh, columns: NDArray, greys: NDArray, eye: int, caption: str) -> _View:
    """Render an inflated hemisphere as seen from the right (`eye` is 1) or from the left (`eye` is -1).

    `columns` gives each vertex's index in a map, or -1, and `greys` its background grey level. A flat mesh is seen
    from above.
    """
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
    # The light comes from the viewer, so the surface is brightest where it faces the viewer.
    facing = np.sum(weights * np.abs(inflated.normals @ axes[2])[corners], axis=2)
    light = _LEAST_LIGHT + (1 - _LEAST_LIGHT) * facing
    vertex = np.take_along_axis(corners, weights.argmax(axis=2)[..., None], axis=2)[..., 0]
    background = np.where(is_seen, light * np.sum(weights * greys[corners], axis=2), 255).astype(np.uint8)
    ends = ""
    if axes[0, 1]:  # a view from the side
        ends = "PA" if eye == 1 else "AP"
    panel = Panel(np.where(is_seen, columns[vertex], -1), background, tuple(size), caption, ends, light=light)
    pixels = np.minimum((points[:, :2] * scale).astype(int), np.subtract(shape, 1))
    return _View(panel, points[:, :2] / size, depth[tuple(pixels.T)] - points[:, 2])


class _Hemisphere:
    """Render and keep the lateral and medial views of one hemisphere, given its analysed `part` and its mesh."""

    def __init__(self, part: Part, mesh: Mesh) -> None:
        self._part = part
        columns = np.full(len(mesh.vertices), -1, np.int32)
        columns[part.indices] = part.columns
        inflated = _inflated(mesh)
        # Gyri lie outside the inflated surface and sulci inside it, which gives the light and dark pattern.
        height = np.sum((mesh.vertices - inflated.vertices) * inflated.normals, axis=1)
        greys = np.interp(height - np.median(height), [-1.5, 1.5], [_SULCUS, _GYRUS])
        greys[columns < 0] = _OUTSIDE
        side = {LEFT: "left", RIGHT: "right"}.get(part.structure.name)
        lateral_eye = 1 if part.structure.name == RIGHT else -1
        captions = (f"{side} lateral", f"{side} medial") if side else ("from the left", "from the right")
        self._views = [
            _view(inflated, columns, greys, eye, caption)
            for eye, caption in zip((lateral_eye, -lateral_eye), captions, strict=True)
        ]

    def panels(self, through: int) -> list[Panel]:
        """Return the hemisphere's two views. If the column `through` is in it, mark that in the view that shows it
        best.
        """
        panels = [view.panel for view in self._views]
        if self._part.span.start <= through < self._part.span.stop:
            vertex = self._part.indices[through - self._part.span.start]
            best = int(np.argmin([view.hidden_by[vertex] for view in self._views]))
            panels[best] = replace(panels[best], mark=tuple(self._views[best].places[vertex]))
        return panels


def _subcortex(parts: Sequence[Part], grid: Grid) -> tuple[Box, NDArray]:
    """Build the bounding box from which slices through the subcortical `parts` are cut.

    Return the box, whose pictures hold indices in a map, and the index in a map of each of its voxels.
    """
    numbers = np.full(grid.shape, -1, np.int32)
    for part in parts:
        numbers[tuple(part.indices.T)] = part.columns
    mask = Mask(numbers >= 0, grid.affine)
    box = find_box(mask, "subcortex")
    columns = numbers.ravel("F")[mask.flat_index]
    return replace(box, columns=np.where(box.columns < 0, -1, columns[box.columns])), columns


def _side_by_side(arrays: Sequence[NDArray], fill: int) -> NDArray:
    """Join 2D arrays along their first axis, padding them with `fill` to one height and leaving gaps between them."""
    height = max(array.shape[1] for array in arrays)
    padded = [
        np.pad(array, ((_GAP, _GAP), (0, height - array.shape[1] + _GAP)), constant_values=fill)
        for array in arrays
    ]
    return np.concatenate(padded)


class GrayScene:
    """Provide the report's pictures of CIFTI or GIFTI data: views of the cortex, and slices through the subcortex.

    `parts` are the analysed brain structures, of which each surface must have a mesh. `grid` is that of the voxels.
    """

    anatomical = False

    def __init__(self, parts: Sequence[Part], grid: Grid) -> None:
        by_name = sorted(parts, key=lambda part: part.structure.name)
        self._hemispheres = [_Hemisphere(part, part.mesh) for part in by_name if part.mesh]
        self._box: Box | None = None
        if subcortical := [part for part in parts if not part.structure.n_vertices]:
            self._box, self._subcortical = _subcortex(subcortical, grid)

    @property
    def note(self) -> str:
        sentences = []
        if self._hemispheres:
            sentences.append(
                "The cortex is inflated, and dark grey where it was not analysed. Positions are in mm on the mesh."
            )
        if self._box:
            sentences.append(
                "Slices go through the strongest subcortical voxel, with the subject's left (L) on the left."
            )
        return " ".join(sentences)

    def _strongest_voxel(self, values: NDArray) -> int:
        """Return the index in the box of the subcortical voxel at which the map `values` is most extreme.

        If the map is zero throughout the subcortex, return a voxel near the thalami.
        """
        assert self._box
        heights = np.nan_to_num(np.abs(values[self._subcortical]))
        if heights.any():
            return int(np.argmax(heights))
        middle = np.quantile(self._box.voxels, _MIDDLE, axis=0).diagonal()
        return int(np.argmin(np.abs(self._box.voxels - middle).sum(axis=1)))

    def panels(self, values: NDArray, through: int) -> list[list[Panel]]:
        """Return two rows of pictures for the map `values`, with a mark at the grayordinate `through`.

        Each hemisphere has a lateral and a medial view, and the subcortex has a coronal and an axial slice.
        """
        groups = [hemisphere.panels(through) for hemisphere in self._hemispheres]
        if self._box:
            is_marked = self._subcortical == through
            column = int(np.argmax(is_marked)) if is_marked.any() else self._strongest_voxel(values)
            slices = [self._box.plane(normal, column) for normal in (1, 2)]
            groups.append(slices if is_marked.any() else [replace(panel, mark=None) for panel in slices])
        return [list(row) for row in zip(*groups, strict=True)]

    def viewer(self) -> dict[str, Any]:
        """Return one image for the interactive viewer, with the cortical views above a row of subcortical slices."""
        views = [panel for side in self._hemispheres for panel in side.panels(-1)]
        rows = [[(view.columns, view.background) for view in views]]
        if self._box:
            by_height = np.argsort(self._box.voxels[:, 2])
            heights = self._box.voxels[by_height, 2]
            levels = np.linspace(heights[0], heights[-1], _SHEET_SLICES + 2)[1:-1]
            slices = [
                self._box.plane(2, by_height[place]).columns for place in np.searchsorted(heights, levels)
            ]
            zoom = max(1, 4 * _PIXELS // (_SHEET_SLICES * len(slices[0])))
            zoomed = [picture.repeat(zoom, axis=0).repeat(zoom, axis=1) for picture in slices]
            rows.insert(
                0, [(picture, np.where(picture < 0, 255, _GYRUS).astype(np.uint8)) for picture in zoomed]
            )

        def sheet(layer: int, fill: int) -> NDArray:
            strips = [_side_by_side([picture[layer] for picture in row], fill).T for row in rows if row]
            return _side_by_side(strips, fill).T

        return {"columns": sheet(0, -1), "background": sheet(1, 255)}
