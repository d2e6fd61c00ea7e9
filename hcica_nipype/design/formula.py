"""Parse a model formula, such as ``group * age + sex``, into its terms. A formula is never run as code."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from hcica_nipype.design.limits import MAX_TERMS, MAX_VARIABLES, depths, reading
from hcica_nipype.design.transforms import Log, Only, Spline, Transform
from hcica_nipype.design.words import fold, matches, quoted, suggest, unquoted
from hcica_nipype.errors import InputError, Problems

Variable = tuple[str, int | Transform]
"""A table column's name, with the power to which it is raised or the function that is applied to it."""
Term = tuple[Variable, ...]
"""The variables of one term of a formula: one for a main effect, several for an interaction."""

MAX_SPLINE_DF = 10

_NAME = r"`[^`]+`|[\w.]+"
_LEVEL = r"""`[^`]*`|"[^"]*"|'[^']*'|[^()`"',=]+"""
_JOINT = "joint("
_USAGE = {
    "spline": f"spline(x, 3), with a column of numbers and 2 to {MAX_SPLINE_DF} degrees of freedom",
    "log": "log(x), with one column of positive numbers",
    "only": "only(score, group=level), with the column of the score and the one group that has it",
}
_ATOM = re.compile(
    rf"""C\(\s*(?P<factor>{_NAME})\s*
        (?:,\s*(?:ref(?:erence)?\s*=\s*(?P<ref>{_LEVEL})
                 |Treatment\(\s*(?:reference\s*=\s*)?(?P<treatment>{_LEVEL})\s*\))\s*)?\)
      | I\(\s*(?P<base>{_NAME})\s*(?:\*\*|\^)\s*(?P<power>[2-9])\s*\)
      | (?P<part>within|between)\(\s*(?P<changing>{_NAME})\s*\)
      | log\(\s*(?P<logged>{_NAME})\s*\)
      | spline\(\s*(?P<curved>{_NAME})\s*,\s*(?:df\s*=\s*)?(?P<df>[0-9]{{1,9}})\s*\)
      | only\(\s*(?P<score>{_NAME})\s*,\s*(?P<group>{_NAME})\s*==?\s*(?P<level>{_LEVEL})\s*\)
      | \(\s*1\s*\|\s*(?P<cluster>{_NAME})\s*\)
      | (?P<call>[\w.]+)\(
      | (?P<exponent>(?:\*\*|\^)\s*[0-9]+)
      | (?P<name>{_NAME})
      | (?P<other>[^\s+\-*:()])""",
    re.VERBOSE,
)


@dataclass(frozen=True)
class Formula:
    """A parsed model formula lists its terms, its factors, and the columns that group dependent subjects."""

    terms: tuple[Term, ...]
    """The terms, with main effects before interactions."""
    factors: dict[str, str | None]
    """The reference level that was asked for, or None, for each column that is written as ``C(column)``."""
    split: dict[str, tuple[str, str]]
    """The function and the column of each covariate such as ``within(age)``, here ``("within", "age")``."""
    clusters: tuple[str, ...]
    """The grouping columns, such as a family id, that are written as ``(1|column)``."""
    joint: tuple[Term, ...]
    """The terms that are written inside ``joint(...)``."""

    @property
    def transforms(self) -> list[tuple[str, Transform]]:
        """Return each function such as ``log`` that the formula applies, after the column that it is applied to."""
        variables = dict.fromkeys(variable for term in self.terms for variable in term)
        return [(name, which) for name, which in variables if isinstance(which, Transform)]

    @property
    def scores(self) -> dict[str, Only]:
        """Return the group of each column that is written as ``only(column, factor=level)``."""
        return {name: which for name, which in self.transforms if isinstance(which, Only)}

    def is_joint(self, term: Term) -> bool:
        """Return whether a term is tested only as a whole, because it contains a spline or a ``joint`` term."""
        has_spline = any(isinstance(which, Spline) for _, which in term)
        return has_spline or any(set(marked) <= set(term) for marked in self.joint)

    @property
    def covariates(self) -> list[str]:
        """Return the names of the covariates in the formula's terms, such as ``sex`` or ``within(age)``."""
        return list(dict.fromkeys(name for term in self.terms for name, _ in term))

    @property
    def covariate_columns(self) -> list[str]:
        """Return the table columns that the formula's covariates come from: ``age`` for ``within(age)``."""
        columns = [self.split[name][1] if name in self.split else name for name in self.covariates]
        return list(dict.fromkeys(columns))

    @property
    def columns(self) -> list[str]:
        """Return every table column that the formula needs, whether as a covariate or to group subjects."""
        return list(dict.fromkeys([*self.covariate_columns, *self.clusters]))

    def is_categorical(self, column: str) -> bool:
        """Return whether the formula treats a column's values as category labels, even if they are numbers."""
        return column in self.factors or (column in self.clusters and column not in self.covariate_columns)


def variable_label(column: str, which: int | Transform) -> str:
    """Return the label of a power or a function of a column, such as ``age``, ``I(age**2)`` or ``log(age)``."""
    if isinstance(which, Transform):
        return which.label(column)
    return column if which == 1 else f"I({column}**{which})"


def term_label(term: Term) -> str:
    """Return the label of a formula term, such as ``group:age``."""
    return ":".join(variable_label(*variable) for variable in term)


def whole_formula(formula: str, adjust_for: str | None, site: str | None = None) -> str:
    """Return the formula with the nuisance terms of `adjust_for` and the factor `site` appended, if there are any."""
    whole = f"{formula} + {adjust_for}" if adjust_for and adjust_for.strip() else formula
    return f"{whole} + C({quoted(unquoted(site))})" if site else whole


def adjusted_terms(
    formula: str, adjust_for: str | None, site: str | None, columns: Sequence[str]
) -> set[frozenset[Variable]]:
    """Return the nuisance terms: those of `adjust_for`, and `site` unless the formula has it.

    They are fitted but not tested. A term of `formula` is still tested if it is also part of an interaction in
    `adjust_for`. For example, with the formula ``group`` and ``adjust_for="group * site"``, ``group`` is tested.
    """
    if whole_formula(formula, adjust_for, site) == formula:
        return set()
    of_interest = parse_formula(str(formula), columns, whole=False).terms
    nuisance = parse_formula((adjust_for or "").strip() or "1", columns, whole=False).terms
    if site and ((site, 1),) not in of_interest:
        nuisance += (((site, 1),),)
    implied = {frozenset(term) for term in of_interest if any(set(term) < set(other) for other in nuisance)}
    return set(map(frozenset, nuisance)) - implied


def parse_formula(formula: str, columns: Sequence[str], *, whole: bool = True) -> Formula:
    """Parse a model formula, and match the names in it with the table's `columns`.

    Every interaction and power must come with its lower-order terms. Pass ``whole=False`` to skip that check when the
    text is only a part of the model.
    """
    reader = _Reader(columns)
    with reading("Formula", formula) as text:
        try:
            # Formulaic sees only placeholders and operators, so it has nothing to evaluate.
            algebra = _ATOM.sub(reader.placeholder, text.removeprefix("~"))
            reader.problems.raise_any()
            terms = _expand(algebra.replace(_JOINT, "("), reader)
            joint = tuple(term for inner in _inside_joint(algebra) for term in _expand(inner, reader))
            if whole:
                _check_transforms(terms)
                _check_terms(terms, reader)
        except InputError as error:
            # A column name with spaces or symbols causes confusing errors, so the missing backticks are reported
            # instead.
            folded = fold(text)
            problems = [
                f"write the column {name} in backticks: `{name}`."
                for name in filter(str.strip, columns)
                if quoted(name) != name and fold(name) in folded and f"`{fold(name)}`" not in folded
            ]
            raise InputError(*problems or error.problems) from None
    return Formula(terms, reader.factors, reader.split, tuple(dict.fromkeys(reader.clusters)), joint)


class _Reader:
    """This class replaces the variables in a formula with placeholders (v0, v1, ...) and records what each was."""

    def __init__(self, columns: Sequence[str]) -> None:
        self.columns = columns
        self.variables: list[Variable] = []
        self.factors: dict[str, str | None] = {}
        self.split: dict[str, tuple[str, str]] = {}
        self.clusters: list[str] = []
        self.problems = Problems()

    def placeholder(self, atom: re.Match[str]) -> str:
        """Return the text that replaces one matched piece of a formula, or refuse syntax that is not supported."""
        if atom["other"] == "~":
            raise InputError("the maps are the outcome; give only the covariates, as in 'group + age'.")
        if atom["other"] == "|":
            raise InputError(
                "write groups of related subjects as (1|column), with one column. Random slopes need no term: the "
                "tests allow for any covariance within such a group."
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
        if atom[0] == _JOINT:
            return f" {_JOINT}"
        if atom["call"] in _USAGE:
            raise InputError(f"cannot read {atom[0]}...). Write it as {_USAGE[atom['call']]}.")
        if atom["call"]:
            raise InputError(
                f"cannot read {atom[0]}...). The functions are C(x), C(x, ref=level), I(x**2), log(x), "
                "spline(x, 3), only(x, group=level), joint(terms), within(x) and between(x); put anything else in a "
                "column of the table."
            )
        if atom["exponent"]:
            if not atom.string[: atom.start()].rstrip().endswith(")"):
                raise InputError("write a power as x + I(x**2).")
            return atom[0]
        if atom["name"] in ("0", "1"):
            return atom[0]
        written = filter(None, atom.group("factor", "base", "changing", "logged", "curved", "score", "name"))
        column = self._column(unquoted(next(written)))
        if atom["part"]:
            self.split[f"{atom['part']}({column})"] = atom["part"], column
            column = f"{atom['part']}({column})"
        if atom["factor"]:
            self._note_factor(column, atom["ref"] or atom["treatment"])
        variable = (column, self._transform(atom) or int(atom["power"] or 1))
        if variable not in self.variables:
            self.variables.append(variable)
        if len(self.variables) > MAX_VARIABLES:
            raise InputError(f"it has too many terms. Use at most {MAX_VARIABLES} covariates.")
        return f" v{self.variables.index(variable)} "

    def spell(self, term: Term) -> str:
        """Write a term as the user would type it in a formula, for an error message."""
        words = (name if name in self.split else variable_label(quoted(name), which) for name, which in term)
        return ":".join(words)

    def _transform(self, atom: re.Match[str]) -> Transform | None:
        """Return the function that a matched piece of a formula applies to its column, if it applies one."""
        if atom["curved"]:
            if not 2 <= int(atom["df"]) <= MAX_SPLINE_DF:
                raise InputError(f"cannot use {atom[0]}. Write it as {_USAGE['spline']}.")
            return Spline(int(atom["df"]))
        if atom["score"]:
            factor = self._column(unquoted(atom["group"]))
            self._note_factor(factor, None)  # its groups may be coded as numbers
            return Only(factor, unquoted(atom["level"]))
        return Log() if atom["logged"] else None

    def _column(self, word: str) -> str:
        """Return the table column that a name in the formula refers to. Record a problem unless there is just one."""
        found = matches(word, self.columns)
        if not found:
            self.problems.add(f"there is no column {word!r}. {suggest(word, [*map(quoted, self.columns)])}")
        elif len(found) > 1:
            self.problems.add(f"{len(found)} columns are named {word!r}. Rename all but one.")
        return found[0] if found else word

    def _note_factor(self, column: str, reference: str | None) -> None:
        """Record that a column is a factor, with its reference level. Two different references are a problem."""
        earlier = self.factors.get(column)
        self.factors[column] = earlier if reference is None else unquoted(reference)
        if earlier is not None and earlier != self.factors[column]:
            self.problems.add(f"{column} is given two reference levels. Keep one.")


def _measure(node: Any, reader: _Reader) -> tuple[int, set[str]]:
    """Return the most terms that a node of Formulaic's syntax tree can expand to, and the placeholders in it.

    The number of terms grows exponentially with products and powers, so too many are refused before any is made. So
    is a variable times itself, which the algebra of formulas would silently reduce to the variable.
    """
    if not hasattr(node, "operator"):
        return 1, {node.token} - {"0", "1"}
    if len(node.args) == 1:  # a sign
        return _measure(node.args[0], reader)
    (n_left, left), (n_right, right) = (_measure(operand, reader) for operand in node.args)
    count = n_left + n_right
    squared = set()
    if node.operator.symbol in ("**", "^"):
        count = n_left ** min(int(node.args[1].token), MAX_TERMS)
        squared = left if n_left == 1 or len(left) == 1 else set()
        right = set()
    elif node.operator.symbol in ("*", ":"):
        count = n_left * n_right + (count if node.operator.symbol == "*" else 0)
        # (a + b) * (a + b) is a usual way to ask for all interactions of two, like (a + b)**2.
        squared = set() if left == right and len(left) > 1 else left & right
    if squared:
        name = reader.spell((reader.variables[int(min(squared)[1:])],))
        raise InputError(f"it multiplies {name} by itself, which adds nothing. Write a power as x + I(x**2).")
    if count > MAX_TERMS:
        raise InputError(f"it has too many terms, over {MAX_TERMS:,}. Use fewer covariates or interactions.")
    return count, left | right


def _expand(algebra: str, reader: _Reader) -> tuple[Term, ...]:
    """Expand a formula of placeholders, such as ``v0 * v1``, into its terms, with main effects first."""
    from formulaic.errors import FormulaicError
    from formulaic.parser import DefaultFormulaParser

    if not algebra.strip():
        raise InputError(
            "it is empty. Name covariates, or give '1' to estimate the networks without covariates."
        )
    try:
        _measure(DefaultFormulaParser().get_ast(algebra), reader)
        parsed: list = list(DefaultFormulaParser().get_terms(algebra))
        term_factors = [[factor.expr for factor in term.factors] for term in parsed]
    except InputError:
        raise
    except (FormulaicError, ValueError, TypeError, AttributeError, StopIteration, RecursionError):
        raise InputError("cannot read it. Join columns with +, * or :, and close every bracket.") from None
    if ["1"] not in term_factors:
        raise InputError("the population map is the intercept and cannot be removed. Leave out 0 and -1.")
    terms = [
        tuple(reader.variables[int(word[1:])] for word in words if word[0] == "v") for words in term_factors
    ]
    return tuple(sorted(dict.fromkeys(term for term in terms if term), key=len))


def _inside_joint(algebra: str) -> Iterator[str]:
    """Yield what stands in the brackets of each ``joint(...)`` of a formula whose brackets are known to be closed."""
    for opening in re.finditer(re.escape(_JOINT), algebra):
        rest = algebra[opening.end() :].replace(_JOINT, "(")
        yield rest[: depths(rest).index(-1)]


def _check_transforms(terms: tuple[Term, ...]) -> None:
    """Refuse a column that is used both in a spline or a one-group score and in another way, or a misplaced score."""
    problems = Problems()
    variables = dict.fromkeys(variable for term in terms for variable in term)
    for name, which in variables:
        label = variable_label(quoted(name), which)
        if isinstance(which, Spline | Only) and sum(other == name for other, _ in variables) > 1:
            raise InputError(f"{label} holds the whole effect of {name}. Write it so wherever {name} occurs.")
        if isinstance(which, Only):
            if ((which.factor, 1),) not in terms:
                problems.add(f"{label} needs its groups in the model. Add {quoted(which.factor)}.")
            if any((name, which) in term and which.factor in dict(term) for term in terms):
                problems.add(
                    f"{label} has a slope in one group, so it cannot interact with {which.factor}. Use +."
                )
    problems.raise_any()


def _check_terms(terms: tuple[Term, ...], reader: _Reader) -> None:
    """Refuse a formula in which an interaction or a power lacks its lower-order terms.

    Covariates are centred before they are multiplied, and without the lower-order terms that would change the model.
    A variable that is only subtracted, or that interacts with itself, is refused too.
    """
    problems = Problems()
    present = {frozenset(term) for term in terms}
    for variable in set(reader.variables).difference(*terms):
        problems.add(f"{variable_label(*variable)} is only subtracted. Add it with +, or leave it out.")
    for term in terms:
        if len(dict(term)) < len(term):
            problems.add(f"{reader.spell(term)} multiplies a column by itself. Write a power as I(x**2).")
            continue
        absent = [lower for lower in _lower_order_terms(term) if frozenset(lower) not in present]
        if absent:
            additions = " + ".join(map(reader.spell, absent))
            problems.add(f"{reader.spell(term)} needs its lower-order terms. Add {additions}.")
    problems.raise_any()


def _lower_order_terms(term: Term) -> list[Term]:
    """Return the terms that are one order below a term: ``a`` and ``b`` for ``a:b``, and ``x`` for ``I(x**2)``."""
    lower_terms = []
    for index, (column, power) in reversed(list(enumerate(term))):
        lowered = [(column, power - 1)] if isinstance(power, int) and power > 1 else []
        lower_terms.append((*term[:index], *lowered, *term[index + 1 :]))
    return [lower for lower in lower_terms if lower]
