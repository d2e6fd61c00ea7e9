"""Find and check the column that says at which site, or on which scanner, each subject was scanned."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import product

import numpy as np

from hcica_nipype.design.estimability import COLLINEAR
from hcica_nipype.design.formula import Term, term_label
from hcica_nipype.design.limits import shortened
from hcica_nipype.design.values import usual_order
from hcica_nipype.design.words import comma_list, matches, suggest, unquoted
from hcica_nipype.errors import InputError


def site_column(site: str, columns: Sequence[str]) -> str:
    """Return the table's spelling of the column that ``--site`` names, or refuse a name that the table lacks."""
    found = matches(unquoted(site), columns)
    if not found:
        raise InputError(
            f"--site must name one column, and there is no column {shortened(site)!r}. {suggest(site, columns)}"
        )
    return found[0]


def site_problems(
    site: str, terms: Mapping[Term, np.ndarray], covariates: Mapping[str, list], factors: Iterable[str]
) -> Iterator[str]:
    """Yield each way in which the sites keep a design from being estimated.

    `terms` has the design columns (rows, columns) of each term.
    """
    sites = covariates[site]
    for term, columns in terms.items():
        if site not in dict(term) and _is_confounded(columns, sites):
            yield (
                f"{term_label(term)} is confounded with the sites in column {site}: all or part of it varies only "
                "between sites, so its effect cannot be told apart from theirs. Take it out of the model, or leave "
                "--site out and accept that its effect includes the sites'."
            )
    interactions = [set(term) for term in terms if len(term) == 2]
    for factor in (factor for factor in factors if {(factor, 1), (site, 1)} in interactions):
        seen = set(zip(sites, covariates[factor], strict=True))
        pairs = product(usual_order(sites), usual_order(covariates[factor]))
        if absent := [f"{level} at {place}" for place, level in pairs if (place, level) not in seen]:
            yield (
                f"{factor}:{site} needs every level of {factor} at every site, but there is no "
                f"{comma_list(absent, 4)}. Leave those sites out, or take the interaction out of the model."
            )


def _is_confounded(columns: np.ndarray, sites: Sequence[str]) -> bool:
    """Return whether the effect of a term's columns cannot be told apart from the differences between sites."""
    centred = columns - columns.mean(axis=0)
    spread = np.linalg.norm(centred, axis=0)
    if not spread.all():
        return False  # a constant column has another cause
    scaled = centred / spread
    indicators = np.unique(sites)[None] == np.array(sites)[:, None]
    within_sites = scaled - indicators @ np.linalg.lstsq(indicators, scaled, rcond=None)[0]
    return bool(np.linalg.matrix_rank(within_sites, COLLINEAR) < np.linalg.matrix_rank(scaled, COLLINEAR))
