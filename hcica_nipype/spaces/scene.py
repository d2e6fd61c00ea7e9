"""How a space is pictured. A picture holds a column's number in each pixel, so that any map can colour it."""

from dataclasses import dataclass
from typing import Any, Protocol

from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class Panel:
    """A slice or a view. Its arrays run to the right along their first axis, and upwards along their second."""

    columns: NDArray
    """-1 where there is none."""
    background: NDArray
    """uint8 grey, of the same extent. Its pixels may be finer."""
    size: tuple[float, float]
    """Width and height in mm."""
    caption: str
    ends: str
    """A letter for the left and one for the right, such as "LR"; or none."""
    mark: tuple[float, float] | None = None
    """Where the chosen column is, in shares of the width and the height."""
    is_smooth: bool = False
    """Whether the background is a picture, to be interpolated."""
    light: NDArray | None = None
    """From 0 to 1: what the colour of each pixel of `columns` is multiplied by."""


class Scene(Protocol):
    @property
    def note(self) -> str:
        """Sentences that tell a reader what the panels show."""

    @property
    def anatomical(self) -> bool:
        """Whether the background is nilearn's template, which is then credited."""

    def panels(self, values: NDArray, through: int) -> list[list[Panel]]:
        """Rows of panels that show the map `values` and its column `through`. Their sizes are always the same."""

    def viewer(self) -> dict[str, Any]:
        """``columns`` and ``background``: 3D with an ``affine``, or else one 2D sheet."""
