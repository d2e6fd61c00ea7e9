"""Convert a DataFrame to a table of text, so that its cells are read by the same rules as those of a file."""

import os
from collections.abc import Mapping, Sized
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import pandas as pd

from hcica_nipype.design.words import as_text, comma_list, number_level
from hcica_nipype.errors import InputError
from hcica_nipype.tables.ids import INDEX
from hcica_nipype.tables.sheets import Row
from hcica_nipype.tables.table import Table

NAME = "covariates"
"""The name of a DataFrame of covariates in messages. It is also the name of the estimator's argument."""


def cell_text(value: Any) -> str:
    """Convert a DataFrame's value to text. Numbers keep all their digits, and missing values become empty."""
    if isinstance(value, bool) or not isinstance(value, Real):
        return "" if pd.isna(value) is True else as_text(value).strip()
    if isinstance(value, Integral):
        return str(value)
    return "" if pd.isna(value) else number_level(float(value))


def as_frame(covariates: Any) -> pd.DataFrame:
    """Convert the estimator's `covariates` argument to a DataFrame, or explain why that is not possible."""
    if isinstance(covariates, str | os.PathLike):
        raise InputError(
            f"{covariates}: the estimator takes a DataFrame. Read the table first, or use the command."
        )
    try:
        # pandas would read a table of Polars or Arrow without the names of its columns.
        return pd.DataFrame(covariates.to_pandas() if hasattr(covariates, "to_pandas") else covariates)
    except (ValueError, TypeError, ImportError) as error:
        columns = covariates.items() if isinstance(covariates, Mapping) else ()
        lengths = {name: len(column) for name, column in columns if isinstance(column, Sized)}
        if len(set(lengths.values())) > 1:
            found = comma_list(f"{name} has {length}" for name, length in lengths.items())
            raise InputError(
                f"{NAME}: its columns differ in length: {found}. Give each a value for each row."
            ) from None
        raise InputError(
            f"{NAME}: is not a table ({error}). Give a DataFrame, or a dict of columns."
        ) from None


def frame_table(frame: pd.DataFrame) -> Table:
    """Convert a DataFrame to a `Table` of text. Named index levels become extra columns, and rows count from 0."""
    columns = list(frame.items())
    index = {}
    for level, name in enumerate(frame.index.names):
        values = pd.Series(frame.index.get_level_values(level))
        if name is None:
            index[f"{INDEX} (level {level})" if level else INDEX] = list(map(cell_text, values))
        elif name not in frame.columns:
            columns.append((name, values))
    names = tuple(
        " ".join(as_text(name).split()) or f"Unnamed: {place}" for place, (name, _) in enumerate(columns)
    )
    texts = [list(map(cell_text, column)) for _, column in columns]
    rows = tuple(Row(line, tuple(column[line] for column in texts)) for line in range(len(frame)))
    categoricals = {
        name: column.reset_index(drop=True)
        for name, (_, column) in zip(names, columns, strict=True)
        if isinstance(column.dtype, pd.CategoricalDtype)
    }
    return Table(Path(NAME), names, rows, "", categoricals=categoricals, index=index)
