"""Find rows that the design takes for independent people, although the tables or the files say that they are not.

A column of ids may have any name, so its values are examined too. A person's id is shared by a few rows, and about
equally many for each person, none of which are the same visit. Sites are shared by many rows, and ages and scores
repeat by chance.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence

from scipy import special

from hcica_nipype.design.design import Design
from hcica_nipype.design.units import Unit
from hcica_nipype.design.visits import is_family_column
from hcica_nipype.design.words import (
    CATEGORY_WORDS,
    QUANTITY_WORDS,
    comma_list,
    fold,
    grouped,
    is_number,
    quoted,
)
from hcica_nipype.study.covariates import MatchedTable
from hcica_nipype.tables.cells import DATE, MISSING
from hcica_nipype.tables.ids import INDEX, id_key, id_words, is_id_name, named_subject

Columns = Mapping[str, list[str]]
"""The text of each column for each independent block of the design. A missing value is empty."""

_VISIT_WORDS = re.compile(r"(?<![a-z])ses|visit|viscode|time_?point|wave|event")
_VISIT_PREFIX = re.compile(r"pre|post|before|after|baseline|followup|(ses|session|visit|wave|tp)[0-9]+\.")
_DAY = re.compile(r"(19|20)[0-9]{2}([0-9]{4}|\.[0-9]{1,2}\.[0-9]{1,2})\.")  # as `id_words` spells a date
_CODE = re.compile(r"(?=.*[A-Za-z]).*[0-9]{2}.*")
_FEWEST_PEOPLE = 6
_MOST_VISITS = 4  # of a person whom only the repeats of a value reveal
_CHANCE = 0.01  # of a false notice for a table


def is_one_to_one(first: Sequence[Hashable], second: Sequence[Hashable]) -> bool:
    """Return whether two equally long lists of labels divide their positions into exactly the same groups."""
    return len(set(first)) == len(set(second)) == len(set(zip(first, second, strict=True)))


def _groups(labels: Sequence[str]) -> list[list[int]]:
    """Return the positions of each label that is not empty."""
    positions = grouped(range(len(labels)), lambda position: labels[position])
    return [found for label, found in positions.items() if label]


def _repeat_as_ids_do(groups: list[list[int]], columns: Columns) -> bool:
    """Return whether groups of rows are too regular for values that repeat by chance.

    They are so if their sizes are nearly equal, or if another column, which would be the visit, never repeats in them.
    """
    sizes = [len(group) for group in groups]
    mean = sum(sizes) / len(sizes)
    # The number of chance repeats of a value varies at least as much as a Poisson count does.
    dispersion = sum((size - mean) ** 2 for size in sizes) / (mean - 1)
    chance = special.chdtr(len(sizes) - 1, dispersion)
    if len(sizes) >= _FEWEST_PEOPLE and mean <= _MOST_VISITS and chance < _CHANCE / len(columns):
        return True
    n_pairs = sum(size * (size - 1) // 2 for size in sizes)
    for name, texts in columns.items():
        if all(len({texts[row] for row in group}) == len(group) for group in groups):
            is_visit = _VISIT_WORDS.search(fold(name))
            n_alike = sum(count * (count - 1) for count in Counter(texts).values())
            chance = (1 - n_alike / (len(texts) * (len(texts) - 1))) ** n_pairs
            if chance < _CHANCE / len(columns) ** (1 if is_visit else 2) and (is_visit or len(sizes) > mean):
                return True
    return False


def _without_visits(texts: Sequence[str], visits: Sequence[list[str]]) -> Iterator[list[str]]:
    """Yield each way to read ids such as ``P001_y0`` or ``pre12`` as a person and a visit. Only the people are given.

    `visits` are the table's columns that seem to name visits.
    """
    words = list(map(id_words, texts))
    for cut in reversed(range(1, max(map(len, words)))):
        people = ["".join(found[:cut]) for found in words]
        endings = {"".join(found[cut:]) for found in words}
        if all(_VISIT_PREFIX.fullmatch(beginning) for beginning in people) and len(set(people)) > 1:
            yield ["".join(found[cut:]) for found in words]
        # An id that is a site and a number, such as NYU_07, has many endings for few beginnings.
        are_few = 2 * len(endings) <= len(set(people)) and len(endings) ** 2 <= len(texts)
        are_visits = all(map(_VISIT_WORDS.match, endings)) or all(map(_DAY.fullmatch, endings))
        if len(endings) > 1 and (are_few or are_visits):
            yield people
    for column in (column for column in visits if len(set(column)) > 1):
        for remove in (str.removeprefix, str.removesuffix):
            people = list(map(remove, texts, column))
            if all(map(str.__ne__, people, texts)) and 3 * len(set(people)) <= 2 * len(people):
                yield people


def _people_in(name: str, columns: Columns, visits: Sequence[list[str]]) -> Iterator[list[str]]:
    """Yield each way to read a column as naming the person of each row. Nothing is yielded for most columns."""
    texts = columns[name]
    is_named = is_id_name(name)
    is_other = any(words.search(fold(name)) for words in (CATEGORY_WORDS, QUANTITY_WORDS, _VISIT_WORDS))
    is_measured = any(DATE.fullmatch(text) or (is_number(text) and not text.isdigit()) for text in set(texts))
    # pandas.concat numbers the rows of each table from 0 again, whether or not they are the same people.
    is_concatenated = name.startswith(INDEX) and texts[:2] == ["0", "1"] and not visits
    if is_concatenated or (not is_named and (is_other or is_measured or not all(texts))):
        return
    are_codes = all(map(_CODE.fullmatch, texts))
    people = list(map(id_key, texts))
    groups = _groups(people)
    if 2 < len(groups) < sum(map(len, groups)):
        # A rater or a coil may have an id or a code too, but there are few of those.
        are_many = len(groups) >= max(_FEWEST_PEOPLE, len(texts) ** 0.5 if is_named else len(texts) / 3)
        if not name or ((is_named or are_codes) and are_many) or _repeat_as_ids_do(groups, columns):
            yield people
    if is_named or are_codes:
        yield from _without_visits(texts, visits)


def _columns_of(units: Sequence[Unit], tables: Sequence[MatchedTable]) -> Columns:
    """Return all that is known of these subjects or visits: their labels, their files, and each table's columns."""
    columns: dict[str, list[str]] = defaultdict(lambda: [""] * len(units))
    for place, unit in enumerate(units):
        for matched in reversed(tables):
            for row in matched.rows_of(unit)[:1]:
                for name, text in matched.table.named_texts(row):
                    columns[name][place] = "" if text.casefold() in MISSING else text
        columns[""][place] = unit.subject
        for file in (run.bold for run in unit.runs[:1] if run.bold.is_absolute()):
            columns["the files' subject"][place] = named_subject(str(file)) or ""
            columns["the files' name"][place] = file.name
    return dict(columns)


def dependence_notices(design: Design, units: Sequence[Unit], tables: Sequence[MatchedTable]) -> list[str]:
    """Return a notice if rows that the tests take for independent seem to be one person's visits, or relatives.

    `units` are the rows of the design. There is no notice if a factor already gives each of those people a mean, or
    if the rows fall into the same groups as a column of sites does.
    """
    # One row stands for each block, because the tests already allow for what a block's rows have in common.
    rows = list({block: row for row, block in enumerate(design.blocks)}.values())
    columns = _columns_of([units[row] for row in rows], tables) if design.columns else {}
    harmless = [[design.covariates[name][row] for row in rows] for name in design.levels]
    harmless += [texts for name, texts in columns.items() if CATEGORY_WORDS.search(fold(name))]
    visits = [texts for name, texts in columns.items() if _VISIT_WORDS.search(fold(name))]
    for name in sorted(columns, key=lambda name: (not is_family_column(name), not is_id_name(name))):
        if name in design.covariates and not is_id_name(name):
            continue
        for people in [columns[name]] if is_family_column(name) else _people_in(name, columns, visits):
            groups = _groups(people)
            largest = max(groups, key=len, default=[])
            # A column with only two values is probably a yes or no, such as family history.
            if len(groups) < 3 or len(largest) < 2 or any(is_one_to_one(people, known) for known in harmless):
                continue
            if is_family_column(name):
                return [
                    f"Some subjects share a value of {name}, which the formula ignores. If they are relatives, the "
                    f"p-values are too small: add + (1|{quoted(name)}) to the formula."
                ]
            return [
                f"Some values of {name or 'the id'} seem to name visits of one person, as in the rows with "
                f"{comma_list((repr(columns[name][row]) for row in largest), 4)}, which are fitted as several "
                "independent subjects. If so, the p-values are wrong: write the person alone in participant_id, spelt "
                "alike in each row, and the visit in a session column. For relatives, add + (1|family) to the formula."
            ]
    return []
