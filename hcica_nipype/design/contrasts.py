"""Turn a contrast such as ``group[a] - (group[b] + group[c]) / 2`` into weights on the design's columns.

The name of a column or a level may itself contain spaces or operators. An expression is therefore split into tokens
in every possible way, and is accepted if all the valid ways give the same weights.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping

import numpy as np

from hcica_nipype.design.design import Design, Part, centred_part, part_label
from hcica_nipype.design.estimability import is_storable
from hcica_nipype.design.limits import MAX_TERMS, reading, shortened
from hcica_nipype.design.subgroups import subgroup_row, subgroup_values
from hcica_nipype.design.transforms import Log, Only, Spline
from hcica_nipype.design.words import NUMBER, comma_list, suggest
from hcica_nipype.errors import InputError, Problems

Product = frozenset[Part]
"""A name in a contrast: one factor level or covariate, or several that form an interaction."""
Token = str | float | Product
Sum = dict[Product, float]
"""A linear combination: the weight of each name in a contrast."""

CONSTANT: Product = frozenset()
MAX_TOKENS = 50_000
"""The most tokens in all the ways to split a contrast together."""
_NUMBER_OR_OPERATOR = re.compile(rf"(?P<number>{NUMBER})(?![\w.])|[-+*/:()]")
_SYNTAX_ERROR = "cannot read it. Join names and numbers with +, -, * and /, and close every bracket."


def contrast_weights(design: Design, expr: str) -> np.ndarray:
    """Return one weight per design column for a contrast such as ``patient - control`` or ``10 * age``.

    Covariate values after a ``|`` ask for a simple effect: ``age | group=patient`` is the slope of age in patients.
    """
    with reading("Contrast", expr) as text:
        effect, bar, spec = text.rpartition("|")
        if not (bar and "=" in spec):
            return _average_effect(design, text)
        return _simple_effect(design, _average_effect(design, effect), subgroup_values(design, spec))


def _simple_effect(design: Design, weights: np.ndarray, at: dict[str, list]) -> np.ndarray:
    """Turn the weights of an average effect into those of the simple effect at the covariate values `at`.

    Each interaction of the effect with the covariates in `at` gets a weight: the effect's weight times the centred
    values of these covariates. Other covariates stay at their average, where their centred value is zero.
    """
    simple = weights.copy()
    used: set[str] = set()
    for column in np.flatnonzero(weights):
        effect_parts = set(design.parts[column])
        if fixed := sorted(at.keys() & dict(effect_parts).keys()):
            raise InputError(
                f"{fixed[0]} is on both sides of the bar (|). After it, name only other covariates."
            )
        for other, parts in enumerate(design.parts):
            rest = [part for part in parts if part not in effect_parts]
            if effect_parts < set(parts) and all(name in at for name, _ in rest):
                factors = [centred_part(part, at, design.covariates)[0] for part in rest]
                simple[other] += weights[column] * np.prod(factors)
                used |= dict(rest).keys()
    if unused := sorted(at.keys() - used):
        if any(name == unused[0] and isinstance(which, Only) for name, which in _all_parts(design)):
            raise InputError(
                f"groups are compared at the mean of {unused[0]}. For a score that is 5 higher, leave out the bar, "
                f"and add 5 * {unused[0]} to the group that has it."
            )
        raise InputError(
            f"the formula has no interaction of this effect with {unused[0]}, so it is the same at every value. "
            f"Add one with *, or leave {unused[0]} out."
        )
    if not is_storable(design.in_spans(simple)):
        raise InputError("its values lie too far from the sample. Give them in the table's units.")
    return simple


def _average_effect(design: Design, expr: str) -> np.ndarray:
    """Return the weights of a contrast expression, with all other covariates at their average.

    An expression is refused if it is invalid, or if it can be read in several ways that give different weights.
    """
    found = []
    errors = []
    for tokens in _tokenisations(design, expr.replace("−", "-").strip()):
        try:
            found.append(_weights(design, _Parser(tokens).parse()))
        except InputError as error:
            errors.append(error)
    if not found:
        raise errors[0]
    if any(not np.array_equal(weights, found[0]) for weights in found):
        raise InputError("it can be read in several ways. Write each level as column[level].")
    return found[0]


def _all_parts(design: Design) -> list[Part]:
    """Return all that a contrast can name: every factor level, and every numeric covariate or power of one."""
    levels: list[Part] = [(name, level) for name, names in design.levels.items() for level in names]
    numeric = [part for product in design.parts for part in product if part[0] not in design.levels]
    return [*levels, *dict.fromkeys(numeric)]


def _spellings(design: Design) -> Iterator[tuple[str, Product]]:
    """Yield a regular expression for each way to write a name in a contrast, together with what it names.

    A factor level may be written as ``group[patient]`` or as ``patient``. A design column's whole label, such as that
    of an interaction, may be written in backticks.
    """

    def word(text: str) -> str:
        return f"(?:{re.escape(text)}|`{re.escape(text)}`)"

    for part in _all_parts(design):
        name, which = part
        product = frozenset([part])
        if isinstance(which, str):
            level = re.escape(which)
            yield rf"""{word(name)}\s*\[\s*(?:{word(which)}|"{level}"|'{level}')\s*\]""", product
            yield f"`{re.escape(part_label(part))}`", product
        elif isinstance(which, Log):
            yield rf"log\(\s*{word(name)}\s*\)", product
            continue
        elif isinstance(which, Spline):
            if which.column > 1:
                continue  # one column is enough to recognise the spline, which `_weights` then refuses
            yield rf"spline\(\s*{word(name)}\s*,[^()]*\)(?:\[[0-9]+\])?", product
        elif isinstance(which, Only):
            yield rf"only\(\s*{word(name)}\s*,[^()]*\)", product
        elif which > 1:
            yield rf"I\(\s*{word(name)}\s*(?:\*\*|\^)\s*{which}\s*\)", product
            continue
        alone = which if isinstance(which, str) else name
        if re.fullmatch(rf"[-+]?{NUMBER}", alone):
            # Without backticks, a name such as 2 would be read as a weight.
            yield f"`{re.escape(alone)}`", product
        else:
            yield word(alone), product
    for label, parts in zip(design.columns, design.parts, strict=True):
        if len(parts) > 1 or parts[0][1] != 1:
            yield f"`{re.escape(label)}`", frozenset(parts)


def _tokenisations(design: Design, text: str) -> list[list[Token]]:
    """Return every way to split a contrast expression into operators, numbers and names from the design."""
    spellings = [
        (re.compile(rf"{pattern}(?!\w)", re.IGNORECASE), name) for pattern, name in _spellings(design)
    ]
    # For each position in the text, the lists of tokens that cover the text up to there.
    reached: dict[int, list[list[Token]]] = {0: [[]]}
    while (start := min(reached)) < len(text):
        prefixes = reached.pop(start)
        if sum(map(len, prefixes)) > MAX_TOKENS:
            raise InputError("it can be read in too many ways. Write each level as column[level].")
        for end, token in _tokens_at(text, start, spellings):
            following = len(text) - len(text[end:].lstrip())
            reached.setdefault(following, []).extend([*prefix, token] for prefix in prefixes)
        if not reached:
            word = re.split(r"(?<=.)[-+*/:()]", text[start:])[0].strip()
            valid = [part_label(part) for part in _all_parts(design)]
            raise InputError(f"the design has no column or level {word!r}. {suggest(word, valid)}")
    return reached[start]


def _tokens_at(text: str, start: int, spellings: list[tuple[re.Pattern, Product]]) -> list[tuple[int, Token]]:
    """Return each token that can begin at position `start` of a contrast, with the position where it ends.

    Names are matched ignoring case, but a name in the exact case is preferred to others of the same length.
    """
    found = [(hit, name) for pattern, name in spellings if (hit := pattern.match(text, start))]
    exact = [(hit, name) for hit, name in found if re.fullmatch(hit.re.pattern, hit[0])]
    exact_ends = {hit.end() for hit, _ in exact}
    chosen = exact + [(hit, name) for hit, name in found if hit.end() not in exact_ends]
    tokens: list[tuple[int, Token]] = [*dict.fromkeys((hit.end(), name) for hit, name in chosen)]
    if plain := _NUMBER_OR_OPERATOR.match(text, start):
        tokens.append((plain.end(), float(plain[0]) if plain["number"] else plain[0]))
    return tokens


class _Parser:
    """This recursive-descent parser evaluates the tokens of a contrast expression to a weight for each name."""

    def __init__(self, tokens: list[Token]) -> None:
        self.rest = tokens[::-1]

    def parse(self) -> Sum:
        """Return the weight of each name in the contrast, or raise `InputError` if the syntax is wrong."""
        try:
            total = self._sum()
        except RecursionError:
            raise InputError(_SYNTAX_ERROR) from None
        if self.rest:
            raise InputError(_SYNTAX_ERROR)
        return total

    def _take(self, *operators: str) -> Token | None:
        """Remove and return the next token if it is one of `operators`. Otherwise return None."""
        return self.rest.pop() if self.rest and self.rest[-1] in operators else None

    def _sum(self) -> Sum:
        """Parse terms that are joined by ``+`` or ``-``, and return the weight of each name."""
        total = self._product()
        while sign := self._take("+", "-"):
            for name, weight in self._product().items():
                total[name] = total.get(name, 0.0) + (weight if sign == "+" else -weight)
        return total

    def _product(self) -> Sum:
        """Parse operands that are joined by ``*``, ``/`` or ``:``, and return the weight of each name."""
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
        """Parse one operand: a number, a name, an operand with a sign, or an expression in parentheses."""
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
        raise InputError(_SYNTAX_ERROR)


def _interact(left: Sum, right: Sum) -> Sum:
    """Expand the interaction ``left:right`` of two weighted sums by multiplying every pair of their terms."""
    if len(left) * len(right) > MAX_TERMS:
        raise InputError(f"it has too many terms, over {MAX_TERMS:,}. Use fewer interactions.")
    total: Sum = defaultdict(float)
    for first, a in left.items():
        for second, b in right.items():
            if not first or not second or dict(first).keys() & dict(second).keys():
                raise InputError("an interaction joins different covariates, as in group[patient]:age.")
            total[first | second] += a * b
    return dict(total)


def _term(design: Design, product: Product | tuple[Part, ...]) -> Product:
    """Return the formula term that a design column belongs to: ``group:age`` for ``group[patient]:age``."""
    return frozenset((name, 1 if name in design.levels else which) for name, which in product)


def _weights(design: Design, total: Sum) -> np.ndarray:
    """Turn a parsed contrast into one weight per design column, after checking that it can be tested."""
    if CONSTANT in total:
        raise InputError(
            "a number alone is not an effect. If the number is a factor's level, write it as column[level]."
        )
    if not np.all(np.isfinite(list(total.values()))):
        raise InputError("a weight is infinite. Use smaller numbers.")
    terms = {_term(design, parts) for parts in design.parts}
    for product in total:
        for name, which in product:
            if isinstance(which, Spline):
                raise InputError(
                    f"{name} is a spline, which has no single slope. Use its F tests, see the networks at chosen "
                    f"values with --subgroup, or test another effect at one value by adding '| {name}=VALUE'."
                )
        if _term(design, product) not in terms:
            label = ":".join(sorted(map(part_label, product)))
            raise InputError(f"the formula has no term for {label}. {suggest(label, design.columns)}")
    for factor in design.levels:
        _check_balance(design, total, factor)
    weights = np.array([total.get(frozenset(parts), 0.0) for parts in design.parts])
    if not weights.any():
        raise InputError("its weights are all zero, so it tests nothing. Check for terms that cancel.")
    size = design.in_spans(weights)
    if not is_storable(size):
        raise InputError(
            f"its weights are too {'small' if size < 1 else 'large'} to store its effect. "
            "Bring them nearer to 1, which does not change the test."
        )
    # Adding 0.0 turns -0.0 into 0.0.
    return weights + 0.0


def _check_balance(design: Design, total: Sum, factor: str) -> None:
    """Refuse a contrast whose weights on the levels of a factor do not sum to zero.

    Only differences between levels are independent of the choice of reference level. A contrast that names only
    columns of one interaction is allowed, because those columns are differences already.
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


def check_questions(
    design: Design,
    contrasts: Mapping[str, str],
    subgroups: Mapping[str, str],
    problems: Problems,
    notices: list[str],
) -> None:
    """Check the names and definitions of the user's contrasts and subgroups, before anything is fitted.

    Errors are added to `problems`. A subgroup outside the sample's range of a covariate adds to `notices`.
    """
    built_in = [*design.names, *design.f_test_names]
    for option, names, taken in (("--contrast", contrasts, built_in), ("--subgroup", subgroups, [])):
        uses = Counter(name.lower() for name in [*taken, *names])
        for name in names:
            if not re.fullmatch(r"[A-Za-z0-9]{1,64}", name):
                problems.add(
                    f"{option} {shortened(name)!r} cannot be used in file names. Use at most 64 Latin letters and "
                    "digits."
                )
            elif uses[name.lower()] > 1:
                others = comma_list([*taken, *(other for other in names if other != name)], 30)
                problems.add(
                    f"{option} {name}: the name is taken, ignoring case. Choose one other than {others}."
                )
    for expr in contrasts.values():
        with problems.collect():
            contrast_weights(design, expr)
    for name, spec in subgroups.items():
        with problems.collect():
            subgroup_row(design, spec)
            for column, (value,) in subgroup_values(design, spec).items():
                known = [found for found in design.covariates[column] if found is not None]
                low = min(known)
                high = max(known)
                if not low <= value <= high:
                    notices.append(
                        f"Subgroup {name} extrapolates: the sample's {column} is {low:g} to {high:g}. Its maps are "
                        "more reliable for a value in that range."
                    )
