"""Read the names of an atlas's regions, or of a template's volumes, from a text table next to the image.

A table that does not name every region or volume is ignored.
"""

import re
from contextlib import suppress
from pathlib import Path

from hcica_nipype.files import is_there, open_input, without_extension
from hcica_nipype.tables.delimited import DelimitedTextError, find_separator, split_rows

_NAME_COLUMNS = ("name", "network", "region", "label")
NO_REGION = re.compile(
    r"([lr]h?[ _.-]|ctx-[lr]h-)?(background|unknown|unlabell?ed|\?\?\?|(.*[^a-z])?medial[ _.-]?wall(_[lr]h?)?)",
    re.IGNORECASE,
)
"""The names that atlases give to the area outside all regions, such as "background" or "medial wall"."""
_LISTED_VOLUMES = re.compile(r"(.*?[^\s,;:])[\s,;:]+([0-9]{1,4}(?:[\s,;:-]+[0-9]{1,4})*)[\s,;]*")
_COLOUR = re.compile(r"(\s+[0-9]+){3,4}\s*$")  # as in FreeSurfer's lookup tables


def names_files(path: str | Path | None) -> list[Path]:
    """Return the table of names next to an atlas image, as a list of one path, or an empty list if there is none.

    For ``atlas.nii.gz`` this is the first that exists of ``atlas.tsv``, ``atlas.csv`` and ``atlas.txt``.
    """
    stem = without_extension(str(path))
    tables = (Path(f"{stem}.{suffix}") for suffix in ("tsv", "csv", "txt") if path)
    return [table for table in tables if is_there(table) and table != Path(str(path))][:1]


def _lines(table: Path) -> list[str]:
    """Read the lines of a table of names, leaving out blank lines and ``#`` comments."""
    if not table.exists():  # a link whose content was never downloaded is refused
        open_input(table)
    text = table.read_text(encoding="utf-8-sig")
    return [line for line in text.splitlines() if line.strip() and not line.lstrip().startswith("#")]


def _names_from_volume_lists(lines: list[str], parts: list[int]) -> dict[int, str]:
    """Name a template's volumes from lines such as ``Visual 1, 4-6``, which is how NeuroMark lists its networks.

    The result maps volume numbers to names. It is empty unless the lines list each number in `parts` exactly once,
    and some line lists several.
    """
    named = []
    for line in lines:
        found = _LISTED_VOLUMES.fullmatch(line.strip())
        if not found:
            return {}
        for first, last in re.findall(r"([0-9]+)(?:\s*[-:]\s*([0-9]+))?", found[2]):
            named += [(number, found[1]) for number in range(int(first), int(last or first) + 1)]
    numbers = sorted(number for number, _ in named)
    return dict(named) if len(named) > len(lines) and numbers == parts else {}


def _rows(table: Path, lines: list[str]) -> list[list[str]]:
    """Split the lines of a table of region names into cells.

    If the table has no separator, each line is either a name, or a number followed by a name.
    """
    candidates = "\t" if table.suffix == ".txt" else "\t;,"
    separator = find_separator(lines[0], candidates) if lines else None
    if separator:
        return [[cell.strip() for cell in cells] for _, cells in split_rows(lines, separator)]
    rows = []
    for line in lines:
        if line.split()[0].isdecimal():
            rows.append(_COLOUR.sub("", line).split(maxsplit=1))
        else:
            rows.append([line.strip()])
    return rows


def _names_by_column(rows: list[list[str]], parts: list[int]) -> list[dict[int, str]]:
    """Return a mapping from region number to name for each text column of an atlas's table.

    Columns with a heading such as ``name`` or ``label`` come first. The table need not have a header.
    """
    body = rows[1:] or rows
    columns = range(min(map(len, body), default=0))
    number_columns = [column for column in columns if all(row[column].isdecimal() for row in body)]
    text_columns = [column for column in columns if column not in number_columns]
    if [row[0] for row in rows] == ["", *map(str, range(len(body)))]:
        number_columns.remove(0)  # pandas counts the rows like this, whatever their labels
    if not text_columns:
        return []
    header = [cell.lower() for cell in rows[0]]
    known = (header.index(word) for word in _NAME_COLUMNS if word in header)
    ranked = dict.fromkeys([*(column for column in known if column in text_columns), *text_columns])
    if number_columns:
        return [_names_by_number(rows, parts, column, number_columns) for column in ranked]
    return [_names_by_position(rows, parts, column) for column in ranked]


def _names_by_position(rows: list[list[str]], parts: list[int], column: int) -> dict[int, str]:
    """Map the region numbers `parts` to the names in a column, in row order, for a table that has no numbers.

    The table needs a row for each of `parts`, or for each number from 1 to the highest. A first row is skipped only if
    it is recognised as a header or as the background. An extra row that is not could as well be the name of a label
    that the image lacks, so such a table gives no names.
    """
    names = [row[column] if len(row) > column else "" for row in rows]
    has_header = not rows[0][0] or any(cell.lower().removesuffix("s") in _NAME_COLUMNS for cell in rows[0])
    names = names[has_header:]
    has_background = bool(names and NO_REGION.fullmatch(names[0]))
    names = names[has_background:]
    if len(names) == len(parts):
        return dict(zip(parts, names, strict=True))
    may_have_header = len(names) == len(parts) + 1 and not (has_header or has_background)
    return dict(enumerate(names, 1)) if len(names) == max(parts, default=0) and not may_have_header else {}


def _names_by_number(
    rows: list[list[str]], parts: list[int], column: int, number_columns: list[int]
) -> dict[int, str]:
    """Map region numbers to the names in a column, for a table that has the numbers in another column.

    The numbers come from the column ``index``, or else from the first of `number_columns`. If the table counts its
    regions from 0 and the atlas (`parts`) counts them from 1, the numbers are shifted to match.
    """
    header = [cell.lower() for cell in rows[0]]
    index = number_columns[0]
    if "index" in header and header.index("index") in number_columns:
        index = header.index("index")
    names = {
        int(row[index]): row[column]
        for row in rows
        if len(row) > max(index, column) and row[index].isdecimal()
    }
    counts_from_zero = sorted(names) == [part - 1 for part in parts] == list(range(len(parts)))
    if counts_from_zero and not NO_REGION.fullmatch(names.get(0, "")):
        return {number + 1: text for number, text in names.items()}
    return names


def table_namings(path: str | Path, parts: list[int]) -> list[dict[int, str]]:
    """Return every complete set of names in the table next to an atlas or template image, the likeliest first.

    `parts` are the atlas's label values, or the template's volume numbers from 1. Each set maps these numbers to
    names, and comes from one column of the table. An absent or unreadable table gives an empty list.
    """
    for table in names_files(path):
        with suppress(OSError, UnicodeDecodeError, DelimitedTextError):
            lines = _lines(table)
            namings = [_names_from_volume_lists(lines, parts), *_names_by_column(_rows(table, lines), parts)]
            return [names for names in namings if names.keys() >= set(parts)]
    return []
