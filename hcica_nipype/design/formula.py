"""Formulas: which terms they hold. Nothing in a formula is ever evaluated."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from hcica_nipype.design.words import fold, matches, quoted, suggest, unquoted
from hcica_nipype.errors import InputError, Problems

Variable = tuple[str, int]
"""A column and its power."""
Term = tuple[Variable, ...]

MAX_VARIABLES = 100
MAX_PRODUCTS = 10

_NAME = r"`[^`]+`|[\w.]+"
_LEVEL = r"""`[^`]*`|"[^"]*"|'[^']*'|[^()`"',=]+"""
_ATOM = re.compile(
    rf"""C\(\s*(?P<factor>{_NAME})\s*
        (?:,\s*(?:ref(?:erence)?\s*=\s*(?P<ref>{_LEVEL})
                 |Treatment\(\s*(?:reference\s*=\s*)?(?P<treatment>{_LEVEL})\s*\))\s*)?\)
      | I\(\s*(?P<base>{_NAME})\s*(?:\*\*|\^)\s*(?P<power>[2-9])\s*\)
      | (?P<part>within|between)\(\s*(?P<changing>{_NAME})\s*\)
      | \(\s*1\s*\|\s*(?P<cluster>{_NAME})\s*\)
      | (?P<call>[\w.]+)\(
      | (?P<exponent>(?:\*\*|\^)\s*[0-9]+)
      | (?P<name>{_NAME})
      | (?P<other>[^\s+\-*:()])""",
    re.VERBOSE,
)


@dataclass(frozen=True)
class Formula:
    """`terms` have main effects first. `factors` maps each column in ``C()`` to the reference asked for."""

    terms: tuple[Term, ...]
    factors: dict[str, str | None]
    split: dict[str, tuple[str, str]]
    """For a covariate such as ``within(age)``, that word and that column."""
    clusters: tuple[str, ...]
    """The columns in ``(1|column)``."""

    @property
    def covariates(self) -> list[str]:
        return list(dict.fromkeys(name for term in self.terms for name, _ in term))

    @property
    def covariate_columns(self) -> list[str]:
        return list(
            dict.fromkeys(self.split[name][1] if name in self.split else name for name in self.covariates)
        )

    @property
    def columns(self) -> list[str]:
        """All that are read from the table."""
        return list(dict.fromkeys([*self.covariate_columns, *self.clusters]))

    def is_categorical(self, column: str) -> bool:
        """Whether a column is read as labels, even if they are numbers."""
        return column in self.factors or (column in self.clusters and column not in self.covariate_columns)


def variable_label(column: str, power: int) -> str:
    return column if power == 1 else f"I({column}**{power})"


def whole_formula(formula: str, adjust_for: str | None) -> str:
    return f"{formula} + {adjust_for}" if adjust_for and adjust_for.strip() else formula


def adjusted_terms(formula: str, adjust_for: str | None, columns: Sequence[str]) -> set[frozenset[Variable]]:
    """Those of `adjust_for`. One that `formula` has too stays tested if a product such as a * b only implies it."""
    if whole_formula(formula, adjust_for) == formula:
        return set()
    asked, further = (parse_formula(str(text), columns, whole=False).terms for text in (formula, adjust_for))
    implied = {frozenset(term) for term in asked if any(set(term) < set(other) for other in further)}
    return set(map(frozenset, further)) - implied


def parse_formula(formula: str, columns: Sequence[str], *, whole: bool = True) -> Formula:
    """Find the terms of `formula`, in the spelling of `columns`. Only a `whole` one must have its lower terms."""
    reader = _Reader(columns)
    try:
        # Formulaic sees only placeholders and operators, so it has nothing to evaluate.
        algebra = _ATOM.sub(reader.placeholder, formula.strip().removeprefix("~"))
        reader.problems.raise_any()
        terms = _expand(algebra, reader.variables)
        if whole:
            _check_terms(terms, reader)
    except InputError as error:
        spaced = [name for name in columns if quoted(name) != name and fold(name) in fold(formula)]
        bare = [name for name in spaced if name.strip() and f"`{fold(name)}`" not in fold(formula)]
        problems = [f"write the column {name} in backticks: `{name}`." for name in bare] or error.problems
        raise InputError(*(f"Formula {formula!r}: {problem}" for problem in problems)) from None
    return Formula(terms, reader.factors, reader.split, tuple(dict.fromkeys(reader.clusters)))


class _Reader:
    """Swaps the variables of a formula for v0, v1, ... and remembers what they were."""

    def __init__(self, columns: Sequence[str]) -> None:
        self.columns = columns
        self.variables: list[Variable] = []
        self.factors: dict[str, str | None] = {}
        self.split: dict[str, tuple[str, str]] = {}
        self.clusters: list[str] = []
        self.problems = Problems()

    def placeholder(self, atom: re.Match[str]) -> str:
        if atom["other"] == "~":
            raise InputError("the maps are the outcome; give only the covariates, as in 'group + age'.")
        if atom["other"] == "|":
            raise InputError(
                "write blocks as (1|column), with one column. Random slopes need no term: the tests allow for any "
                "covariance within a block."
            )
        if atom["cluster"]:
            before = atom.string[: atom.start()].rstrip()[-1:]
            after = atom.string[atom.end() :].lstrip()[:1]
            if {before, after} - {"", "+"}:
                raise InputError(f"add {atom[0]} with +, as a term of its own.")
            self.clusters.append(self._column(unquoted(atom["cluster"])))
            return " 1 "
        if atom["other"]:
            raise InputError(f"{atom[0]!r} has no meaning here. Join columns with +, * or :.")
        if atom["call"]:
            raise InputError(
                f"cannot read {atom[0]}...). The functions are C(x), C(x, ref=level), I(x**2), within(x) and "
                "between(x); put anything else in a column of the table."
            )
        if atom["exponent"]:
            if not atom.string[: atom.start()].rstrip().endswith(")"):
                raise InputError("write a power as x + I(x**2).")
            return atom[0]
        if atom["name"] in ("0", "1"):
            return atom[0]
        column = self._column(unquoted(atom["factor"] or atom["base"] or atom["changing"] or atom["name"]))
        if atom["part"]:
            self.split[f"{atom['part']}({column})"] = atom["part"], column
            column = f"{atom['part']}({column})"
        if atom["factor"]:
            self._note_factor(column, atom["ref"] or atom["treatment"])
        variable = (column, int(atom["power"] or 1))
        if variable not in self.variables:
            self.variables.append(variable)
        return f" v{self.variables.index(variable)} "

    def _column(self, word: str) -> str:
        found = matches(word, self.columns)
        if not found:
            self.problems.add(f"there is no column {word!r}. {suggest(word, [*map(quoted, self.columns)])}")
        elif len(found) > 1:
            self.problems.add(f"{len(found)} columns are named {word!r}. Rename all but one.")
        return found[0] if found else word

    def _note_factor(self, column: str, reference: str | None) -> None:
        earlier = self.factors.get(column)
        self.factors[column] = earlier if reference is None else unquoted(reference)
        if earlier is not None and earlier != self.factors[column]:
            self.problems.add(f"{column} is given two reference levels. Keep one.")


def _expand(algebra: str, variables: list[Variable]) -> tuple[Term, ...]:
    from formulaic.errors import FormulaicError
    from formulaic.parser import DefaultFormulaParser

    if not algebra.strip():
        raise InputError("it is empty. Name covariates, or give '1' for networks alone.")
    exponents = [int(power) for power in re.findall(r"(?:\*\*|\^)\s*([0-9]+)", algebra)]
    products = len(re.findall(r"(?<!\*)\*(?!\*)", algebra))
    if len(variables) > MAX_VARIABLES or products > MAX_PRODUCTS or sum(exponents) > 4:
        raise InputError("it has too many terms. Use fewer covariates or interactions.")
    try:
        parsed: list = list(DefaultFormulaParser().get_terms(algebra))
        spelt = [[factor.expr for factor in term.factors] for term in parsed]
    except (FormulaicError, ValueError, TypeError, AttributeError, StopIteration, RecursionError):
        raise InputError("cannot read it. Join columns with +, * or :, and close every bracket.") from None
    if ["1"] not in spelt:
        raise InputError("the population map is the intercept and cannot be removed. Leave out 0 and -1.")
    terms = [tuple(variables[int(word[1:])] for word in words if word[0] == "v") for words in spelt]
    return tuple(sorted(dict.fromkeys(term for term in terms if term), key=len))


def _check_terms(terms: tuple[Term, ...], reader: _Reader) -> None:
    """Centring changes a model that lacks the terms below an interaction or a power, so refuse one."""
    problems = Problems()
    present = {frozenset(term) for term in terms}
    for variable in set(reader.variables).difference(*terms):
        problems.add(f"{variable_label(*variable)} is only subtracted. Add it with +, or leave it out.")
    for term in terms:
        if len(dict(term)) < len(term):
            problems.add(f"{_spell(term, reader)} multiplies a column by itself. Write a power as I(x**2).")
            continue
        below = [
            (*term[:index], *([(column, power - 1)] if power > 1 else []), *term[index + 1 :])
            for index, (column, power) in enumerate(term)
        ]
        if absent := [
            _spell(lower, reader) for lower in reversed(below) if lower and frozenset(lower) not in present
        ]:
            problems.add(f"{_spell(term, reader)} needs the terms below it. Add {' + '.join(absent)}.")
    problems.raise_any()


def _spell(term: Term, reader: _Reader) -> str:
    return ":".join(
        name if name in reader.split else variable_label(quoted(name), power) for name, power in term
    )
