"""Fill in the Jinja templates of the report, of the summaries in notebooks and of the methods text."""

from collections.abc import Mapping
from pathlib import PurePath
from typing import Any

import jinja2

from hcica_nipype.files import counted, plural
from hcica_nipype.outputs import derivatives
from hcica_nipype.results import words

# Their cells are names, even where they look like numbers.
_TEXT_COLUMNS = ("level", "factor", "trial_type", "name", "best_match", "contrast", "parcel", "peak_region")


def _cell(value: Any, column: str) -> str:
    """Format a table's cell, which may be a number or a file's text. A fraction is cut to three digits."""
    if value is None or value != value:  # only NaN differs from itself
        return "n/a"
    if isinstance(value, int) or column in _TEXT_COLUMNS or str(value).isdigit():
        return str(value)
    try:
        return words.number(float(value))
    except ValueError:
        return value


def _cells(row: Any) -> Mapping[str, Any]:
    """Return a table's row, which is a mapping or a dataclass, as a mapping from column to value."""
    return row if isinstance(row, Mapping) else vars(row)


_HTML = jinja2.Environment(
    loader=jinja2.PackageLoader("hcica_nipype.report"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_HTML.globals["names"] = derivatives  # the names of the output files
_HTML.filters |= {
    "counted": counted,
    "plural": plural,
    "cell": _cell,
    "cells": _cells,
    "file_name": lambda path: PurePath(path).name,
    "g": "{:g}".format,
    "paragraph": lambda text: " ".join(text.split()),
    "listed": words.listed,
    "span": words.span,
    "two_decimals": words.two_decimals,
}
# The line break after a tag is kept, because it may be all that separates two words.
_MARKDOWN = _HTML.overlay(autoescape=False, trim_blocks=False, lstrip_blocks=False)


def render(template: str, /, **values: Any) -> str:
    """Fill in an HTML template. The values are escaped."""
    return _HTML.get_template(template).render(**values)


def render_markdown(template: str, /, **values: Any) -> str:
    """Fill in a Markdown template. The values are not escaped."""
    return _MARKDOWN.get_template(template).render(**values)
