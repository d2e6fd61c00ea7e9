"""The findings as sentences that could go into a paper, and as tables."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from hcica_nipype.design.design import Design
from hcica_nipype.files import counted, plural
from hcica_nipype.model.findings.family import Family, Finding
from hcica_nipype.outputs.naming import Network
from hcica_nipype.report.words import listed, number, numbered_networks

_FEWEST_OPPOSITE = 10  # voxels, for a sentence of their own

FINDING_COLUMNS = {
    "contrast": "The name of the contrast or of the F test.",
    "measure": "shape, strength or connectivity.",
    "network": "Counted from 1.",
    "other_network": "The second of a pair. With only two networks, also what a strength is relative to.",
    "effect": "Per unit of the contrast. Shape: the mean over the voxels that were found with the sign of the "
    "strongest, or else that voxel's, as a share of the network's peak; those voxels are selected, so it is an "
    "overestimate. Strength: the log of a ratio. Connectivity: a difference in Fisher's z. n/a for an F test.",
    "p": "Of this test alone. For shape, the Simes test over the network's voxels.",
    "p_adjusted": "For the family-wise error over all rows.",
    "ci_low": "The effect's 95% confidence interval, not adjusted.",
    "ci_high": "Its upper end.",
    "voxels": "Those whose qstudy is below alpha.",
    "detectable": "The effect that would be found four times in five; for shape, in a single voxel of the network.",
    "statement": "The finding in words, if p_adjusted is below alpha.",
}
NETWORK_COLUMNS = {
    "network": "Counted from 1.",
    "name": "n/a unless the best match is clear.",
    "best_match": "Among the template's names, or else the networks of Seitzman et al. 2020.",
    "match_r": "Its correlation.",
    "stability": "The score of stability.tsv.",
    "outside_grey_matter": "The share of the network's squared height that lies outside grey matter.",
    "artefact": "Where it mostly lies, if it looks like an artefact.",
    "tested": "Whether it is in the family of findings.tsv.",
}
RELIABILITY_COLUMNS = {
    "network": "Counted from 1.",
    "map_icc": "The intraclass correlation of a subject's visits, pooled over the network's own voxels.",
    "strength_icc": "That of the network's strength.",
}


def network_label(networks: Sequence[Network], index: int) -> str:
    name = networks[index].name
    return f"network {index + 1}" + (f" ({name})" if name else "")


def _percent(share: float) -> str:
    return f"{number(float(f'{100 * share:.2g}'))}%"


def _size(finding: Finding) -> tuple[str, str]:
    """The size of an effect without its sign, and its interval in the same direction."""
    ends = abs(finding.effect) + np.array([0, -1, 1]) * finding.margin
    if finding.measure == "connectivity":
        size, low, high = (number(float(f"{end:.2g}")) for end in ends)
    else:
        sign = np.sign(finding.effect)
        size, low, high = map(
            _percent, sign * np.expm1(sign * ends) if finding.measure == "strength" else ends
        )
    return size, f"95% CI {low} to {high}"


def _comparison(finding: Finding, design: Design) -> str:
    """How the question reads after "higher" or "lower"."""
    question = finding.question
    if question.name not in design.names:
        return f"for {question.name} ({question.description})"
    (name, which), *others = design.parts[design.names.index(question.name)]
    if others or (isinstance(which, int) and which > 1):
        return f"for {question.name} ({question.description})"
    if isinstance(which, str):
        return f"where {name} is {which} than where it is {design.levels[name][0]}"
    if split := re.fullmatch(r"(within|between)\((.*)\)", name):
        return f"per unit of {split[2]} {split[1]} subjects"
    return f"per unit of {name}"


def statement(finding: Finding, design: Design, networks: Sequence[Network], alpha: float, noun: str) -> str:
    where = network_label(networks, finding.network)
    other = (
        "the other networks"
        if finding.other_network is None
        else network_label(networks, finding.other_network)
    )
    if finding.measure == "connectivity":
        subject = f"The connectivity of {where} with {other}"
    else:
        subject = f"The {finding.measure} of {where}"
    p = f"adjusted p = {finding.p_adjusted:.2g}"
    if finding.question.weights is None:
        extent = f" in {counted(finding.voxels, noun)}" if finding.voxels else ""
        return f"{subject} differs with {finding.question.description.removeprefix('any effect of ')}{extent} ({p})."
    size, interval = _size(finding)
    way = "higher" if finding.effect > 0 else "lower"
    comparison = _comparison(finding, design)
    if finding.measure == "strength":
        return f"{subject} is {size} {way} {comparison}, relative to {other} ({interval}; {p})."
    if finding.measure == "connectivity":
        return f"{subject} is {way} by {size} in Fisher's z {comparison} ({interval}; {p})."
    rest = (finding.voxels or 0) - finding.voxels_this_way
    # A share alpha of a finding's voxels may be false.
    beyond_chance = rest >= max(_FEWEST_OPPOSITE, 2 * alpha * (finding.voxels or 0))
    return (
        f"{subject} differs: its map is {way} {comparison} in {counted(finding.voxels_this_way, noun)}, by {size} "
        f"of the network's peak ({interval}, in these selected {plural(noun)}; {p})."
        + (f" It goes the other way in {counted(rest, noun)}." if beyond_chance else "")
    )


def _detectable(family: Family, noun: str) -> Iterator[str]:
    questions = {finding.question.name: finding.question for finding in family.findings}
    for question in (questions[name] for name in family.q if questions[name].weights is not None):
        sizes = []
        for measure in ("shape", "strength", "connectivity"):
            own = [one for one in family.findings if one.question is question and one.measure == measure]
            if not own:
                continue
            size = float(np.median([one.detectable for one in own]))
            if measure == "shape":
                sizes.append(f"{_percent(size)} of a network's peak in a single {noun}")
            elif measure == "strength":
                sizes.append(f"{_percent(np.expm1(min(size, 10)))} in its strength")
            else:
                sizes.append(f"{size:.2g} in Fisher's z of a connection")
        yield f"For {question.name} ({question.description}), it had 80% power to find {listed(sizes)}."


def summary(
    family: Family, design: Design, networks: Sequence[Network], alpha: float, noun: str
) -> list[str]:
    """A first sentence on the whole family; then each finding, or else what the study could have found."""
    if not family.q:
        return []
    if not family.findings:
        return ["All networks look like artefacts, so none was tested. Choose some with --test-networks."]
    found = [finding for finding in family.findings if finding.p_adjusted < alpha]
    tests = f"among the study's {counted(len(family.findings), 'test')}, at a family-wise error of {alpha:g}"
    tested = {finding.network for finding in family.findings}
    if flagged := [index for index, one in enumerate(networks) if one.artefact and index not in tested]:
        tests += f", without the likely artefacts ({numbered_networks(flagged)})"
    if not found:
        return [
            f"No finding {tests}. That does not show that there is no effect.",
            *_detectable(family, noun),
        ]
    return [
        f"{counted(len(found), 'finding')} {tests}.",
        *(statement(one, design, networks, alpha, noun) for one in found),
    ]


def finding_rows(
    family: Family, design: Design, networks: Sequence[Network], alpha: float, noun: str
) -> Iterator[list[Any]]:
    """In the order of `FINDING_COLUMNS`."""
    for finding in family.findings:
        yield [
            finding.question.name,
            finding.measure,
            finding.network + 1,
            None if finding.other_network is None else finding.other_network + 1,
            finding.effect,
            finding.p,
            finding.p_adjusted,
            finding.effect - finding.margin,
            finding.effect + finding.margin,
            finding.voxels,
            finding.detectable,
            statement(finding, design, networks, alpha, noun) if finding.p_adjusted < alpha else None,
        ]


def network_rows(
    networks: Sequence[Network], tested: Sequence[int], stability: Sequence[float] | None
) -> Iterator[list[Any]]:
    """In the order of `NETWORK_COLUMNS`."""
    for index, one in enumerate(networks):
        score = None if stability is None else stability[index]
        yield [
            index + 1,
            one.name,
            one.best_match,
            one.match_r,
            score,
            one.outside_grey,
            one.artefact,
            index in tested,
        ]


def reliability_rows(reliability: np.ndarray) -> list[list[Any]]:
    """In the order of `RELIABILITY_COLUMNS`."""
    return [[network, *row] for network, row in enumerate(reliability.round(4).tolist(), 1)]
