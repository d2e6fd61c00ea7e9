"""Control one family-wise error rate over the claims of a replication, and say what power that leaves each claim.

Most of alpha is spent from the top down. Each contrast has an equal share. Its claim about all measures is tested
first, then each measure's, and then that measure's networks or pairs, which are adjusted by Holm's method. A claim
passes on this route only if those above it do.

One changed connection hardly shows in a score of all of them. So the rest of alpha tests all claims directly, by
Holm's method, and a claim replicates if it passes on either route.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import special

from hcica_nipype.results.tables import ALL_MEASURES, Finding
from hcica_nipype.stats.fdr import holm

TOP_DOWN_SHARE = 0.8
ENOUGH_POWER = 0.8


def _steps(claims: Sequence[Finding]) -> Iterator[tuple[list[int], int | None, float]]:
    """Yield the indices of the claims that are tested together, that of the claim above them, and their share of alpha.

    Each claim must follow those that are above it.
    """
    groups = defaultdict(list)
    measures: dict[str, set[str]] = defaultdict(set)
    for index, claim in enumerate(claims):
        groups[claim.contrast, claim.measure, claim.network is None].append(index)
        measures[claim.contrast] |= {claim.measure} - {ALL_MEASURES}
    for (contrast, measure, _), group in groups.items():
        higher = [groups.get((contrast, name, True), group)[0] for name in (measure, ALL_MEASURES)]
        above = next((index for index in higher if index != group[0]), None)
        among = len(measures) * (1 if measure == ALL_MEASURES else len(measures[contrast]))
        yield group, above, TOP_DOWN_SHARE / among


def adjusted_p(claims: Sequence[Finding], p: NDArray) -> NDArray:
    """Adjust the claims' p-values for the family-wise error."""
    top_down = np.empty(len(claims))
    for group, above, share in _steps(claims):
        top_down[group] = np.maximum(holm(p[group]) / share, 0 if above is None else top_down[above])
    return np.minimum(np.minimum(top_down, holm(p) / (1 - TOP_DOWN_SHARE)), 1)


def power(claims: Sequence[Finding], expected_t: NDArray, dof: NDArray, alpha: float) -> NDArray:
    """Return each claim's chance to replicate on its better route, given the t that its one-sided test expects.

    The arrays are (claims,) or (claims, sample sizes). Tests of the same people tend to pass together, so it is
    cautious to multiply the chances along a route.
    """

    def alone(rows: list[int] | slice, level: float) -> NDArray:
        return special.stdtr(dof[rows], expected_t[rows] + special.stdtrit(dof[rows], level))

    top_down = np.empty(expected_t.shape)
    for group, above, share in _steps(claims):
        top_down[group] = alone(group, alpha * share / len(group)) * (1 if above is None else top_down[above])
    return np.fmax(top_down, alone(slice(None), alpha * (1 - TOP_DOWN_SHARE) / len(claims)))
