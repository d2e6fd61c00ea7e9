"""Networks that the user gives: 4D maps, one map, an atlas of labels, or an earlier fit."""

import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.errors import InputError
from hcica_nipype.files import brief_list
from hcica_nipype.model.mixture import skewness
from hcica_nipype.outputs.naming import describe_networks
from hcica_nipype.outputs.stored_fit import Analysis, load_analysis
from hcica_nipype.settings import MAX_NETWORKS, Fitting
from hcica_nipype.spaces.kinds import atlas_labels, count_maps, template_names
from hcica_nipype.spaces.space import Space
from hcica_nipype.study.records import Sample

_LEAST_EIGENVALUE = 1e-4  # of the maps' correlations
_NEGATIVE_SKEW = -0.25  # such a map is upside down


def _is_fit(path: str | Path) -> bool:
    return str(path).lower().endswith(".npz")


def _count(path: str | Path) -> int:
    if _is_fit(path):
        return len(load_analysis(path).fit.population)
    labels = atlas_labels(path)
    return count_maps(path) if labels is None else len(labels)


def with_given_networks(fitting: Fitting) -> Fitting:
    """The settings with the number of the given networks, if there are any. They have no other starts."""
    if not fitting.networks:
        return fitting
    count = _count(fitting.networks)
    if count > MAX_NETWORKS:
        raise InputError(
            f"{fitting.networks}: has {count:,} networks, over the limit of {MAX_NETWORKS}. Give fewer."
        )
    if fitting._order not in (None, count):
        raise InputError(
            f"{fitting.networks}: has {count} networks, but n_components is {fitting._order}. Leave n_components out."
        )
    return replace(fitting, n_components=count, stability=False)


def check_fits_space(path: str | Path, space: Space) -> None:
    """Refuse maps or labels of another kind or density than the runs, before any heavy work."""
    if not _is_fit(path):
        space.check_maps(path)


def _from_fit(path: str | Path, earlier: Analysis, sample: Sample) -> NDArray:
    maps = earlier.fit.population
    if earlier.sample.space and sample.space:
        with tempfile.TemporaryDirectory() as folder:
            written = earlier.sample.space.write_maps(Path(folder, "maps"), maps)[0]
            try:
                return sample.space.read_maps(written)
            except InputError as error:
                raise InputError(str(error).replace(str(written), str(path))) from None
    if earlier.sample.space or sample.space or len(earlier.sample.kept_columns) != len(sample.kept_columns):
        raise InputError(
            f"{path}: its voxels cannot be matched with these. Give both fits a mask, or the same columns."
        )
    whole = np.zeros((len(maps), len(sample.kept_columns)))
    whole[:, earlier.sample.kept_columns] = maps
    return whole[:, sample.kept_columns]


def _read(path: str | Path, sample: Sample) -> tuple[NDArray, list[str]]:
    if _is_fit(path):
        earlier = load_analysis(path)
        networks = describe_networks(earlier.fit.population, earlier.sample.space, given=earlier.given_names)
        return _from_fit(path, earlier, sample), [network.name or "" for network in networks]
    if sample.space is None:
        raise InputError(
            f"{path}: an image cannot be matched with arrays that have no mask. Give their mask."
        )
    names = template_names(path)
    if (labels := atlas_labels(path)) is not None:
        return labels[:, None] == sample.space.read_labels(path), [
            names.get(label, "") for label in labels.tolist()
        ]
    maps = sample.space.read_maps(path)
    return maps, [names.get(number, "") for number in range(1, len(maps) + 1)]


def read_networks(path: str | Path, sample: Sample) -> tuple[NDArray, list[str]]:
    """Maps (networks, voxels), centred, of variance 1 and upright, and their names, which may be empty."""
    maps, names = _read(path, sample)
    is_partition = len(maps) > 1 and np.isin(maps, (0, 1)).all() and (maps.sum(axis=0) == 1).all()
    maps = maps - maps.mean(axis=1, keepdims=True, dtype=np.float64)
    if flat := [index + 1 for index in np.flatnonzero(np.ptp(maps, axis=1) == 0)]:
        raise InputError(
            f"{path}: network {brief_list(flat)} is empty or constant within the mask. Give networks in the runs' "
            "space, without those that lie outside the mask."
        )
    if is_partition:
        raise InputError(
            f"{path}: its networks cover all of the mask, so each is what the others leave, and they cannot be told "
            "apart. In a copy of the file, set a network that you will not test to 0 (or leave its map out). Or give "
            "the file as --template, to name the networks of a group ICA."
        )
    maps /= maps.std(axis=1, keepdims=True)
    maps[skewness(maps) < _NEGATIVE_SKEW] *= -1
    if np.linalg.eigvalsh(maps @ maps.T / maps.shape[1])[0] < _LEAST_EIGENVALUE:
        raise InputError(
            f"{path}: within the mask, one network is a mix of the others. Give a copy of the file without it."
        )
    return maps, names
