"""Read and check the networks that a user supplies in place of the group ICA: maps, an atlas, or an earlier fit."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.errors import InputError
from hcica_nipype.files import brief_list
from hcica_nipype.outputs.stored_fit import load_analysis
from hcica_nipype.results.fitted import Analysis
from hcica_nipype.results.sample import Sample
from hcica_nipype.settings import MAX_NETWORKS, Fitting
from hcica_nipype.spaces.kinds import (
    atlas_labels,
    count_maps,
    lists_columns,
    shares_inside,
    template_names,
    wall_labels,
)
from hcica_nipype.spaces.space import Space

# If the maps' correlation matrix has a smaller eigenvalue, one map is a combination of the others.
_LEAST_EIGENVALUE = 1e-4
# A network gets a notice if less than this fraction of it lies inside the mask.
_LEAST_INSIDE = 1 / 3


def _is_fit(path: str | Path) -> bool:
    return str(path).lower().endswith(".npz")


def _network_labels(path: str | Path, space: Space | None) -> NDArray | None:
    """Return the labels of an atlas that are networks, or None if the file holds maps.

    The medial wall is not a network. A CIFTI or GIFTI atlas may also cover structures that the runs' `space` lacks.
    """
    if (labels := atlas_labels(path)) is None:
        return None
    if space and lists_columns(path):
        labels = np.intersect1d(labels, np.asarray(space.read_labels(path)))
    labels = np.setdiff1d(labels, wall_labels(path))
    if not len(labels):
        raise InputError(f"{path}: has no network within the mask. Give networks in the runs' space.")
    return labels


def check_refits(has_given_networks: bool) -> None:
    """Refuse to refit networks that the user gave."""
    if has_given_networks:
        raise InputError(
            "The robustness refits try other numbers of networks and another seed, but --networks fixes the networks. "
            "Leave out one or the other. The checks that need no refit are always made."
        )


def with_given_networks(fitting: Fitting, space: Space | None = None) -> Fitting:
    """Return the fit's settings adjusted to the user's networks, or unchanged if the user gave none.

    The number of components becomes the number of those networks. The stability refits are turned off, because there
    are no other initial maps to try.
    """
    if not (path := fitting.networks):
        return fitting
    if _is_fit(path):
        count = len(load_analysis(path).fit.population)
    elif (labels := _network_labels(path, space)) is None:
        count = count_maps(path)
    else:
        # Some labels may turn out to lie outside the mask, so a smaller number is checked when that is known.
        count = min(fitting._order, len(labels)) if lists_columns(path) and fitting._order else len(labels)
    if count > MAX_NETWORKS:
        raise InputError(f"{path}: has {count:,} networks, over the limit of {MAX_NETWORKS}. Give fewer.")
    if fitting._order not in (None, count):
        raise InputError(
            f"{path}: has {count} networks, but n_components is {fitting._order}. Leave n_components out."
        )
    return replace(fitting, n_components=count, stability=False)


def coverage_notices(path: str | Path | None, space: Space | None) -> list[str]:
    """Return notices about the user's networks that are left out, or that lie mostly outside the mask."""
    if not path or not space:
        return []
    notices = []
    if _is_fit(path):
        earlier = load_analysis(path)
        if not earlier.sample.space:
            return []
        with _as_file(path, earlier) as written:
            fractions = shares_inside(written, space)
    else:
        fractions = shares_inside(path, space)
        if (labels := atlas_labels(path)) is not None:
            are_used = np.isin(labels, np.asarray(_network_labels(path, space)))
            fractions = fractions[are_used]
            names = template_names(path)
            if unused := [names.get(label, f"label {label}") for label in labels[~are_used].tolist()]:
                notices.append(
                    f"{path}: left out, as the medial wall or as lying outside the mask: {brief_list(unused)}. The "
                    "other labels are numbered as networks in their order."
                )
    outside = [
        f"{fraction:.0%} of network {number}"
        for number, fraction in enumerate(fractions, 1)
        if fraction < _LEAST_INSIDE
    ]
    if outside:
        notices.append(
            f"{path}: the mask holds only {brief_list(outside)}. The results for such a network may describe noise "
            "or another network. Give a copy of the file without it, or a mask that covers it."
        )
    return notices


@contextmanager
def _as_file(path: str | Path, earlier: Analysis) -> Iterator[Path]:
    """Write an earlier fit's population maps to a temporary file, so that they can be read like any given maps."""
    with tempfile.TemporaryDirectory() as folder:
        written = earlier.sample.known_space.write_maps(Path(folder, "maps"), earlier.fit.population)[0]
        try:
            yield written
        except InputError as error:
            raise InputError(str(error).replace(str(written), str(path))) from None


def check_fits_space(path: str | Path, space: Space) -> None:
    """Raise an `InputError` if a file of maps or labels has a different format or mesh density from the runs."""
    if not _is_fit(path):
        space.check_maps(path)


def _from_fit(path: str | Path, earlier: Analysis, sample: Sample) -> NDArray:
    """Return an earlier fit's population maps (networks, voxels), on the voxels of the present study."""
    maps = earlier.fit.population
    if earlier.sample.space and sample.space:
        with _as_file(path, earlier) as written:
            return sample.space.read_maps(written)
    if earlier.sample.space or sample.space or len(earlier.sample.kept_columns) != len(sample.kept_columns):
        raise InputError(
            f"{path}: its voxels cannot be matched with these. Give both fits a mask, or the same columns."
        )
    whole = np.zeros((len(maps), len(sample.kept_columns)))
    whole[:, earlier.sample.kept_columns] = maps
    return whole[:, sample.kept_columns]


def _read(path: str | Path, sample: Sample) -> tuple[NDArray, list[str]]:
    """Read the user's networks as maps (networks, voxels), with their names.

    Each label of an atlas gives a binary map.
    """
    if _is_fit(path):
        earlier = load_analysis(path)
        return _from_fit(path, earlier, sample), [network.name or "" for network in earlier.networks]
    if sample.space is None:
        raise InputError(
            f"{path}: an image cannot be matched with arrays that have no mask. Give their mask."
        )
    names = template_names(path)
    if (labels := _network_labels(path, sample.space)) is not None:
        binary_maps = labels[:, None] == sample.space.read_labels(path)
        return binary_maps, [names.get(label, "") for label in labels.tolist()]
    maps = sample.space.read_maps(path)
    return maps, [names.get(number, "") for number in range(1, len(maps) + 1)]


def read_networks(path: str | Path, sample: Sample, count: int | None = None) -> tuple[NDArray, list[str]]:
    """Read and check the user's networks. Return their maps (networks, voxels), and their names, which may be empty.

    The maps are centred and scaled to variance 1, and keep their signs. `count` is the
    number of networks for which the subjects' data were reduced, and the file must have that many.
    """
    maps, names = _read(path, sample)
    if count not in (None, len(maps)):
        raise InputError(
            f"{path}: has {len(maps)} networks where all runs have data, not {count}. Give --n-components {len(maps)}."
        )
    is_partition = len(maps) > 1 and np.isin(maps, (0, 1)).all() and (maps.sum(axis=0) == 1).all()
    maps = maps - maps.mean(axis=1, keepdims=True, dtype=np.float64)
    if flat := [index + 1 for index in np.flatnonzero(np.ptp(maps, axis=1) == 0)]:
        raise InputError(
            f"{path}: network {brief_list(flat)} is empty or constant within the mask. Give networks in the runs' "
            "space, without those that lie outside the mask."
        )
    if is_partition:
        raise InputError(
            f"{path}: its networks cover all of the mask, so any one of them is determined by the others, and "
            "the fit cannot separate them. In a copy of the file, set a network that you will not test to 0 (or leave "
            "its map out). Or give the file as --template, to name the networks of a group ICA."
        )
    maps /= maps.std(axis=1, keepdims=True)
    if np.linalg.eigvalsh(maps @ maps.T / maps.shape[1])[0] < _LEAST_EIGENVALUE:
        raise InputError(
            f"{path}: within the mask, one network is a mix of the others. Give a copy of the file without it."
        )
    return maps, names
