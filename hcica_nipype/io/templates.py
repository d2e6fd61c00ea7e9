"""Compare networks with a template: maps, a volume each, or an atlas of labels."""

from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine
from numpy.typing import NDArray

from hcica_nipype.errors import InputError
from hcica_nipype.inference.correlation import correlations, label_correlations
from hcica_nipype.io.images import read_maps
from hcica_nipype.io.mask import Mask
from hcica_nipype.io.nifti import open_volumes, read_header

MAX_TEMPLATE_VOLUMES = 2000


def check_template(path: str | Path) -> None:
    """Refuse a template whose header shows that it cannot be used."""
    if (count := read_header(path).n_volumes) > MAX_TEMPLATE_VOLUMES:
        raise InputError(
            f"{path}: has {count:,} volumes, over a template's limit of {MAX_TEMPLATE_VOLUMES:,}. Give fewer "
            "maps, or a 3D atlas of labels."
        )


def _read_labels(path: str | Path, mask: Mask) -> NDArray | None:
    """(V,) the nearest voxel's label, and 0 out of view. None unless the image is one volume of labels."""
    with open_volumes(path) as (header, volumes):
        if header.n_volumes != 1:
            return None
        (volume,) = volumes
    values = np.nan_to_num(header.scaled(volume).astype(np.float64), posinf=0, neginf=0)
    labels = np.rint(values)
    # Scaled integers miss whole numbers by a little; a map of small values must not pass for an empty atlas.
    if labels.min() < 0 or not labels.any() or np.abs(values - labels).max() > 0.01:
        return None
    position = apply_affine(np.linalg.inv(header.grid.affine), mask.world)
    # A point halfway between two voxels goes the same way in space, however the atlas is stored.
    nearest = np.rint(position + 1e-3 * header.grid.orientation[:, 1]).astype(np.intp)
    in_view = ((nearest >= 0) & (nearest < header.grid.shape)).all(axis=1)
    flat = np.ravel_multi_index(tuple(nearest.T), header.grid.shape, mode="clip", order="F")
    return np.where(in_view, labels[flat], 0).astype(np.int64)


def match_template(path: str | Path, maps: NDArray, mask: Mask) -> tuple[str, list[list[tuple[int, float]]]]:
    """What the template's parts are ("volume" or "label"), and each map's best two as (number, r)."""
    check_template(path)
    labels = _read_labels(path, mask)
    if labels is None:
        r = correlations(maps, read_maps(path, mask))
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
