"""Name the networks, and flag those that look like artefacts, from the population maps alone.

Names come from a built-in table of regions, or from the user's template: a set of maps, or an atlas of labels.
"""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.design.words import alphanumeric, comma_list, suggest
from hcica_nipype.errors import InputError
from hcica_nipype.files import nilearn_file
from hcica_nipype.model.population import in_network
from hcica_nipype.results.tables import PlainTable
from hcica_nipype.spaces.kinds import count_maps, template_names
from hcica_nipype.spaces.space import Space, Tissues
from hcica_nipype.stats.correlation import correlations, label_correlations

_KNOWN = {
    "DefaultMode": "default mode",
    "Visual": "visual",
    "SomatomotorDorsal": "sensorimotor",
    "SomatomotorLateral": "lateral sensorimotor",
    "Auditory": "auditory",
    "FrontoParietal": "frontoparietal",
    "DorsalAttention": "dorsal attention",
    "VentralAttention": "ventral attention",
    "CinguloOpercular": "cingulo-opercular",
    "Salience": "salience",
}
"""The larger networks of Seitzman et al. 2020: the label in their table, and the name that is reported."""
_SMALL_NETWORKS = {"ParietoMedial": "precuneus", "MedialTemporalLobe": "medial temporal"}
_STRUCTURES = {5: "basal ganglia", 6: "thalamus", 7: "cerebellum"}
"""The structures that ICA often finds as a whole, by their numbers in the anatomical labels of the same regions."""
_NAMES = [*_KNOWN.values(), *_SMALL_NETWORKS.values(), *_STRUCTURES.values()]

# The standard deviation, in mm, of the Gaussian with which a map is averaged around each reference region.
_REGION_WIDTH = 6.0
# A network gets a built-in name if it correlates at least this much with it, and this much more than with any other
# large network. If two are that close, it gets both names.
LEAST_MATCH = 0.3
LEAST_LEAD = 0.1
LEAST_TEMPLATE_MATCH = 0.25
MAX_TEMPLATE_VOLUMES = 2000
# A network is flagged as an artefact if more than these fractions of it lie outside grey matter, or within EDGE mm of
# the brain's surface. Cortex lies at that surface too, so a map that matches a known network there is not flagged.
MOST_OUTSIDE_GREY = 0.7
EDGE = 6.0
MOST_AT_EDGE = 0.5


@dataclass(frozen=True)
class Network:
    """This class holds a network's name, its best match among known networks, and whether it looks like an artefact."""

    name: str | None = None
    best_match: str | None = None
    match_r: float | None = None
    outside_grey: float | None = None
    """The fraction of the network outside grey matter, with each voxel weighted by its squared map value."""
    artefact: str | None = None
    """If the network looks like an artefact, where it mostly lies, such as "at the brain's edge". Otherwise None."""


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


def template_table(path: str | Path, maps: NDArray, space: Space) -> PlainTable:
    """Return the table of each network's best and second best match in a template."""
    part, best = match_template(path, maps, space)
    described_part = "volume, from 1," if part == "volume" else part
    columns = {
        "network": "The network's number, from 1. It is also the number of its volume in the maps.",
        part: f"The template's {described_part} with the highest r.",
        "r": "Pearson's r with the population map, over the mask.",
        "runner_up": f"The {part} with the next highest r.",
        "runner_up_r": "Pearson's r of the runner-up with the population map.",
    }
    rows = []
    for network, matches in enumerate(best, 1):
        first, second, *_ = [*matches, (None, None), (None, None)]
        rows.append([network, *first, *second])
    description = "Each network's best match in the template."
    return PlainTable.described(columns, rows, Description=description, Template=Path(path).name)


def _known_matches(maps: NDArray, space: Space) -> NDArray:
    """Correlate each map with each of Seitzman et al.'s networks and structures, and return the r (maps, names).

    The correlation is taken over those of their 300 regions that lie in the mask.
    """
    table = np.loadtxt(nilearn_file("seitzman_2018_ROIs_300inVol_MNI_allInfo.txt"), str, skiprows=1)
    structures = np.loadtxt(nilearn_file("seitzman_2018_ROIs_anatomicalLabels.txt"), int, skiprows=1)
    members = [table[:, 5] == label for label in (*_KNOWN, *_SMALL_NETWORKS)]
    members += [structures == number for number in _STRUCTURES]
    values = {}
    axes = np.ascontiguousarray(space.positions.T)
    for region, centre in enumerate(table[:, :3].astype(float)):
        # Most voxels are ruled out by their height alone.
        level = np.flatnonzero(np.abs(axes[2] - centre[2]) < 2 * _REGION_WIDTH)
        squares = np.square(axes.take(level, axis=1) - centre[:, None]).sum(axis=0) / _REGION_WIDTH**2
        if (is_near := squares < 4).any():
            weights = np.exp(-squares[is_near] / 2)
            values[region] = np.average(maps[:, level[is_near]], axis=1, weights=weights)
    if not values:
        return np.zeros((len(maps), len(_NAMES)))
    in_the_mask = np.array(members, float)[:, list(values)]
    return np.nan_to_num(correlations(np.transpose(list(values.values())), in_the_mask))


def _name_from(matches: NDArray) -> str | None:
    """Return the name that the `matches` give a network: the best, the best two if they are close, or none."""
    best = int(np.argmax(matches))
    rival = max((index for index in range(len(_KNOWN)) if index != best), key=matches.__getitem__)
    if matches[best] >= max(LEAST_MATCH, matches[rival] + LEAST_LEAD):
        return _NAMES[best]
    return f"{_NAMES[best]} and {_NAMES[rival]}" if matches[rival] >= LEAST_MATCH else None


def _describe_network(population: NDArray, matches: NDArray, tissues: Tissues) -> Network:
    """Describe one network from its population map: flag it as an artefact, or name it after its best matches."""
    weights = np.square(population - np.median(population)) * in_network(population) + 1e-30
    grey = float(np.average(tissues.grey, weights=weights))
    at_edge = np.average(tissues.depth < EDGE, weights=weights)
    network = Network(
        best_match=_NAMES[np.argmax(matches)], match_r=float(matches.max()), outside_grey=1 - grey
    )
    is_outside_grey = 1 - grey > MOST_OUTSIDE_GREY
    if at_edge > MOST_AT_EDGE and (is_outside_grey or matches.max() < LEAST_MATCH):
        return replace(network, artefact="at the brain's edge")
    if is_outside_grey:
        return replace(network, artefact="in white matter or ventricles")
    return replace(network, name=_name_from(matches))


def describe_networks(
    maps: NDArray,
    space: Space | None,
    space_name: str | None = None,
    template: str | Path | None = None,
    given: Sequence[str] | None = None,
) -> list[Network]:
    """Return a name and an artefact flag for each of the population `maps` (networks, voxels).

    Names that the user has `given` take priority, then those of a `template`, and then the built-in ones. A network
    that the user has named is never flagged as an artefact.
    """
    networks = [Network()] * len(maps)
    if space and (tissues := space.tissues(space_name)):
        networks = [
            _describe_network(*pair, tissues) for pair in zip(maps, _known_matches(maps, space), strict=True)
        ]
    if space and template and (names := template_names(template)):
        for index, matches in enumerate(match_template(template, maps, space)[1]):
            for part, r in matches[:1]:
                name = names.get(part) if r >= LEAST_TEMPLATE_MATCH else None
                networks[index] = replace(networks[index], name=name, best_match=names.get(part), match_r=r)
    for index, name in enumerate(given or []):
        if name:
            networks[index] = replace(networks[index], name=name, artefact=None)
    return networks


def tested_networks(networks: Sequence[Network], chosen: Sequence[str | int]) -> list[int]:
    """Return the indices of the networks to test: those `chosen` by name or number, or all but likely artefacts."""
    if not chosen:
        return [index for index, network in enumerate(networks) if not network.artefact]
    keys = [alphanumeric(network.name or "").lower() or network.name for network in networks]
    tested: set[int] = set()
    for word in (str(choice).strip() for choice in chosen):
        if number := re.fullmatch(r"(?:network[-_ ]?)?([0-9]{1,9})", word, re.IGNORECASE):
            found = [index for index in range(len(networks)) if index + 1 == int(number[1])]
        else:
            key = alphanumeric(word).lower() or word
            found = [index for index, network_key in enumerate(keys) if key in (network_key, "all")]
        if not found:
            names = list(dict.fromkeys(network.name for network in networks if network.name))
            all_names = f"The names are: {comma_list(names) or 'none'}."
            hint = suggest(word, names) if names and not number else all_names
            raise InputError(
                f"--test-networks {word}: there is no such network. Give a number from 1 to {len(networks)}, a "
                f"name, or all. {hint}"
            )
        tested.update(found)
    return sorted(tested)


def network_names(count: int) -> list[str]:
    """Return the column names of `count` networks: network_01, network_02, and so on."""
    return [f"network_{index + 1:0{max(2, len(str(count)))}}" for index in range(count)]


def pair_names(count: int) -> list[str]:
    """Return the column names of all pairs of `count` networks: network_01_02, network_01_03, and so on."""
    return [
        f"{first}_{second.removeprefix('network_')}"
        for first, second in itertools.combinations(network_names(count), 2)
    ]
