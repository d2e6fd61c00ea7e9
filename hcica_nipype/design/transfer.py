"""Carry a contrast, or a formula, from one study to another, whose table may have other levels and columns."""

import itertools
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hcica_nipype.design.design import Design, part_label
from hcica_nipype.design.formula import parse_formula
from hcica_nipype.design.transforms import Transform
from hcica_nipype.design.words import comma_list
from hcica_nipype.errors import InputError

_TOKEN = re.compile(r"`[^`]*`|\"[^\"]*\"|'[^']*'|.", re.DOTALL)


def portable(design: Design, weights: np.ndarray) -> list[dict[str, Any]]:
    """Describe a contrast by its covariates and levels, so that it does not depend on the design's columns.

    Each entry has the `weight` of one column, and the `parts` whose product that column is. A factor's part is its
    name, its level and the reference level. A number's part is its label alone.
    """

    def described(name: str, which: str | int | Transform) -> list[str]:
        if isinstance(which, str):
            return [name, which, design.levels[name][0]]
        return [part_label((name, which))]

    return [
        {"weight": float(weights[column]), "parts": [described(*part) for part in design.parts[column]]}
        for column in np.flatnonzero(weights)
    ]


def _signed_labels(name: str, *levels: str) -> list[tuple[int, str]]:
    """Return the labels that make up one part of a `portable` contrast, each after its sign."""
    # A level's effect is its difference from the first study's reference, which need not be this one's.
    return [(1, f"{name}[{levels[0]}]"), (-1, f"{name}[{levels[1]}]")] if levels else [(1, name)]


def weights_in(design: Design, contrast: Sequence[Mapping[str, Any]]) -> np.ndarray:
    """Return the weights in this `design` of a contrast from `portable`, whichever levels are its references."""
    columns = {frozenset(map(part_label, product)): index for index, product in enumerate(design.parts)}
    references = {part_label((name, levels[0])) for name, levels in design.levels.items()}
    weights = np.zeros(len(design.columns))
    for entry in contrast:
        for product in itertools.product(*(_signed_labels(*part) for part in entry["parts"])):
            labels = [label for _, label in product]
            if references.intersection(labels):
                continue
            if frozenset(labels) not in columns:
                known = comma_list([*sorted(references), *design.columns])
                raise InputError(f"this study has no {':'.join(labels)}, but only {known or 'an intercept'}")
            weights[columns[frozenset(labels)]] += entry["weight"] * math.prod(sign for sign, _ in product)
    return weights


def usable_terms(formula: str, varies: Mapping[str, bool]) -> tuple[str, list[str]]:
    """Return a formula without the terms that a table cannot give, and those terms.

    `varies` says for each of the table's columns whether it has more than one value.
    """

    def is_usable(term: str) -> bool:
        try:
            return all(varies[name] for name in parse_formula(term, list(varies), whole=False).columns)
        except InputError:  # a column is missing
            return False

    terms = [""]
    depth = 0
    for token in _TOKEN.findall(formula):
        depth += (token == "(") - (token == ")")
        if token == "+" and not depth:
            terms.append("")
        else:
            terms[-1] += token
    terms = list(filter(None, map(str.strip, terms)))
    kept = list(filter(is_usable, terms))
    return " + ".join(kept), [term for term in terms if term not in kept]
