"""Read the cell values that are saved in xlsx, xls and ods workbooks. Spreadsheet formulas are never evaluated."""

import io
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from typing import Any
from xml.etree import ElementTree

ZIP_MARK = b"PK\x03\x04"
OLE_MARK = b"\xd0\xcf\x11\xe0"

Rows = Iterable[tuple[int, Sequence[object]]]
"""The rows of a worksheet, each as its row number (from 1) and its values."""
_MOST_REPEATS = 200_000  # above the limits on rows and columns, so a table that reaches it is refused
_ODF = {
    name: f"{{urn:oasis:names:tc:opendocument:xmlns:{name}:1.0}}"
    for name in ("office", "table", "text", "style")
}
_TABLE = _ODF["table"]


def visible_sheets(content: bytes) -> Iterator[tuple[str, Rows]]:
    """Yield the name and the rows of each worksheet that is not hidden, given the bytes of a workbook."""
    if content.startswith(OLE_MARK):
        return _xls(content)
    archive = zipfile.ZipFile(io.BytesIO(content))
    return _ods(archive.read("content.xml")) if "content.xml" in archive.namelist() else _xlsx(content)


def _xlsx(content: bytes) -> Iterator[tuple[str, Rows]]:
    """Yield the name and the rows of each visible worksheet of an xlsx file."""
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True, keep_links=False)
    for sheet in (sheet for sheet in book.worksheets if sheet.sheet_state == "visible"):
        sheet.reset_dimensions()  # some programs record a wrong size, which would cut the table
        yield sheet.title, enumerate(sheet.iter_rows(values_only=True), 1)


def _xls(content: bytes) -> Iterator[tuple[str, Rows]]:
    """Yield the name and the rows of each visible worksheet of an xls file (the format of Excel 97 to 2003)."""
    import xlrd

    book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO(), ragged_rows=True)

    def value(cell: Any) -> object:
        """Return a cell's value, converting dates, errors and booleans from the numbers that xls stores for them."""
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    for sheet in (sheet for sheet in book.sheets() if not sheet.visibility):
        yield sheet.name, enumerate((list(map(value, row)) for row in sheet.get_rows()), 1)


def _ods_text(element: ElementTree.Element) -> str:
    """Return all the text inside an XML element of an ods spreadsheet."""
    if element.tag == f"{_ODF['text']}s":  # this element stands for spaces
        return " "
    inner = (_ods_text(child) + (child.tail or "") for child in element)
    return (element.text or "") + "".join(inner)


def _ods_value(cell: ElementTree.Element) -> object:
    """Return the stored value of a cell in an ods spreadsheet, and not the rounded value that is displayed."""
    office = _ODF["office"]
    kind = cell.get(f"{office}value-type")
    # Only the cell's own paragraphs are read, which leaves out any comment that is attached to it.
    text = " ".join(map(_ods_text, cell.findall(f"{_ODF['text']}p")))
    if kind in ("float", "percentage", "currency") and not text.startswith(("#", "Err:")):
        return float(cell.attrib[f"{office}value"])
    if kind == "boolean":
        return cell.get(f"{office}boolean-value") == "true"
    return cell.get(f"{office}date-value") or cell.get(f"{office}time-value") or text


def _repeats(element: ElementTree.Element, what: str) -> int:
    """Return how many times a row or a cell of an ods spreadsheet is repeated. `what` is "rows" or "columns"."""
    return int(element.get(f"{_TABLE}number-{what}-repeated", 1))


def _ods_rows(table: ElementTree.Element) -> Rows:
    """Yield the row number and the values of each row of an ods worksheet that is not empty.

    The format stores repeated rows and cells once, with a count. A sheet often ends in a million empty rows of a
    thousand empty cells, so empty rows and trailing empty cells are never expanded.
    """
    line = 1
    for row in table.iter(f"{_TABLE}table-row"):
        cells = [(_ods_value(cell), _repeats(cell, "columns")) for cell in row]
        while cells and cells[-1][0] == "":
            cells.pop()
        values: list[object] = []
        for value, count in cells:
            values += [value] * min(count, _MOST_REPEATS - len(values))
        count = _repeats(row, "rows")
        if values:
            for copy in range(min(count, _MOST_REPEATS)):
                yield line + copy, values
        line += count


def _ods(xml: bytes) -> Iterator[tuple[str, Rows]]:
    """Yield the name and the rows of each visible worksheet, given the ``content.xml`` of an ods file."""
    root = ElementTree.fromstring(xml)
    hidden = {
        style.get(f"{_ODF['style']}name")
        for style in root.iter(f"{_ODF['style']}style")
        if any(properties.get(f"{_TABLE}display") == "false" for properties in style)
    }
    for table in root.iter(f"{_TABLE}table"):
        if table.get(f"{_TABLE}style-name") not in hidden:
            yield table.get(f"{_TABLE}name", ""), _ods_rows(table)
