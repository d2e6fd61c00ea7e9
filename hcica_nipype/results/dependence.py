"""Say in words what a finding depends on: a site, the people who moved most, one person, or the fit."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from hcica_nipype.results.cautions import STABLE
from hcica_nipype.results.robustness import CLEAR, LEAST_REMAINING
from hcica_nipype.results.tables import REFITS, Finding, Perturbation, RobustnessRow

_CAUSES: dict[str, tuple[str, str]] = {
    Perturbation.WITHOUT_MOVERS: ("the fifth of the people who moved most", "without them"),
    Perturbation.WITHOUT_PERSON: ("one person", "without {}"),
    Perturbation.FEWER: ("the number of networks", "with {}"),
    Perturbation.MORE: ("the number of networks", "with {}"),
    Perturbation.SEED: ("the seed", "with {}"),
}
"""For each check, what a finding depends on if it fails, and the words for that check."""


def _remainder(row: RobustnessRow) -> str:
    """Say how much of the effect is left in a check."""
    if np.isnan(row.relative):
        return "no network matches" if row.perturbation in REFITS else "it cannot be estimated"
    return "the effect is reversed" if row.relative < 0 else f"{row.relative:.0%} of the effect remains"


def _on_sites(checks: Sequence[RobustnessRow]) -> Iterator[str]:
    """Yield a sentence if the sites differ, or if only one of them bears on the contrast.

    Without one of two or three sites, an effect often halves by chance. So the test of heterogeneity must agree.
    """
    without = [row for row in checks if row.perturbation == Perturbation.WITHOUT_SITE]
    p = next((row.p_heterogeneity for row in checks if row.perturbation == Perturbation.AT_SITE), np.nan)
    if needed := [row for row in without if np.isnan(row.relative)]:
        yield f"It depends on the site {needed[0].detail}: without it, {_remainder(needed[0])}."
    elif p < CLEAR:
        worst = min(without, key=lambda row: row.relative)
        if worst.relative < LEAST_REMAINING:
            yield f"It depends on the site {worst.detail}: without it, {_remainder(worst)} (heterogeneity p = {p:.2g})."
        else:
            yield f"Its size differs between sites (heterogeneity p = {p:.2g}), but it holds without any one of them."


def dependence(finding: Finding, checks: Sequence[RobustnessRow], stability: Sequence[float]) -> list[str]:
    """Return a sentence for each thing that a finding depends on. Its `checks` begin with the whole sample."""
    sentences = list(_on_sites(checks))
    # A prediction that is no better than chance has no size to lose.
    is_clear = checks and checks[0].p < CLEAR
    failed = defaultdict(list)
    for row in checks if is_clear else []:
        if row.perturbation in _CAUSES and not row.relative >= LEAST_REMAINING:
            cause, check = _CAUSES[row.perturbation]
            failed[cause].append(f"{check.format(row.detail)}, {_remainder(row)}")
    sentences += [f"It depends on {cause}: {'; '.join(results)}." for cause, results in failed.items()]
    for number in finding.networks if stability else []:
        if stability[number - 1] < STABLE:
            sentences.append(
                f"It depends on an unstable network, number {number} (stability {stability[number - 1]:.2f})."
            )
    return sentences


def verdict(finding: Finding, checks: Sequence[RobustnessRow], stability: Sequence[float]) -> str:
    """Sum up a finding's checks, also where it depends on nothing."""
    if sentences := dependence(finding, checks, stability):
        return " ".join(sentences)
    if not checks:
        return "Too few people bear on it to check it."
    if not checks[0].p < CLEAR:
        return "The subjects' values show it too faintly to check it."
    sizes = [row.relative for row in checks[1:] if row.perturbation != Perturbation.AT_SITE]
    if min(sizes) < LEAST_REMAINING:
        return "It is much smaller without one of the sites, but the sites do not clearly differ."
    return f"It holds in every check, with at least {min(*sizes, 1):.0%} of its effect."
