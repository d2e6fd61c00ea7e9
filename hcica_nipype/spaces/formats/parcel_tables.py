"""Series and maps of parcels, as text or as .npy. Names may be in a header, in a first column, or nowhere."""

import csv
import hashlib
import io
import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from hcica_nipype.errors import InputError
from hcica_nipype.spaces import limits
from hcica_nipype.spaces.formats.stream import Stream, open_stream
from hcica_nipype.spaces.listed.listing import Listing, Take
from hcica_nipype.spaces.parcels.axis import ParcelAxis, numbers
from hcica_nipype.tables.cells import MISSING
from hcica_nipype.tables.sheets import decode

PARCEL_COLUMN = "parcel"
_PARCEL_COLUMNS = (PARCEL_COLUMN, "roi", "region", "label", "name", "node")
_NOT_PARCELS = re.compile(
    r"|unnamed: ?0|index|time(point|_s| \(s\))?|t|tr|volume|vol|frame|file|sub-brick", re.I
)
_COUNTING = re.compile(r"(v|x|t|tr|vol|volume|time|var|column)?[ _.-]?[0-9.]+", re.IGNORECASE)
_WHOLE = re.compile(r"[0-9]+(\.0*)?")
_HEAD_LINES = 20


@dataclass(frozen=True, eq=False)
class _Table:
    values: NDArray
    """(rows, columns)"""
    header: tuple[str, ...] | None = None
    row_names: tuple[str, ...] | None = None
    in_rows: bool | None = None
    """Whether the parcels are its rows, if its names tell."""


def _number(cell: str) -> float | None:
    if cell.casefold() in MISSING:
        return np.nan
    try:
        return None if "_" in cell else float(cell.replace(",", ".").replace("−", "-"))
    except ValueError:
        return None


def _cells(line: str, separator: str | None) -> list[str]:
    if separator and '"' in line:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
    return [cell.strip(' \t"\u00a0') for cell in line.split(separator)]


def _separator(line: str) -> str | None:
    """None stands for spaces, between which commas are decimal marks."""
    for mark in "\t;|":
        if mark in line.strip():
            return mark
    return "," if "," in line and not re.search(r"[0-9] +[-+]?[0-9]+,[0-9]", line) else None


def _rows(name: str, text: str) -> list[tuple[int, list[str]]]:
    """Each row's line and cells. Titles and comments are dropped, but for one that has a cell for each column."""
    lines = [(number, line) for number, line in enumerate(re.split(r"\r\n?|\n", text), 1) if line.strip()]
    plain = [line for _, line in lines if not line.lstrip().startswith("#")]
    if not plain:
        raise InputError(f"{name}: has no rows of numbers. Export the series again.")
    middle = plain[len(plain) // 2]
    separator = _separator(middle)
    width = len(_cells(middle, separator))
    rows: list[tuple[int, list[str]]] = []
    for number, line in lines:
        cells = _cells(line, separator)
        if line.lstrip().startswith("#") and _number(cells[0]) is None:
            cells = [cell.lstrip("# ") for cell in _cells(line.lstrip("# "), separator)]
            if rows or len(cells) != width:
                continue
        is_title = not rows and number <= _HEAD_LINES and width > 2 and sum(map(bool, cells)) == 1
        if not (is_title and _number(cells[0]) is None):
            rows.append((number, cells))
    while len(rows) > 1 and not any(rows[-1][1]):
        rows.pop()
    while len(rows) > 1 and not any(rows[0][1]):
        rows.pop(0)
    if len(rows[0][1]) == width - 1 and any(_number(cell) is None for cell in rows[0][1]):
        rows[0][1].insert(0, "")  # R gives the rows' names no heading
    for number, cells in rows:
        if len(cells) < width and not any(_cells(middle, separator)[len(cells) :]):
            cells += [""] * (width - len(cells))
        if len(cells) < width or any(cells[width:]):
            raise InputError(
                f"{name}, line {number}: has {len(cells)} cells, where other rows have {width}. Give each row a "
                "value, or n/a, for each column."
            )
    return [(number, cells[:width]) for number, cells in rows]


def _is_header(first: Sequence[str], others: Sequence[Sequence[str]]) -> bool:
    """Words are names. So are distinct whole numbers, if they count up or the values below them are not whole."""
    cells = [cell for cell in first[1:] or first if cell]
    if 2 * sum(_number(cell) is None for cell in cells) > len(cells):
        return True
    if len(cells) < 2 or not all(map(_WHOLE.fullmatch, cells)) or len(set(cells)) < len(cells):
        return False
    below = (cell for row in others for cell in row[1:] if cell.casefold() not in MISSING)
    return bool((np.diff(np.array(cells, float)) == 1).all()) or not all(map(_WHOLE.fullmatch, below))


def _is_index(heading: str | None, cells: Sequence[str], beside: Sequence[str]) -> bool:
    """Whether a first column names or counts the rows."""
    if heading is not None and (heading.casefold() in _PARCEL_COLUMNS or _NOT_PARCELS.fullmatch(heading)):
        return True
    values = [_number(cell) for cell in cells]
    if 2 * values.count(None) > len(values):
        return True
    if None in values or len(values) < 5 or (heading and not _COUNTING.fullmatch(heading)):
        return False
    steps = np.diff(np.array(values, float))
    are_labels = all(map(_WHOLE.fullmatch, cells)) and len(set(cells)) == len(cells)
    return bool(steps[0] > 0 and np.allclose(steps, steps[0])) or (
        are_labels and not all(_WHOLE.fullmatch(cell) or cell.casefold() in MISSING for cell in beside)
    )


def _numbers(name: str, lines: Sequence[int], body: list[list[str]]) -> NDArray:
    values = np.empty((len(body), len(body[0])))
    for line, cells, row in zip(lines, body, values, strict=True):
        try:
            row[:] = cells
        except ValueError:
            read = [_number(cell) for cell in cells]
            if None in read:
                raise InputError(
                    f"{name}, line {line}: {cells[read.index(None)][:40]!r} is not a number. Correct it, or write n/a."
                ) from None
            row[:] = read
    return values


def _plain_names(cells: Sequence[Any] | None) -> tuple[str, ...] | None:
    if cells is None:
        return None
    names = (" ".join(str(cell).split()) for cell in cells)
    return tuple(str(int(float(name))) if _WHOLE.fullmatch(name) else name for name in names)


def _named(values: NDArray, header: Sequence[Any] | None, row_names: Sequence[Any] | None) -> _Table:
    names = _plain_names(header), _plain_names(row_names)
    columns_worded, rows_worded = (
        bool(own) and not all(map(_COUNTING.fullmatch, own or ())) for own in names
    )
    return _Table(values, *names, None if columns_worded == rows_worded else rows_worded)


@lru_cache(maxsize=1)
def _text_table(name: str, content: bytes) -> _Table:
    text = decode(content)[0]
    try:
        lines, body = map(list, zip(*_rows(name, text), strict=True))
    except csv.Error as error:
        raise InputError(f"{name}: is not a table ({error}). Save it as TSV or CSV.") from None
    header = None
    if _is_header(body[0], body[1:_HEAD_LINES]):
        header = body.pop(0)
        lines.pop(0)
    if not body:
        raise InputError(f"{name}: has no rows of numbers. Export the series again.")
    end = len(body[0])
    while end > 1 and not (header and header[end - 1]) and not any(row[end - 1] for row in body):
        end -= 1  # a separator at the end of each line
    first = 0
    row_names = None
    says_parcels = False
    while first < end - 1:
        heading = header[first] if header else None
        cells = [row[first] for row in body]
        if (first and heading is None) or not _is_index(heading, cells, [row[end - 1] for row in body]):
            break
        if (heading or "").casefold() in _PARCEL_COLUMNS and not says_parcels:
            says_parcels = True
            row_names = cells
        elif not says_parcels and len(set(cells)) == len(cells) and (heading or "").casefold() != "sub-brick":
            row_names = cells
        first += 1
    values = _numbers(name, lines, [row[first:end] for row in body])
    table = _named(values, header and header[first:end], row_names)
    return replace(table, in_rows=True) if says_parcels else table


def _npy_table(stream: Stream) -> _Table:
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
    return _Table(np.atleast_2d(values.reshape(shape, order="F" if is_fortran else "C")))


def _read(path: Path) -> tuple[_Table, str]:
    with open_stream(path) as stream:
        if re.search(r"\.npy(\.gz)?$", path.name, re.IGNORECASE):
            return _npy_table(stream), stream.sha256()
        content = bytearray()
        for piece in stream.pieces():
            content += piece
            limits.check_count(path, len(content), limits.MAX_TABLE_BYTES, "bytes or more")
        return _text_table(str(path), bytes(content)), stream.sha256()


def _listing(name: str, table: _Table, load: Callable[[], tuple[_Table, str]]) -> Listing:
    """It holds none of the values, so that a study's listings stay small."""

    def reading(in_rows: bool) -> Listing:
        def read(take: Take) -> str:
            loaded, sha256 = load()
            take(0, loaded.values.T if in_rows else loaded.values)
            return sha256

        n_volumes, size = table.values.shape[:: -1 if in_rows else 1]
        names, map_names = (table.row_names, table.header) if in_rows else (table.header, table.row_names)
        axis = ParcelAxis(names or numbers(size), names is not None, in_rows)
        start = hashlib.sha256(table.values[0, 0].astype(np.float32).tobytes()).digest()
        return Listing(name, axis, n_volumes, read, start=start, map_names=map_names or ())

    limits.check_count(name, max(table.values.shape), limits.MAX_PARCELS, "rows or columns")
    return replace(reading(False), turned=reading(True)) if table.in_rows is None else reading(table.in_rows)


def open_table(path: str | os.PathLike[str]) -> Listing:
    return _listing(str(path), _read(Path(path))[0], lambda: _read(Path(path)))


def table_in_memory(source: Any) -> Listing:
    """An array or a DataFrame. Its columns are the parcels, unless its index is named for them."""
    values = np.asarray(source)
    if values.ndim != 2 or values.dtype.kind not in "biuf" or not values.size:
        raise InputError(
            f"An array has {values.dtype} of the shape {values.shape}. Give numbers, as volumes × parcels."
        )
    is_frame = hasattr(source, "columns")
    table = _named(values, source.columns, source.index) if is_frame else _Table(values)
    table = replace(table, in_rows=is_frame and source.index.name == PARCEL_COLUMN)
    return _listing("the array", table, lambda: (table, ""))


def write_table(path: Path, axis: ParcelAxis, maps: NDArray, names: Sequence[str]) -> None:
    """A row for each parcel, with all the digits of float32."""
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, delimiter="\t", lineterminator="\n")
        writer.writerow([PARCEL_COLUMN, *names])
        for name, values in zip(axis.names, maps.T.astype(np.float32), strict=True):
            writer.writerow([name, *("n/a" if np.isnan(value) else str(value) for value in values)])
