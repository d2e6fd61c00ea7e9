"""Interpret the head-motion files of FSL, SPM and the HCP, which have no header.

Six columns of numbers do not say which are rotations, or in what unit. Only the file's name can tell.
"""

from collections.abc import Sequence
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.errors import InputError

HEAD_RADIUS = 50
"""Framewise displacement measures rotations on a sphere with this radius in mm, as in fMRIPrep."""
# For each pattern of names: the number of columns, the columns of the three translations (mm) and of the three
# rotations, and the rotations' unit in radians. The HCP's last six columns are the differences of its first six.
_LAYOUTS = {
    "*.par": (6, [3, 4, 5], [0, 1, 2], 1.0),
    "rp_*.txt": (6, [0, 1, 2], [3, 4, 5], 1.0),
    "*movement_regressors*.txt": (12, [0, 1, 2], [3, 4, 5], np.pi / 180),
}
# A head's rotations move its surface about as far as its translations do. Degrees that are read as radians move it
# 57 times too far.
_MOST_ROTATION_RATIO = 15


def read_motion(path: Path, rows: Sequence[Sequence[float]]) -> tuple[NDArray, list[str]]:
    """Convert the rows of a motion file without a header to fMRIPrep's order and units, and return any notices too.

    The array has seven columns: three translations in mm, three rotations in radians, and the framewise displacement
    in mm. A file of unknown kind is refused.
    """
    layouts = (layout for pattern, layout in _LAYOUTS.items() if fnmatchcase(path.name.lower(), pattern))
    width, moves, turns, radians = next(layouts, (0, [], [], 0))
    if any(len(row) != width for row in rows):
        raise InputError(
            f"{path}: has no header, and is not FSL's *.par or SPM's rp_*.txt with 6 numbers in each row, or the "
            "HCP's Movement_Regressors.txt with 12. Name the columns in the first row as fMRIPrep does."
        )
    values = np.array(rows)
    motion = np.column_stack([values[:, moves], radians * values[:, turns]])
    steps = np.abs(np.diff(motion, axis=0, prepend=motion[:1]))
    moved = steps[:, :3].sum(axis=1)
    turned = HEAD_RADIUS * steps[:, 3:].sum(axis=1)
    notice = (
        f"{path}: its rotations are far larger than its translations, so its columns may not be what its name "
        "suggests, and the framewise displacement may be wrong. If so, give it fMRIPrep's header and units."
    )
    is_doubtful = turned.sum() > _MOST_ROTATION_RATIO * moved.sum()
    return np.column_stack([motion, moved + turned]), [notice] if is_doubtful else []
