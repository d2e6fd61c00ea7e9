"""Name the networks, and flag those that look like artefacts. Only the population maps are seen."""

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
from hcica_nipype.outputs.templates import match_template
from hcica_nipype.spaces.kinds import template_names
from hcica_nipype.spaces.space import Space, Tissues
from hcica_nipype.stats.correlation import correlations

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
"""The larger networks of Seitzman et al. 2020."""

_REGION_WIDTH = 6.0  # mm: the deviation of the Gaussian within which a map is read at a region
LEAST_MATCH = 0.3
LEAST_LEAD = 0.1  # over the next best name
LEAST_TEMPLATE_MATCH = 0.25
MOST_OUTSIDE_GREY = 0.7
EDGE = 6.0  # mm
MOST_AT_EDGE = 0.5


@dataclass(frozen=True)
class Network:
    name: str | None = None
    best_match: str | None = None
    match_r: float | None = None
    outside_grey: float | None = None
    """The share of its squared height that is not in grey matter."""
    artefact: str | None = None
    """Where it mostly lies, if it looks like one."""


def _known_matches(maps: NDArray, space: Space) -> NDArray:
    """(networks, known) correlations over the labelled regions that lie in the mask."""
    table = np.loadtxt(nilearn_file("seitzman_2018_ROIs_300inVol_MNI_allInfo.txt"), str, skiprows=1)
    values = []
    labels = []
    axes = np.ascontiguousarray(space.positions.T)
    for centre, label in zip(table[:, :3].astype(float), table[:, 5], strict=True):
        squares = np.square(axes - centre[:, None]).sum(axis=0) / _REGION_WIDTH**2
        near = np.flatnonzero(squares < 4)
        if len(near):
            values.append(np.average(maps[:, near], axis=1, weights=np.exp(-squares[near] / 2)))
            labels.append(label)
    if not values:
        return np.zeros((len(maps), len(_KNOWN)))
    members = np.array(labels) == np.array(list(_KNOWN))[:, None]
    return np.nan_to_num(correlations(np.transpose(values), members.astype(float)))


def _in_the_brain(population: NDArray, matches: NDArray, tissues: Tissues) -> Network:
    say = np.square(population - np.median(population)) * in_network(population) + 1e-30
    grey = float(np.average(tissues.grey, weights=say))
    at_edge = np.average(tissues.depth < EDGE, weights=say)
    second, best = np.argsort(matches)[-2:]
    match = list(_KNOWN.values())[best]
    network = Network(best_match=match, match_r=float(matches[best]), outside_grey=1 - grey)
    if at_edge > MOST_AT_EDGE:
        return replace(network, artefact="at the brain's edge")
    if 1 - grey > MOST_OUTSIDE_GREY:
        return replace(network, artefact="in white matter or ventricles")
    is_clear = matches[best] >= max(LEAST_MATCH, matches[second] + LEAST_LEAD)
    return replace(network, name=match if is_clear else None)


def describe_networks(
    maps: NDArray,
    space: Space | None,
    space_name: str | None = None,
    template: str | Path | None = None,
    given: Sequence[str] | None = None,
) -> list[Network]:
    """`given` names come first, then a template's, then the built-in ones. A given name lifts any flag."""
    networks = [Network()] * len(maps)
    if space and (tissues := space.tissues(space_name)):
        networks = [
            _in_the_brain(*pair, tissues) for pair in zip(maps, _known_matches(maps, space), strict=True)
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
    """The indices of the networks that the user has `chosen`; by default, of those that are not flagged."""
    if not chosen:
        return [index for index, network in enumerate(networks) if not network.artefact]
    keys = [alphanumeric(network.name or "").lower() or network.name for network in networks]
    tested: set[int] = set()
    for word in (str(one).strip() for one in chosen):
        if number := re.fullmatch(r"(?:network[-_ ]?)?([0-9]{1,9})", word, re.IGNORECASE):
            found = [index for index in range(len(networks)) if index + 1 == int(number[1])]
        else:
            key = alphanumeric(word).lower() or word
            found = [index for index, own in enumerate(keys) if key in (own, "all")]
        if not found:
            names = list(dict.fromkeys(network.name for network in networks if network.name))
            hint = (
                suggest(word, names)
                if names and not number
                else f"The names are: {comma_list(names) or 'none'}."
            )
            raise InputError(
                f"--test-networks {word}: there is no such network. Give a number from 1 to {len(networks)}, a "
                f"name, or all. {hint}"
            )
        tested.update(found)
    return sorted(tested)
