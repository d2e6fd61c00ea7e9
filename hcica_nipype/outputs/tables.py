"""Write the tables of a study's findings as TSV files with their sidecars, and read them again."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, fields
from pathlib import Path
from types import NoneType
from typing import Any, TypeVar, get_args

import numpy as np

from hcica_nipype.design.design import Design
from hcica_nipype.outputs import derivatives
from hcica_nipype.outputs.derivatives import OutputWriter
from hcica_nipype.results.tables import (
    Family,
    FindingRow,
    NetworkRow,
    OverviewRow,
    ReliabilityRow,
    Tables,
    UnitTable,
)
from hcica_nipype.settings import MEASURES, Questions

Row = TypeVar("Row")

_MISSING = "n/a"


def _parsed(text: str, kind: Any) -> Any:
    """Convert the text of a cell to the type `kind`. "n/a" becomes None if the type allows it, and NaN for a float."""
    kinds = get_args(kind) or (kind,)
    if text == _MISSING and NoneType in kinds:
        return None
    if text == _MISSING and kind is float:
        return np.nan
    return text == "True" if kind is bool else kinds[0](text)


def read_table(path: str | Path | None, row_type: type[Row]) -> list[Row]:
    """Read a table as a list of `row_type`. The list is empty if `path` is None."""
    if path is None:
        return []
    columns = fields(row_type)  # type: ignore[arg-type]
    return [
        row_type(*(_parsed(row[table_field.name], table_field.type) for table_field in columns))
        for row in derivatives.read_rows(path)
    ]


def _write_table(writer: OutputWriter, name: str, row_type: Any, rows: Sequence[Any], **about: Any) -> str:
    """Write `rows` as a table whose sidecar describes each column, and return the table's path."""
    descriptions = {table_field.name: table_field.metadata["description"] for table_field in fields(row_type)}
    return writer.described_table(name, descriptions, (vars(row).values() for row in rows), **about)


def _read_unit_table(path: Path) -> UnitTable:
    rows = derivatives.read_rows(path)
    about = derivatives.read_sidecar(path)
    columns = about.get("ValueColumns") or [name for name in rows[0] if name.startswith("network_")]
    values = [[_parsed(row[name], float) for name in columns] for row in rows]
    return UnitTable(columns, np.array(values, float), about)


def write_tables(tables: Tables, writer: OutputWriter, design: Design) -> dict[str, str]:
    """Write every table. Return their paths, by their names in the output tree."""
    described: list[tuple[str, type, Sequence[Any], dict[str, Any]]] = [
        (
            derivatives.OVERVIEW,
            OverviewRow,
            tables.overview,
            {
                "Description": "For each contrast and measure, the test of all networks together.",
                "Alpha": tables.alpha,
                "QualityCovariates": tables.family.quality_covariates,
            },
        ),
        (
            derivatives.FINDINGS,
            FindingRow,
            tables.tests,
            {
                "Description": "Every test of a network or a pair.",
                "Alpha": tables.alpha,
                "Family": asdict(tables.family),
                "Summary": tables.summary,
            },
        ),
        (
            derivatives.NETWORKS,
            NetworkRow,
            tables.networks,
            {"Description": "The networks. Names and flags come from the population maps alone."},
        ),
    ]
    if tables.reliability:
        description = (
            "Test-retest reliability, as the intraclass correlation: the fraction of the residual variance that a "
            "subject's visits have in common."
        )
        described.append(
            (derivatives.RELIABILITY, ReliabilityRow, tables.reliability, {"Description": description})
        )
    paths = {name: _write_table(writer, name, kind, rows, **about) for name, kind, rows, about in described}
    by_unit = {derivatives.measure_table(measure): table for measure, table in tables.values.items()}
    if tables.predictions:
        by_unit[derivatives.PREDICTIONS] = tables.predictions
    return paths | {
        name: writer.unit_table(name, design, table.columns, table.values, table.about)
        for name, table in by_unit.items()
    }


def read_tables(files: Mapping[str, Path], *, with_values: bool = True) -> Tables:
    """Read what `write_tables` wrote, from `files` by their names in the output tree. Absent tables are empty.

    The subjects' values of the measures can be large, and are left out unless `with_values`.
    """

    def sidecar(name: str) -> dict[str, Any]:
        return derivatives.read_sidecar(files[name]) if name in files else {}

    measures = [name for name in MEASURES if with_values and derivatives.measure_table(name) in files]
    predictions = files.get(derivatives.PREDICTIONS)
    return Tables(
        alpha=sidecar(derivatives.FINDINGS).get("Alpha", Questions.alpha),
        summary=sidecar(derivatives.FINDINGS).get("Summary", []),
        overview=read_table(files.get(derivatives.OVERVIEW), OverviewRow),
        tests=read_table(files.get(derivatives.FINDINGS), FindingRow),
        networks=read_table(files.get(derivatives.NETWORKS), NetworkRow),
        reliability=read_table(files.get(derivatives.RELIABILITY), ReliabilityRow),
        values={name: _read_unit_table(files[derivatives.measure_table(name)]) for name in measures},
        predictions=_read_unit_table(predictions) if predictions else None,
        family=Family(**sidecar(derivatives.FINDINGS).get("Family", {})),
    )
