"""The names of a template's labels or volumes, from a table beside it. A table that does not fit gives none."""

import csv
import re
from contextlib import suppress
from pathlib import Path

from hcica_nipype.files import is_there, open_input, without_extension

_NAME_COLUMNS = ("name", "network", "region", "label")
NO_REGION = re.compile(
    r"([lr]h?[ _.-]|ctx-[lr]h-)?(background|unknown|unlabell?ed|\?\?\?|(.*[^a-z])?medial[ _.-]?wall(_[lr]h?)?)",
    re.IGNORECASE,
)
"""The names that atlases give to what lies outside all of their regions."""
_LISTED_VOLUMES = re.compile(r"(.*?[^\s,;:])[\s,;:]+([0-9]{1,4}(?:[\s,;:-]+[0-9]{1,4})*)[\s,;]*")
_COLOUR = re.compile(r"(\s+[0-9]+){3,4}\s*$")  # as in FreeSurfer's lookup tables


def names_files(path: str | Path | None) -> list[Path]:
    """The table beside a template, if there is one: ``atlas.tsv``, ``.csv`` or ``.txt`` for ``atlas.nii.gz``."""
    stem = without_extension(str(path))
    tables = (Path(f"{stem}.{suffix}") for suffix in ("tsv", "csv", "txt") if path)
    return [table for table in tables if is_there(table) and table != Path(str(path))][:1]


def _lines(table: Path) -> list[str]:
    if not table.exists():  # a link whose content was never downloaded is refused
        open_input(table)
    text = table.read_text(encoding="utf-8-sig")
    return [line for line in text.splitlines() if line.strip() and not line.lstrip().startswith("#")]


def _domains(lines: list[str], parts: list[int]) -> dict[int, str]:
    """Read a list like NeuroMark's, whose lines have a name and then the numbers of all its volumes."""
    named = []
    for line in lines:
        if not (found := _LISTED_VOLUMES.fullmatch(line.strip())):
            return {}
        for first, last in re.findall(r"([0-9]+)(?:\s*[-:]\s*([0-9]+))?", found[2]):
            named += [(number, found[1]) for number in range(int(first), int(last or first) + 1)]
    return dict(named) if len(named) > len(lines) and sorted(number for number, _ in named) == parts else {}


def _rows(table: Path, lines: list[str]) -> list[list[str]]:
    separators = "\t" if table.suffix == ".txt" else "\t;,"
    if separator := next((one for one in separators if lines and one in lines[0]), None):
        return [[cell.strip() for cell in row] for row in csv.reader(lines, delimiter=separator)]
    return [
        _COLOUR.sub("", line).split(maxsplit=1) if line.split()[0].isdecimal() else [line.strip()]
        for line in lines
    ]


def _namings(rows: list[list[str]], parts: list[int]) -> list[dict[int, str]]:
    """One for each column of words, the likeliest first. The first row may be a header."""
    body = rows[1:] or rows
    columns = range(min(map(len, body), default=0))
    numbered = [column for column in columns if all(row[column].isdecimal() for row in body)]
    worded = [column for column in columns if column not in numbered]
    if not worded:
        return []
    header = [cell.lower() for cell in rows[0]]
    known = (header.index(word) for word in _NAME_COLUMNS if word in header)
    ranked = dict.fromkeys([*(column for column in known if column in worded), *worded])
    return [_names(rows, parts, column, numbered) for column in ranked]


def _names(rows: list[list[str]], parts: list[int], name: int, numbered: list[int]) -> dict[int, str]:
    """From the column `name`. The `numbered` columns may hold the labels."""
    header = [cell.lower() for cell in rows[0]]
    if not numbered:
        # Neither a heading nor the background may make up for a row that is absent.
        if len(header) > name and header[name] in _NAME_COLUMNS:
            rows = rows[1:]
        if rows and len(rows[0]) > name and NO_REGION.fullmatch(rows[0][name]):
            return (
                dict(zip(parts, (row[name] for row in rows[1:]), strict=True))
                if len(rows) == len(parts) + 1
                else {}
            )
        listed = rows[-len(parts) :] if len(rows) - len(parts) in (0, 1) else []
        return {part: row[name] for part, row in zip(parts, listed, strict=False) if len(row) > name}
    index = header.index("index") if "index" in header and header.index("index") in numbered else numbered[0]
    names = {
        int(row[index]): row[name] for row in rows if len(row) > max(index, name) and row[index].isdecimal()
    }
    counts_from_zero = sorted(names) == [part - 1 for part in parts] == list(range(len(parts)))
    if counts_from_zero and not NO_REGION.fullmatch(names.get(0, "")):
        return {number + 1: text for number, text in names.items()}
    return names


def table_namings(path: str | Path, parts: list[int]) -> list[dict[int, str]]:
    """By label, or by volume from 1, from each column of the table beside `path` that names all the `parts`."""
    for table in names_files(path):
        with suppress(OSError, UnicodeDecodeError, csv.Error):
            lines = _lines(table)
            namings = [_domains(lines, parts), *_namings(_rows(table, lines), parts)]
            return [names for names in namings if names.keys() >= set(parts)]
    return []


def table_names(path: str | Path, parts: list[int]) -> dict[int, str]:
    """The likeliest of `table_namings`, or empty."""
    return next(iter(table_namings(path, parts)), {})
