"""Read parcel time series and parcel maps from text tables, ``.npy`` files, arrays and DataFrames.

The parcels may be the columns or the rows. Their names may be in a header, in a first column, or absent.
"""

import hashlib
import io
import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from hcica_nipype.errors import InputError
from hcica_nipype.files import without_hash
from hcica_nipype.spaces import limits
from hcica_nipype.spaces.formats.stream import Stream, open_stream
from hcica_nipype.spaces.listed.reader import Reader, Take, is_symmetric
from hcica_nipype.spaces.name_tables import NO_REGION
from hcica_nipype.spaces.parcels.axis import ParcelAxis, numbered_names
from hcica_nipype.tables.cells import MISSING, SPREADSHEET_ERROR
from hcica_nipype.tables.delimited import DelimitedTextError, decode, find_separator, split_line, write_tsv

PARCEL_COLUMN = "parcel"
_PARCEL_COLUMNS = (PARCEL_COLUMN, "roi", "region", "label", "name", "node")
_NOT_PARCELS = re.compile(
    r"|unnamed: ?0|index|time(point|_s| \(s\))?|t|tr|volume|vol|frame|file|sub-brick", re.I
)
_COUNTING = re.compile(r"(v|x|t|tr|vol|volume|time|var|column)?[ _.-]?[0-9.]+", re.IGNORECASE)
_INTEGER = re.compile(r"[0-9]+(\.0*)?")
_PARCEL_PREFIX = re.compile(r"(roi|parcel|region|label|node|area)s?[ _.-]*", re.IGNORECASE)
_TIME_PREFIX = re.compile(r"(frame|time[ _]?point)s?[ _.-]*", re.IGNORECASE)
_CONFOUND = re.compile(
    r"(framewise_displacement|fd|rmsd|(std_)?dvars|global_signal|csf|white_matter|csf_wm|(trans|rot)_[xyz]"
    r"|([atcw]_comp_cor|cosine|motion_outlier|non_steady_state_outlier)_?[0-9]+)(_derivative1)?(_power2)?"
    r"|FramewiseDisplacement|GlobalSignal|WhiteMatter|(std)?DVARS"
)
_TWO_CELLS = re.compile(r'[^\s,;|"][\s,;|"]+[^\s,;|"]')
_HEAD_LINES = 20
_SHORTEST_COUNTER = 10
_STEP_ROUNDING = 0.03  # the relative error that rounding may cause in the steps of a column of times
# A study's runs have the same parcels, so what is worked out about their names need not be worked out for each.
_shared_axis = lru_cache(maxsize=16)(ParcelAxis)


@dataclass(frozen=True, eq=False)
class _Table:
    """This class holds the numbers of a parcel table, with its column names and row names if it has any."""

    values: NDArray
    """The numbers, as (rows, columns)."""
    header: tuple[str, ...] | None = None
    row_names: tuple[str, ...] | None = None
    in_rows: bool | None = None
    """True if the parcels are the rows, False if they are the columns, and None if the names do not show it."""


def _number(cell: str) -> float | None:
    """Read a cell as a number, allowing a decimal comma. Return NaN if it is missing, and None if it is text."""
    if cell.casefold() in MISSING:
        return np.nan
    try:
        return None if "_" in cell else float(cell.replace(",", ".").replace("−", "-"))
    except ValueError:
        return None


def _cells(line: str, separator: str | None) -> list[str]:
    """Split a line of a parcel table into trimmed cells. A separator of None means white space."""
    if separator and ('"' in line or "'" in line):
        return split_line(line, separator)
    # Most lines hold only numbers, and need no parsing of quotes.
    return [cell.strip(' \t"\u00a0') for cell in line.split(separator)]


def _separator(line: str) -> str | None:
    """Return the character that separates the cells in a line of numbers, or None if white space does."""
    if separator := find_separator(line.strip(), "\t;|"):
        return separator
    # In a line such as "1,5 2,5", spaces separate the cells and the commas are decimal marks.
    has_decimal_commas = "," in line and re.search(r"[0-9] +[-+]?[0-9]+,[0-9]", line)
    return None if has_decimal_commas else find_separator(line, ",")


def _is_comment(line: str, cells: Sequence[str]) -> bool:
    """Return whether a line of a parcel table is a ``#`` comment.

    A row of values is not a comment just because it begins with ``#N/A`` or a spreadsheet error such as ``#DIV/0!``.
    """
    first = cells[0]
    is_error = SPREADSHEET_ERROR.fullmatch(first) and any(
        _number(cell) is not None for cell in cells[1:] if cell
    )
    return line.lstrip().startswith("#") and _number(first) is None and not is_error


def _rows(name: str, text: str) -> list[tuple[int, list[str]]]:
    """Split the text of a parcel table into rows of equal length, and return each row's line number and cells.

    Titles and comments are dropped, except that a comment above the data with one cell per column is kept as the
    header. A line that holds only separators is a row of missing values. `name` is the file's name, for errors.
    """
    lines = list(enumerate(re.split(r"\r\n?|\n", text), 1))
    plain = [line for _, line in lines if line.strip(' \t,;|"') and not line.lstrip().startswith("#")]
    if not plain:
        raise InputError(f"{name}: has no rows of numbers. Export the series again.")
    # The separator and the width are taken from a line in the middle, which is unlikely to be a title or a header.
    filled = [line for line in plain if _TWO_CELLS.search(line)]
    typical = filled if len(filled) > 1 else plain
    middle = typical[len(typical) // 2]
    separator = _separator(middle)
    width = len(_cells(middle, separator))
    rows: list[tuple[int, list[str]]] = []
    empty: list[tuple[int, list[str]]] = []
    uneven: list[tuple[int, list[str]]] = []
    for number, line in lines:
        cells = _cells(line, separator)
        if not any(cells):
            if line and line.count(separator or " ") == width - 1:
                empty.append((number, [""] * width))
            elif line.strip():
                uneven.append((number, cells))
            continue
        if _is_comment(line, cells):
            cells = [cell.lstrip("# ") for cell in _cells(line.lstrip("# "), separator)]
            if rows or len(cells) != width or not any(cells):
                continue
        is_title = not rows and number <= _HEAD_LINES and width > 2 and sum(map(bool, cells)) == 1
        if not (is_title and _number(cells[0]) is None):
            rows.append((number, cells))
    if not rows:
        raise InputError(f"{name}: has no rows of numbers. Export the series again.")
    if len(rows[0][1]) == width - 1 and any(_number(cell) is None for cell in rows[0][1]):
        rows[0][1].insert(0, "")  # R gives the rows' names no heading
    # Between rows of data, a line with the wrong number of separators is checked like any other row.
    rows += [row for row in uneven if rows[0][0] < row[0] < rows[-1][0]]
    for number, cells in rows:
        if len(cells) < width and not any(_cells(middle, separator)[len(cells) :]):
            cells += [""] * (width - len(cells))
        if len(cells) < width or any(cells[width:]):
            raise InputError(
                f"{name}, line {number}: has {len(cells)} cells, where other rows have {width}. Give each row a "
                "value, or n/a, for each column."
            )
    return sorted((number, cells[:width]) for number, cells in rows + empty)


def _is_counter(values: NDArray) -> bool:
    """Return whether values are volume numbers or times, and so are not a signal.

    Such values rise or fall in equal steps. Steps may be skipped, as they are where volumes were censored.
    """
    steps = np.diff(values[np.isfinite(values)].astype(np.float64))
    if len(steps) + 1 < _SHORTEST_COUNTER:
        return False
    step = np.median(steps)
    if step == 0:
        return False
    multiples = np.maximum(np.rint(steps / step), 1)
    return np.allclose(steps / step, multiples, rtol=_STEP_ROUNDING)


def _counter_columns(values: NDArray) -> list[int]:
    """Return the indices of the columns that hold volume numbers or times instead of a signal.

    If half or more of the columns look like that, they are taken for data and none is returned.
    """
    rises_and_falls = (values[1:] <= values[:-1]).any(axis=0) & (values[1:] >= values[:-1]).any(axis=0)
    counters = [
        column for column in np.flatnonzero(~rises_and_falls).tolist() if _is_counter(values[:, column])
    ]
    return counters if 2 * len(counters) < values.shape[1] else []


def _without(table: _Table, rows: Sequence[int], columns: Sequence[int]) -> _Table:
    """Return a parcel table without the rows and the columns at the given indices."""

    def remaining(names: tuple[str, ...] | None, removed: Sequence[int]) -> tuple[str, ...] | None:
        return names and tuple(name for place, name in enumerate(names) if place not in removed)

    if not (rows or columns):
        return table
    values = np.delete(np.delete(table.values, list(rows), axis=0), list(columns), axis=1)
    return _Table(values, remaining(table.header, columns), remaining(table.row_names, rows), table.in_rows)


def _without_counters(table: _Table) -> _Table:
    """Return a parcel table without any column or row that holds volume numbers or times."""
    table = _without(table, [], _counter_columns(table.values))
    return _without(table, _counter_columns(table.values.T), [])


def _without_confounds(table: _Table, in_rows: bool) -> tuple[_Table, tuple[str, ...]]:
    """Remove the series that are named as confounds (such as ``csf``) or as background from a parcel table.

    Return the remaining table, with a column for each parcel, and the names that were removed. If all series have such
    names, none is removed.
    """
    if in_rows:
        table = _Table(table.values.T, table.row_names, table.header)
    names = table.header or ()
    places = [
        place for place, name in enumerate(names) if _CONFOUND.fullmatch(name) or NO_REGION.fullmatch(name)
    ]
    if len(places) == len(names):
        return table, ()
    return _without(table, [], places), tuple(names[place] for place in places)


def _is_header(first: Sequence[str], others: Sequence[Sequence[str]]) -> bool:
    """Return whether the first row of a parcel table is a header, given some of the rows below it.

    It is a header if most of its cells are words. It is also one if its cells are distinct integers that either count
    up by one or have non-integer values below them.
    """
    cells = [cell for cell in first[1:] or first if cell]
    if 2 * sum(_number(cell) is None for cell in cells) > len(cells):
        return True
    if len(cells) < 2 or not all(map(_INTEGER.fullmatch, cells)) or len(set(cells)) < len(cells):
        return False
    below = (cell for row in others for cell in row[1:] if cell.casefold() not in MISSING)
    return bool((np.diff(np.array(cells, float)) == 1).all()) or not all(map(_INTEGER.fullmatch, below))


def _is_index(heading: str | None, cells: Sequence[str], beside: Sequence[str]) -> bool:
    """Return whether a leading column of a parcel table holds row names or row numbers instead of data.

    `heading` and `cells` belong to that column. `beside` holds the table's last column, as an example of its data.
    """
    if heading is not None and (heading.casefold() in _PARCEL_COLUMNS or _NOT_PARCELS.fullmatch(heading)):
        return True
    values = [_number(cell) for cell in cells]
    if 2 * values.count(None) > len(values):
        return True
    if None not in values and _is_counter(np.array(values)):
        return True
    if None in values or len(values) < 5 or (heading and not _COUNTING.fullmatch(heading)):
        return False
    steps = np.diff(np.array(values, float))
    are_labels = all(map(_INTEGER.fullmatch, cells)) and len(set(cells)) == len(cells)
    if steps[0] > 0 and np.allclose(steps, steps[0]):
        return True
    # Distinct integers are atlas labels only if the data themselves are not integers.
    return are_labels and not all(_INTEGER.fullmatch(cell) or cell.casefold() in MISSING for cell in beside)


def _numbers(name: str, lines: Sequence[int], body: list[list[str]]) -> NDArray:
    """Convert rows of text cells to an array of numbers, with NaN for missing values. Other text is refused."""
    values = np.empty((len(body), len(body[0])))
    for line, cells, row in zip(lines, body, values, strict=True):
        try:
            row[:] = cells
        except ValueError:
            # NumPy's fast conversion fails on n/a and on decimal commas, so this row is read cell by cell.
            read = [_number(cell) for cell in cells]
            if None in read:
                raise InputError(
                    f"{name}, line {line}: {cells[read.index(None)][:40]!r} is not a number. Correct it, or write n/a."
                ) from None
            row[:] = read
    return values


def _plain_names(cells: Sequence[Any] | None) -> tuple[str, ...] | None:
    """Tidy the names of a table's rows or columns: remove extra spaces and XCP-D's hash, and write 1.0 as 1."""
    if cells is None:
        return None
    names = (without_hash(" ".join(str(cell).split())) for cell in cells)
    return tuple(str(int(float(name))) if _INTEGER.fullmatch(name) else name for name in names)


def _parcel_evidence(names: tuple[str, ...] | None) -> int:
    """Judge what the names of a table's rows or columns refer to: 1 for parcels, -1 for volumes, 0 if unclear."""
    if not names or all(map(_COUNTING.fullmatch, names)):
        return 0
    numbered = numbered_names(names)
    if not numbered or _PARCEL_PREFIX.fullmatch(numbered[0]):
        return 1
    return -1 if _TIME_PREFIX.fullmatch(numbered[0]) else 0


def _oriented(table: _Table) -> _Table:
    """Return the table with `in_rows` set to whether its names show the parcels to be its rows or its columns."""
    column_evidence, row_evidence = map(_parcel_evidence, (table.header, table.row_names))
    return replace(table, in_rows=None if column_evidence == row_evidence else row_evidence > column_evidence)


def _text_table(name: str, content: bytes) -> _Table:
    """Parse the bytes of a text file of parcel values into its numbers, its header and its row names."""
    text = decode(content)[0]
    try:
        rows = _rows(name, text)
    except DelimitedTextError as error:
        raise InputError(f"{name}: is not a table ({error}). Save it as TSV or CSV.") from None
    filled = [row for row in rows if any(row[1])]
    header = None
    if _is_header(filled[0][1], [cells for _, cells in filled[1:_HEAD_LINES]]):
        header_line, header = filled.pop(0)
        rows = [row for row in rows if row[0] > header_line]
    if not filled:
        raise InputError(f"{name}: has no rows of numbers. Export the series again.")
    first_column = [cells[0] for _, cells in filled]
    last_column = [cells[-1] for _, cells in filled]
    if len(rows) > len(filled) and _is_index(header[0] if header else None, first_column, last_column):
        # A real row would have a row name, so empty rows above and below the data are only padding.
        rows = [row for row in rows if filled[0][0] <= row[0] <= filled[-1][0]]
    lines, body = map(list, zip(*rows, strict=True))
    end = len(body[0])
    while end > 1 and not (header and header[end - 1]) and not any(row[end - 1] for row in body):
        end -= 1  # a separator at the end of each line
    # Skip the leading columns that name or number the rows. One with a heading such as "parcel" gives the row names
    # in preference to the others.
    first = 0
    row_names = None
    has_parcel_column = False
    while first < end - 1:
        heading = header[first] if header else None
        cells = [row[first] for row in body]
        if (first and heading is None) or not _is_index(heading, cells, [row[end - 1] for row in body]):
            break
        title = (heading or "").casefold()
        are_names = title in _PARCEL_COLUMNS or (len(set(cells)) == len(cells) and title != "sub-brick")
        if are_names and not has_parcel_column:
            has_parcel_column = title in _PARCEL_COLUMNS
            row_names = cells
        first += 1
    values = _numbers(name, lines, [row[first:end] for row in body])
    table = _Table(values, _plain_names(header and header[first:end]), _plain_names(row_names))
    table = _without_counters(table)
    return replace(table, in_rows=True) if has_parcel_column else _oriented(table)


def _npy_table(stream: Stream) -> _Table:
    """Read a ``.npy`` file of parcel values, checking its type and size before any memory is allocated."""
    name = stream.path
    try:
        start = stream.read(npy.MAGIC_LEN)
        is_first_version = npy.read_magic(io.BytesIO(start)) == (1, 0)
        length = stream.read(2 if is_first_version else 4)
        text = stream.read(min(int.from_bytes(length, "little"), 1 << 16))
        read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
        shape, is_fortran, dtype = read_header(io.BytesIO(length + text))
    except InputError:
        raise
    except Exception as error:  # NumPy evaluates the header as a literal, which fails in many ways
        raise InputError(f"{name}: is not a .npy file ({error}). Save it again with numpy.save.") from None
    if dtype.kind not in "biuf" or len(shape) not in (1, 2) or min(shape) < 1:
        raise InputError(f"{name}: holds {dtype} of the shape {shape}. Give numbers, as volumes × parcels.")
    count = int(np.prod(shape, dtype=object))
    limits.check_count(name, count, limits.MAX_TABLE_VALUES, "values")
    stream.check_room(count * dtype.itemsize)
    values = np.frombuffer(stream.read(count * dtype.itemsize), dtype)
    return _without_counters(_Table(np.atleast_2d(values.reshape(shape, order="F" if is_fortran else "C"))))


def _read(path: Path) -> tuple[_Table, str]:
    """Read a text or ``.npy`` file of parcel values, and return the table with the file's SHA-256 checksum."""
    with open_stream(path) as stream:
        if re.search(r"\.npy(\.gz)?$", path.name, re.IGNORECASE):
            return _npy_table(stream), stream.sha256()
        content = bytearray()
        for piece in stream.pieces():
            content += piece
            limits.check_count(path, len(content), limits.MAX_TABLE_BYTES, "bytes or more")
        return _text_table(str(path), bytes(content)), stream.sha256()


def _table_reader(name: str, table: _Table, load: Callable[[], tuple[_Table, str]]) -> Reader:
    """Describe a parcel table as a `Reader`: its parcels, its number of volumes, and a function to read its values.

    The values are not kept, so that describing every run of a study takes little memory. `load` reads them again when
    they are needed. If it is unclear whether the parcels are the rows or the columns, both ways are described.
    """

    def reading(in_rows: bool) -> Reader:
        """Describe the parcel table on the assumption that its parcels are the rows, or that they are the columns."""

        def read(take: Take) -> str:
            loaded, sha256 = load()
            take(0, _without_confounds(loaded, in_rows)[0].values)
            return sha256

        parcels, confounds = _without_confounds(table, in_rows)
        n_volumes, size = parcels.values.shape
        names = parcels.header or tuple(str(number) for number in range(1, size + 1))
        axis = _shared_axis(names, parcels.header is not None, in_rows)
        start = hashlib.sha256(parcels.values[0, 0].astype(np.float32).tobytes()).digest()
        return Reader(
            name,
            axis,
            n_volumes,
            read,
            start=start,
            map_names=parcels.row_names or (),
            confounds=confounds,
            is_matrix=is_symmetric(table.values),
        )

    limits.check_count(name, max(table.values.shape), limits.MAX_PARCELS, "rows or columns")
    if table.in_rows is None:
        return replace(reading(in_rows=False), transposed=reading(in_rows=True))
    return reading(table.in_rows)


def open_table(path: str | os.PathLike[str], *, keep_values: bool = False) -> Reader:
    """Open a text or ``.npy`` file of parcel values, and return its description with a function to read them.

    Describing a table takes parsing all of it. With `keep_values`, it is not parsed again when the values are read.
    """
    parsed = _read(Path(path))
    return _table_reader(
        str(path), parsed[0], (lambda: parsed) if keep_values else partial(_read, Path(path))
    )


def _values_in_memory(source: Any) -> NDArray:
    """Return an array or a DataFrame as a 2D array of numbers, and refuse anything else."""
    values = np.asarray(source)
    if values.ndim != 2 or values.dtype.kind not in "biuf" or not values.size:
        raise InputError(
            f"An array has {values.dtype} of the shape {values.shape}. Give numbers, as volumes × parcels."
        )
    return values


def _has_parcel_index(frame: Any) -> bool:
    """Return whether a DataFrame's index names parcels, which means that the parcels are its rows."""
    if str(frame.index.name).casefold() in _PARCEL_COLUMNS:
        return True
    row_names = _plain_names(frame.index) if frame.index.inferred_type == "string" else None
    return _parcel_evidence(row_names) > _parcel_evidence(_plain_names(frame.columns))


def names_parcels(source: Any) -> bool:
    """Return whether `source` is a DataFrame with real column names, or with parcel names in its index."""
    if not hasattr(source, "columns"):
        return False
    return list(source.columns) != list(range(len(source.columns))) or _has_parcel_index(source)


def _frame_table(frame: Any) -> _Table:
    """Convert a DataFrame to a parcel table. A column with a heading such as ``parcel`` gives the row names."""
    headings = [name for name in frame.columns if str(name).casefold() in _PARCEL_COLUMNS]
    frame = frame.set_index(headings[0]) if headings else frame
    frame = frame.loc[:, [not str(name).startswith("Unnamed: 0") for name in frame.columns]]
    names = _plain_names(frame.columns), _plain_names(frame.index)
    return _without_counters(_Table(_values_in_memory(frame), *names, _has_parcel_index(frame)))


def table_in_memory(source: Any) -> Reader:
    """Describe an array or a DataFrame of parcel values in the same way as a file of them.

    The parcels are its columns, unless a DataFrame's index or one of its columns holds the parcels' names.
    """
    if names_parcels(source):
        table = _frame_table(source)
    else:
        header = _plain_names(getattr(source, "columns", None))
        table = _Table(_values_in_memory(source), header, in_rows=False)
    name = "the DataFrame" if hasattr(source, "columns") else "the array"
    return _table_reader(name, table, lambda: (table, ""))


def write_table(path: Path, axis: ParcelAxis, maps: NDArray, names: Sequence[str]) -> None:
    """Write maps as a TSV file with one row per parcel and one column per map, at full float32 precision."""
    rows = ([name, *values] for name, values in zip(axis.names, maps.T.astype(np.float32), strict=True))
    write_tsv(path, [PARCEL_COLUMN, *names], rows)
