"""Contrasts: weights on the design's columns from sums such as ``group[a] - (group[b] + group[c]) / 2``.

A name may hold spaces or operators, so an expression is cut into words in every possible way. It is accepted
where all the readings that make sense agree.
"""

import re
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from hcica_nipype.design.design import Design, Part
from hcica_nipype.design.estimability import is_storable
from hcica_nipype.design.products import centred_part, part_label
from hcica_nipype.design.subgroups import subgroup_values
from hcica_nipype.design.words import NUMBER, suggest
from hcica_nipype.errors import InputError

Product = frozenset[Part]
Token = str | float | Product
Sum = dict[Product, float]

CONSTANT: Product = frozenset()
MAX_READINGS = 1024
_PLAIN = re.compile(rf"(?P<number>{NUMBER})(?![\w.])|[-+*/:()]")
_SYNTAX = "cannot read it. Join names and numbers with +, -, * and /, and close every bracket."


def contrast_weights(design: Design, expr: str) -> np.ndarray:
    """The (p,) weights of an expression such as ``patient - control`` or ``10 * age``.

    After a bar come values at which a simple effect is taken: ``age | group=patient``.
    """
    effect, bar, spec = expr.rpartition("|")
    if not (bar and "=" in spec):
        return _average_effect(design, expr)
    weights = _average_effect(design, effect)
    try:
        return _simple_effect(design, weights, subgroup_values(design, spec))
    except InputError as error:
        raise InputError(f"Contrast {expr!r}: {error}") from None


def _simple_effect(design: Design, weights: np.ndarray, at: dict[str, list]) -> np.ndarray:
    """Add the interactions with the covariates `at` given values. Centring makes all others zero."""
    simple = weights.copy()
    used: set[str] = set()
    for column in np.flatnonzero(weights):
        own = set(design.parts[column])
        if fixed := sorted(at.keys() & dict(own).keys()):
            raise InputError(f"{fixed[0]} is on both sides of the bar. Fix only other covariates.")
        for other, parts in enumerate(design.parts):
            rest = [part for part in parts if part not in own]
            if own < set(parts) and all(name in at for name, _ in rest):
                factors = [centred_part(part, at, design.covariates)[0] for part in rest]
                simple[other] += weights[column] * np.prod(factors)
                used |= dict(rest).keys()
    if unused := sorted(at.keys() - used):
        raise InputError(
            f"the formula has no interaction of this effect with {unused[0]}, so it is the same at every value. "
            f"Add one with *, or leave {unused[0]} out."
        )
    if not is_storable(design.in_spans(simple)):
        raise InputError("its values lie too far from the sample. Give them in the table's units.")
    return simple


def _average_effect(design: Design, expr: str) -> np.ndarray:
    found = []
    errors = []
    try:
        for tokens in _readings(design, expr.replace("−", "-").strip()):
            try:
                found.append(_weights(design, _Parser(tokens).parse()))
            except InputError as error:
                errors.append(error)
        if not found:
            raise errors[0]
        if any(not np.array_equal(weights, found[0]) for weights in found):
            raise InputError("it can be read in several ways. Write each level as column[level].")
    except InputError as error:
        raise InputError(f"Contrast {expr!r}: {error}") from None
    return found[0]


def _all_parts(design: Design) -> list[Part]:
    numeric = [part for product in design.parts for part in product if part[0] not in design.levels]
    return [(name, level) for name, levels in design.levels.items() for level in levels] + [
        *dict.fromkeys(numeric)
    ]


def _spellings(design: Design) -> Iterator[tuple[str, Product]]:
    """A pattern for each way to write each part, and for each interaction in backticks."""

    def word(text: str) -> str:
        return f"(?:{re.escape(text)}|`{re.escape(text)}`)"

    for part in _all_parts(design):
        name, which = part
        product = frozenset([part])
        if isinstance(which, str):
            level = re.escape(which)
            yield rf"""{word(name)}\s*\[\s*(?:{word(which)}|"{level}"|'{level}')\s*\]""", product
            yield f"`{re.escape(part_label(part))}`", product
        elif which > 1:
            yield rf"I\(\s*{word(name)}\s*(?:\*\*|\^)\s*{which}\s*\)", product
            continue
        alone = which if isinstance(which, str) else name
        yield f"`{re.escape(alone)}`" if re.fullmatch(rf"[-+]?{NUMBER}", alone) else word(alone), product
    for label, parts in zip(design.columns, design.parts, strict=True):
        if len(parts) > 1 or parts[0][1] != 1:
            yield f"`{re.escape(label)}`", frozenset(parts)


def _readings(design: Design, text: str) -> list[list[Token]]:
    """Every way to cut `text` into operators, numbers and the design's names."""
    spellings = [
        (re.compile(rf"{pattern}(?!\w)", re.IGNORECASE), name) for pattern, name in _spellings(design)
    ]
    reached: dict[int, list[list[Token]]] = {0: [[]]}
    while (start := min(reached)) < len(text):
        heads = reached.pop(start)
        if len(heads) > MAX_READINGS:
            raise InputError("it can be read in too many ways. Write each level as column[level].")
        for end, token in _tokens_at(text, start, spellings):
            following = len(text) - len(text[end:].lstrip())
            reached.setdefault(following, []).extend([*head, token] for head in heads)
        if not reached:
            word = re.split(r"(?<=.)[-+*/:()]", text[start:])[0].strip()
            valid = [part_label(part) for part in _all_parts(design)]
            raise InputError(f"the design has no column or level {word!r}. {suggest(word, valid)}")
    return reached[start]


def _tokens_at(text: str, start: int, spellings: list[tuple[re.Pattern, Product]]) -> list[tuple[int, Token]]:
    found = [(hit, name) for pattern, name in spellings if (hit := pattern.match(text, start))]
    exact = [(hit, name) for hit, name in found if re.fullmatch(hit.re.pattern, hit[0])]
    settled = {hit.end() for hit, _ in exact}
    chosen = exact + [(hit, name) for hit, name in found if hit.end() not in settled]
    tokens: list[tuple[int, Token]] = [*dict.fromkeys((hit.end(), name) for hit, name in chosen)]
    if plain := _PLAIN.match(text, start):
        tokens.append((plain.end(), float(plain[0]) if plain["number"] else plain[0]))
    return tokens


class _Parser:
    """Recursive descent over one reading. Each rule returns a weight for each name."""

    def __init__(self, tokens: list[Token]) -> None:
        self.rest = tokens[::-1]

    def parse(self) -> Sum:
        try:
            total = self._sum()
        except RecursionError:
            raise InputError(_SYNTAX) from None
        if self.rest:
            raise InputError(_SYNTAX)
        return total

    def _take(self, *operators: str) -> Token | None:
        return self.rest.pop() if self.rest and self.rest[-1] in operators else None

    def _sum(self) -> Sum:
        total = self._product()
        while sign := self._take("+", "-"):
            for name, weight in self._product().items():
                total[name] = total.get(name, 0.0) + (weight if sign == "+" else -weight)
        return total

    def _product(self) -> Sum:
        left = self._atom()
        while operator := self._take("*", "/", ":"):
            right = self._atom()
            if operator == ":":
                left = _interact(left, right)
                continue
            if operator == "*" and set(left) == {CONSTANT}:
                left, right = right, left
            if set(right) != {CONSTANT} or (operator == "/" and right[CONSTANT] == 0):
                raise InputError(
                    "multiply and divide only by numbers other than 0. Write an interaction as a:b."
                )
            scale = right[CONSTANT] if operator == "*" else 1 / right[CONSTANT]
            left = {name: weight * scale for name, weight in left.items()}
        return left

    def _atom(self) -> Sum:
        token = self.rest.pop() if self.rest else None
        if isinstance(token, float):
            return {CONSTANT: token}
        if isinstance(token, frozenset):
            return {token: 1.0}
        if token in ("+", "-"):
            return {name: weight if token == "+" else -weight for name, weight in self._atom().items()}
        if token == "(":
            inner = self._sum()
            if self._take(")"):
                return inner
        raise InputError(_SYNTAX)


def _interact(left: Sum, right: Sum) -> Sum:
    total: Sum = defaultdict(float)
    for first, a in left.items():
        for second, b in right.items():
            if not first or not second or dict(first).keys() & dict(second).keys():
                raise InputError("an interaction joins different covariates, as in group[patient]:age.")
            total[first | second] += a * b
    return dict(total)


def _term(design: Design, product: Product | tuple[Part, ...]) -> Product:
    return frozenset((name, 1 if name in design.levels else which) for name, which in product)


def _weights(design: Design, total: Sum) -> np.ndarray:
    if CONSTANT in total:
        raise InputError("a number alone is no effect. Write a level that is a number as column[level].")
    if not np.all(np.isfinite(list(total.values()))):
        raise InputError("a weight is infinite. Use smaller numbers.")
    terms = {_term(design, parts) for parts in design.parts}
    for product in total:
        if _term(design, product) not in terms:
            label = ":".join(sorted(map(part_label, product)))
            raise InputError(f"the formula has no term for {label}. {suggest(label, design.columns)}")
    for factor in design.levels:
        _check_balance(design, total, factor)
    weights = np.array([total.get(frozenset(parts), 0.0) for parts in design.parts])
    if not weights.any():
        raise InputError("its weights are all zero, so it tests nothing.")
    size = design.in_spans(weights)
    if not is_storable(size):
        raise InputError(
            f"its weights are too {'small' if size < 1 else 'large'} to store its effect. "
            "Bring them nearer to 1, which does not change the test."
        )
    return weights + 0.0


def _check_balance(design: Design, total: Sum, factor: str) -> None:
    """Only differences between levels have a meaning that is free of the coding.

    The labels of one interaction's columns may stand for those columns, which are differences already.
    """
    reference = (factor, design.levels[factor][0])
    terms = {_term(design, product) for product in total}
    if len(terms) == 1 and all(len(product) > 1 and reference not in product for product in total):
        return
    sums: dict[Product, list[float]] = defaultdict(list)
    for product, weight in total.items():
        if factor in dict(product):
            sums[frozenset(part for part in product if part[0] != factor)].append(weight)
    for others, weights in sums.items():
        if abs(sum(weights)) > 1e-9 * sum(map(abs, weights)):
            rest = "".join(f":{part_label(part)}" for part in sorted(others, key=str))
            first, second = design.levels[factor][:2]
            raise InputError(
                f"the weights on the levels of {factor} sum to {sum(weights):g}, not 0. "
                f"Compare levels, as in {factor}[{second}]{rest} - {factor}[{first}]{rest}."
            )
