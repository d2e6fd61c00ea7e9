"""Draw small pictures of one network in many people, without Matplotlib, which would take seconds for each person."""

import io

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from hcica_nipype.report.saving import data_uri
from hcica_nipype.report.style import SIGNED
from hcica_nipype.spaces.scene import Scene

_WIDTH = 330  # pixels
_GAP = 6
_TALLEST = 110
_BAND_HEIGHT = 40  # of the picture of data that cannot be shown on a brain
_COLOURS = SIGNED(np.linspace(0, 1, 256), bytes=True)[:, :3].astype(np.float32)


def _resized(picture: NDArray, width: int, height: int) -> NDArray:
    """Resample a panel's array to an image (height, width) whose top row is first, by the nearest pixels."""
    x = (np.arange(width) + 0.5) * picture.shape[0] / width
    y = (np.arange(height) + 0.5) * picture.shape[1] / height
    return picture[np.ix_(x.astype(int), y.astype(int)[::-1])].T


class Strip:
    """A strip is one network's slices or views, side by side. It is laid out once, and then coloured with any map.

    Without a `scene`, it is a band with a stripe for each column, in the input's order.
    """

    def __init__(self, scene: Scene | None, values: NDArray) -> None:
        if scene is None:
            stripes = np.array_split(np.arange(len(values)), min(len(values), _WIDTH))
            highest = np.array([stripe[np.argmax(values[stripe])] for stripe in stripes])
            self._columns = np.tile(highest[np.arange(_WIDTH) * len(highest) // _WIDTH], (_BAND_HEIGHT, 1))
            self._grey = np.full(self._columns.shape, 225, np.uint8)
            self._light = np.ones(self._columns.shape, np.float32)
            self.caption = "in the order of the input"
            return
        panels = [panel for row in scene.panels(values, int(np.argmax(values))) for panel in row]
        sizes = np.array([panel.size for panel in panels])
        scale = min((_WIDTH - _GAP * len(panels)) / sizes[:, 0].sum(), _TALLEST / sizes[:, 1].max())
        sizes = np.maximum(sizes * scale, 1).astype(int)
        self._columns = np.full((sizes[:, 1].max(), _WIDTH), -1)
        self._grey = np.full(self._columns.shape, 255, np.uint8)
        self._light = np.ones(self._columns.shape, np.float32)
        for panel, (width, height), right in zip(panels, sizes, np.cumsum(sizes[:, 0] + _GAP), strict=True):
            top = (len(self._columns) - height) // 2
            area = np.s_[top : top + height, right - width : right]
            self._columns[area] = _resized(panel.columns, width, height)
            self._grey[area] = _resized(panel.background, width, height)
            if panel.light is not None:
                self._light[area] = _resized(panel.light, width, height)
        self.caption = "; ".join(
            f"{panel.caption}{f' ({panel.ends[0]} to {panel.ends[1]})' if panel.ends else ''}"
            for panel in panels
        )

    def picture(self, values: NDArray, opacity: NDArray, limit: float) -> str:
        """Return the map `values` as a URI. Its colours run from -`limit` to `limit`, and fade with the `opacity`."""
        levels = np.clip(128 + 128 * values[self._columns] / (limit or 1), 0, 255).astype(np.uint8)
        alpha = np.where(self._columns < 0, 0, opacity[self._columns]).astype(np.float32)[..., None]
        pixels = alpha * self._light[..., None] * _COLOURS[levels] + (1 - alpha) * self._grey[..., None]
        file = io.BytesIO()
        Image.fromarray(pixels.astype(np.uint8)).save(file, "jpeg", quality=88, subsampling=0)
        return data_uri("jpeg", file.getvalue())


def colour_scale() -> str:
    """Return the strips' colours as a gradient of CSS."""
    stops = (
        f"rgb({', '.join(map(str, _COLOURS[level].astype(int)))}) {level / 2.55:.1f}%"
        for level in (0, 64, 127, 128, 192, 255)
    )
    return f"linear-gradient(to right, {', '.join(stops)})"
