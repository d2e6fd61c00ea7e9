"""Define how volumes, surfaces and parcels are laid out as pictures for the report.

Each pixel of a picture holds the index of the voxel, vertex or parcel that it shows. The layout is therefore
computed once, and can be coloured with any map.
"""

from dataclasses import dataclass
from typing import Any, Protocol

from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class Panel:
    """A panel is one picture of the brain: a slice of a volume, or a view of a surface.

    The first axis of its arrays runs from left to right, and the second from bottom to top.
    """

    columns: NDArray
    """The index of the voxel, vertex or parcel that each pixel shows, or -1 where it shows none."""
    background: NDArray
    """The grey background image (uint8). It covers the same area as `columns`, but may have smaller pixels."""
    size: tuple[float, float]
    """The width and the height of the picture, in mm."""
    caption: str
    ends: str
    """Two letters that label the picture's left and right edges, such as "LR", or an empty string."""
    mark: tuple[float, float] | None = None
    """The position of the marked voxel or vertex, as fractions of the picture's width and height."""
    is_smooth: bool = False
    """True if the background is an anatomical image, which should be drawn with interpolation."""
    light: NDArray | None = None
    """The shading of a surface: a factor from 0 to 1 by which each pixel's colour is multiplied."""


class Scene(Protocol):
    """A scene provides the slices or surface views on which the report draws a study's maps."""

    @property
    def note(self) -> str:
        """Return the sentences that explain the pictures to a reader of the report."""

    @property
    def anatomical(self) -> bool:
        """Tell whether the background is nilearn's MNI template, which the report must then credit."""

    def panels(self, values: NDArray, through: int) -> list[list[Panel]]:
        """Return rows of pictures for the map `values`, chosen to show the voxel or vertex with the index `through`.

        The pictures have the same sizes for every map.
        """

    def viewer(self) -> dict[str, Any]:
        """Return the arrays for the report's interactive viewer, under the keys ``columns`` and ``background``.

        ``columns`` holds the index of the voxel, vertex or parcel at each position. For volumes the arrays are 3D,
        and there is an ``affine`` too. For surfaces they are one 2D image with all views side by side.
        """
