"""Say in words what a finding depends on: a site, the people who moved most, one person, or the fit."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from hcica_nipype.results.cautions import STABLE
from hcica_nipype.results.robustness import CLEAR, LEAST_MATCH, LEAST_REMAINING
from hcica_nipype.results.tables import REFITS, Finding, Perturbation, RobustnessRow

SOME_HETEROGENEITY = 0.2
"""A lenient level, as the test that a few sites differ has little power."""

_CAUSES: dict[str, tuple[str, str]] = {
    Perturbation.WITHOUT_MOVERS: ("the fifth of the people who moved most", "without them"),
    Perturbation.WITHOUT_PERSON: ("one person", "without {}"),
    Perturbation.FEWER: ("the number of networks", "with {}"),
    Perturbation.MORE: ("the number of networks", "with {}"),
    Perturbation.SEED: ("the seed", "with {}"),
}
"""For each check, what a finding depends on if it fails, and the words for that check."""


def _failure(row: RobustnessRow) -> str | None:
    """Say how a finding fails a check. Return None if it holds, or if too few people are left to tell."""
    if row.match_r < LEAST_MATCH:
        return "no network matches"
    if np.isnan(row.relative):
        has_merged = row.perturbation in REFITS and row.measure == "connectivity"
        return "its two networks are one" if has_merged else None
    if row.relative > 0:
        return f"{int(100 * row.relative)}% of the effect remains" if row.relative < LEAST_REMAINING else None
    return "the effect is reversed" if row.p < CLEAR else "none of the effect remains"


def _is_clear(checks: Sequence[RobustnessRow]) -> bool:
    """Return whether the subjects' values show the finding. A prediction no better than chance has no size to lose."""
    return bool(checks) and checks[0].p < CLEAR and (checks[0].network is not None or checks[0].effect > 0)


def _on_sites(checks: Sequence[RobustnessRow]) -> Iterator[str]:
    """Yield a sentence if the sites differ, or if only one of them bears on the contrast.

    Without one of two or three sites, an effect often halves by chance. So the test of heterogeneity must lean
    the same way. If that test is clear, it is enough that the other sites alone do not show the effect.
    """
    without = [row for row in checks if row.perturbation == Perturbation.WITHOUT_SITE]
    p = next((row.p_heterogeneity for row in checks if row.perturbation == Perturbation.AT_SITE), np.nan)
    needed = [row for row in without if np.isnan(row.relative)]
    if len(needed) == 1:  # a contrast that needs several sites compares them
        yield f"It depends on the site {needed[0].detail}, as the other sites alone cannot estimate it."
    elif p < SOME_HETEROGENEITY and not needed:
        worst = min(without, key=lambda row: row.relative)
        failure = _failure(worst)
        if not failure and p < CLEAR <= worst.p:
            failure = f"the effect is not clear, with p = {worst.p:.2g}"
        if failure:
            yield f"It depends on the site {worst.detail}: without it, {failure} (heterogeneity p = {p:.2g})."
        elif p < CLEAR:
            yield f"Its size differs between sites (heterogeneity p = {p:.2g}), but it holds without any one of them."


def dependence(finding: Finding, checks: Sequence[RobustnessRow], stability: Sequence[float]) -> list[str]:
    """Return a sentence for each thing that a finding depends on. Its `checks` begin with the whole sample."""
    sentences = list(_on_sites(checks))
    failed = defaultdict(list)
    for row in checks if _is_clear(checks) else []:
        if row.perturbation in _CAUSES and (failure := _failure(row)):
            cause, check = _CAUSES[row.perturbation]
            failed[cause].append(f"{check.format(row.detail)}, {failure}")
    sentences += [f"It depends on {cause}: {'; '.join(results)}." for cause, results in failed.items()]
    for number in finding.networks if stability else []:
        if (score := stability[number - 1]) < STABLE:
            sentences.append(f"It depends on an unstable network, number {number} (stability {score:.2f}).")
    return sentences


def verdict(finding: Finding, checks: Sequence[RobustnessRow], stability: Sequence[float]) -> str:
    """Sum up a finding's checks, also where it depends on nothing."""
    if sentences := dependence(finding, checks, stability):
        return " ".join(sentences)
    perturbed = [row for row in checks[1:] if row.perturbation != Perturbation.AT_SITE]
    sizes = [row.relative for row in perturbed if np.isfinite(row.relative)]
    if not sizes:
        return "Too few people bear on it to check it."
    if not _is_clear(checks):
        return "The subjects' values show it too faintly to check it."
    if min(sizes) < LEAST_REMAINING:
        return "It is much smaller without one of the sites, but the sites do not clearly differ."
    return f"It holds in every check, with at least {int(100 * min([*sizes, 1]))}% of its effect."
