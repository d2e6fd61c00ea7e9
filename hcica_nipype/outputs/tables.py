"""Write the tables of a study's findings as TSV files with their sidecars."""

from collections.abc import Sequence
from dataclasses import asdict, fields, replace
from typing import Any

import numpy as np

from hcica_nipype.design.design import Design
from hcica_nipype.outputs import derivatives
from hcica_nipype.outputs.derivatives import OutputWriter
from hcica_nipype.results.tables import (
    DeviationCountRow,
    DeviationRow,
    FindingRow,
    NetworkRow,
    OverviewRow,
    ReliabilityRow,
    RobustnessRow,
    Tables,
    UnitTable,
)


def write_rows(writer: OutputWriter, name: str, row_type: Any, rows: Sequence[Any], **about: Any) -> str:
    """Write `rows` as a table whose sidecar describes each column, and return the table's path."""
    descriptions = {table_field.name: table_field.metadata["description"] for table_field in fields(row_type)}
    return writer.described_table(name, descriptions, (vars(row).values() for row in rows), **about)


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
        (
            derivatives.ROBUSTNESS,
            RobustnessRow,
            tables.robustness,
            {"Description": "Each finding's effect in parts of the sample, and in any refits."},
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
    if found := tables.deviations:
        rows = [
            replace(
                row, participant_id=f"sub-{row.participant_id}", session=row.session and f"ses-{row.session}"
            )
            for row in found.rows
        ]
        about = {"Alpha": tables.alpha, "Summary": [*found.method, *found.summary]}
        described += [
            (
                derivatives.DEVIATIONS,
                DeviationRow,
                rows,
                {"Description": "Each person against the reference group."} | about,
            ),
            (
                derivatives.DEVIATION_COUNTS,
                DeviationCountRow,
                found.counts,
                {"Description": "How many people deviate."} | about,
            ),
        ]
    paths = {name: write_rows(writer, name, kind, rows, **about) for name, kind, rows, about in described}
    if tables.clusters:
        paths[derivatives.FINDING_CLUSTERS] = writer.plain_table(
            derivatives.FINDING_CLUSTERS, tables.clusters
        )
    of_findings = tables.finding_values or UnitTable(
        [], np.empty((len(design.units), 0)), {"Description": "There is no finding."}
    )
    paths[derivatives.FINDING_VALUES] = writer.unit_table(
        derivatives.FINDING_VALUES,
        design,
        of_findings.columns,
        of_findings.values,
        of_findings.about,
        with_covariates=True,
    )
    by_unit = {derivatives.measure_table(measure): table for measure, table in tables.values.items()}
    if tables.predictions:
        by_unit[derivatives.PREDICTIONS] = tables.predictions
    return paths | {
        name: writer.unit_table(name, design, table.columns, table.values, table.about)
        for name, table in by_unit.items()
    }
