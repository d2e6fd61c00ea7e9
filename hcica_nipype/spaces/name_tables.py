"""The names of a template's labels or volumes, from a table beside it. A table that does not fit gives none."""

import csv
import re
from contextlib import suppress
from pathlib import Path

from hcica_nipype.files import without_extension

_NAME_COLUMNS = ("name", "network", "region", "label")
_COLOUR = re.compile(r"(\s+[0-9]+){3,4}\s*$")  # as in FreeSurfer's lookup tables


def names_files(path: str | Path | None) -> list[Path]:
    """The table beside a template, if there is one: ``atlas.tsv``, ``.csv`` or ``.txt`` for ``atlas.nii.gz``."""
    stem = without_extension(str(path))
    tables = (Path(f"{stem}.{suffix}") for suffix in ("tsv", "csv", "txt") if path)
    return [table for table in tables if table.is_file() and table != Path(str(path))][:1]


def _rows(table: Path) -> list[list[str]]:
    text = table.read_text(encoding="utf-8-sig")
    lines = [line for line in text.splitlines() if line.strip() and not line.lstrip().startswith("#")]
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
    if not numbered:  # one row too many is a header, or the background
        listed = rows[-len(parts) :] if len(rows) - len(parts) in (0, 1) else []
        return {part: row[name] for part, row in zip(parts, listed, strict=False) if len(row) > name}
    index = header.index("index") if "index" in header and header.index("index") in numbered else numbered[0]
    names = {
        int(row[index]): row[name] for row in rows if len(row) > max(index, name) and row[index].isdecimal()
    }
    if sorted(names) == [part - 1 for part in parts] == list(range(len(parts))):  # counted from 0
        return {number + 1: text for number, text in names.items()}
    return names


def table_namings(path: str | Path, parts: list[int]) -> list[dict[int, str]]:
    """By label, or by volume from 1, from each column of the table beside `path` that names all the `parts`."""
    for table in names_files(path):
        with suppress(OSError, UnicodeDecodeError, csv.Error):
            return [names for names in _namings(_rows(table), parts) if names.keys() >= set(parts)]
    return []


def table_names(path: str | Path, parts: list[int]) -> dict[int, str]:
    """The likeliest of `table_namings`, or empty."""
    return next(iter(table_namings(path, parts)), {})
