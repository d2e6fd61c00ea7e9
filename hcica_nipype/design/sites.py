"""Find and check the column that says at which site, or on which scanner, each subject was scanned."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product

import numpy as np

from hcica_nipype.design.estimability import COLLINEAR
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


def sites_without_a_group(site: str, factor: str, covariates: Mapping[str, list]) -> Iterator[str]:
    """Yield a problem if a site lacks a level of a `factor` whose effect the formula lets differ between sites."""
    seen = set(zip(covariates[site], covariates[factor], strict=True))
    pairs = product(usual_order(covariates[site]), usual_order(covariates[factor]))
    if absent := [f"{level} at {place}" for place, level in pairs if (place, level) not in seen]:
        yield (
            f"{factor}:{site} needs every level of {factor} at every site, but there is no {comma_list(absent, 4)}. "
            "Leave those sites out, or take the interaction out of the model."
        )


def confounded_with_site(site: str, sites: Sequence[str], terms: Mapping[str, np.ndarray]) -> Iterator[str]:
    """Yield a problem for each term whose effect cannot be told apart from the differences between sites.

    `sites` has each row's site, and `terms` has the design columns (rows, columns) of each term.
    """
    indicators = np.unique(sites)[None] == np.array(sites)[:, None]
    for label, columns in terms.items():
        centred = columns - columns.mean(axis=0)
        spread = np.linalg.norm(centred, axis=0)
        if not spread.all():
            continue  # a constant column has another cause
        scaled = centred / spread
        within_sites = scaled - indicators @ np.linalg.lstsq(indicators, scaled, rcond=None)[0]
        if np.linalg.matrix_rank(within_sites, COLLINEAR) < np.linalg.matrix_rank(scaled, COLLINEAR):
            yield (
                f"{label} is confounded with the sites in column {site}: all or part of it varies only between "
                "sites, so its effect cannot be told apart from theirs. Take it out of the model, or leave --site out "
                "and accept that its effect includes the sites'."
            )
