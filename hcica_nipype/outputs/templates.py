"""Compare the networks with a template, which is either a set of maps or an atlas of labels."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.errors import InputError
from hcica_nipype.spaces.kinds import count_maps
from hcica_nipype.spaces.space import Space
from hcica_nipype.stats.correlation import correlations, label_correlations

MAX_TEMPLATE_VOLUMES = 2000


def check_template(path: str | Path) -> None:
    """Refuse a template whose header shows that it cannot be used."""
    if (count := count_maps(path)) > MAX_TEMPLATE_VOLUMES:
        raise InputError(
            f"{path}: has {count:,} volumes, over a template's limit of {MAX_TEMPLATE_VOLUMES:,}. Give fewer "
            "maps, or a 3D atlas of labels."
        )


def match_template(
    path: str | Path, maps: NDArray, space: Space
) -> tuple[str, list[list[tuple[int, float]]]]:
    """Find the two template maps or atlas labels that correlate best with each of `maps` (networks, voxels).

    Return "volume" or "label", for the kind of template, and each network's matches as (number, r), the best first.
    """
    check_template(path)
    labels = space.read_labels(path)
    if labels is None:
        r = correlations(maps, space.read_maps(path))
        numbers = np.arange(1, r.shape[1] + 1)
    else:
        numbers, r = label_correlations(maps, labels)
        r[:, numbers == 0] = np.nan
    if np.isnan(r).all():
        raise InputError(f"{path}: is empty or constant within the mask. Give a template in the runs' space.")
    best = []
    for row in r:
        parts = np.argsort(-row, kind="stable")[:2]  # NaN sorts last
        best.append([(int(numbers[part]), float(row[part])) for part in parts if not np.isnan(row[part])])
    return "volume" if labels is None else "label", best
