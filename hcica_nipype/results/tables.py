"""The tables of a study's findings. The files, the report and the estimator all take them from here.

A table is a list of rows of one dataclass, whose fields give the columns their order, types and descriptions.
"""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, astuple, dataclass, field, fields
from pathlib import Path
from types import NoneType
from typing import Any, TypeVar, get_args

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.design.design import Design
from hcica_nipype.outputs import derivatives
from hcica_nipype.outputs.derivatives import OutputWriter
from hcica_nipype.settings import MEASURES, Questions

Row = TypeVar("Row")

_MISSING = "n/a"


def column(description: str) -> Any:
    return field(metadata={"description": description})


@dataclass(frozen=True)
class OverviewRow:
    """Does a contrast change a measure at all?"""

    contrast: str = column("The name of the contrast or of the F test.")
    measure: str = column("What was tested, in all tested networks together.")
    p: float = column(
        "The p-value of this test alone, from the measure's strongest part and, in the combined test, from its sum."
    )
    p_adjusted: float = column("The p-value, adjusted for the family-wise error of the whole study.")
    r_held_out: float = column(
        "The correlation of the covariate with its prediction from the measure, in people who were held out. Both are "
        "adjusted for the other covariates."
    )
    p_with_quality: float = column(
        "As p, with head motion and scan length adjusted for too. n/a if neither is known to vary, or if one cannot be "
        "told apart from the contrast."
    )


@dataclass(frozen=True)
class FindingRow:
    """Does a contrast change a measure in one network or pair?"""

    contrast: str = column("The name of the contrast or of the F test.")
    measure: str = column("What was tested.")
    network: int = column("The network's number, from 1.")
    other_network: int | None = column(
        "The second of a pair. With only two networks, also what a strength is relative to."
    )
    effect: float = column(
        "Per unit of the contrast. Shape: the mean over the voxels that were found with the sign of the strongest, or "
        "else that voxel's, as a share of the network's peak; those voxels are selected, so it is an overestimate. "
        "Strength: the log of a ratio. Connectivity: a difference in Fisher's z, or in the tangent space. Spectrum: "
        "the log of a ratio, in the band that differs most. n/a for an F test."
    )
    p: float = column(
        "The p-value of this test alone. For shape and spectrum it comes from the network's peak and, in the combined "
        "test, from its sum."
    )
    p_adjusted: float = column("The p-value, adjusted for the family-wise error over all rows.")
    ci_low: float = column("The lower end of the effect's 95% confidence interval, not adjusted.")
    ci_high: float = column("The upper end of that interval.")
    voxels: int | None = column("The number of voxels whose qstudy is below alpha.")
    detectable: float = column(
        "The effect that the study had 80% power to find; for shape, in a single voxel of the network."
    )
    statement: str | None = column("The finding in words, if p_adjusted is below alpha.")


@dataclass(frozen=True)
class NetworkRow:
    network: int = column("The network's number, from 1.")
    name: str | None = column("The network's name; n/a unless its best match is clear.")
    best_match: str | None = column(
        "The best match in the template, or else among the networks of Seitzman et al. 2020."
    )
    match_r: float | None = column("The correlation with that match.")
    stability: float | None = column("The score of stability.tsv.")
    outside_grey_matter: float | None = column(
        "The share of the network's squared values that lies outside grey matter."
    )
    artefact: str | None = column("Where it mostly lies, if it looks like an artefact.")
    tested: bool = column("Whether the network is among the tests of findings.tsv.")


@dataclass(frozen=True)
class ReliabilityRow:
    network: int = column("The network's number, from 1.")
    map_icc: float = column(
        "The intraclass correlation of a subject's visits, pooled over the network's own voxels."
    )
    strength_icc: float = column("The intraclass correlation of the network's strength.")


@dataclass(frozen=True)
class UnitTable:
    """Numbers with a row for each subject or visit."""

    columns: list[str]
    values: NDArray
    """The numbers, as (subjects or visits, columns)."""
    about: dict[str, Any]
    """The content of the table's JSON sidecar."""

    @classmethod
    def read(cls, path: Path) -> "UnitTable":
        rows = derivatives.read_rows(path)
        about = derivatives.read_sidecar(path)
        # A release's sidecar does not list the columns, which were all named for networks.
        columns = about.get("ValueColumns") or [name for name in rows[0] if name.startswith("network_")]
        values = [[_parsed(row[name], float) for name in columns] for row in rows]
        return cls(columns, np.array(values, float), about)

    def write(self, writer: OutputWriter, name: str, design: Design) -> str:
        return writer.unit_table(name, design, self.columns, self.values, self.about)


def _parsed(text: str, kind: Any) -> Any:
    kinds = get_args(kind) or (kind,)
    if text == _MISSING and NoneType in kinds:
        return None
    if text == _MISSING and kind is float:
        return np.nan
    return text == "True" if kind is bool else kinds[0](text)


def read_table(path: str | Path | None, row_type: type[Row]) -> list[Row]:
    """Read the rows of a table. One that was not written has none."""
    if path is None:
        return []
    columns = fields(row_type)  # type: ignore[arg-type]
    return [
        row_type(*(_parsed(row[one.name], one.type) for one in columns))
        for row in derivatives.read_rows(path)
    ]


def _write_table(writer: OutputWriter, name: str, row_type: Any, rows: Sequence[Any], **about: Any) -> str:
    descriptions = {one.name: one.metadata["description"] for one in fields(row_type)}
    return writer.described_table(name, descriptions, (vars(row).values() for row in rows), **about)


def to_frame(row_type: Any, rows: Sequence[Any]) -> Any:
    """Make a pandas DataFrame of a table."""
    import pandas as pd  # slow to import

    return pd.DataFrame(list(map(astuple, rows)), columns=[one.name for one in fields(row_type)])


def prediction_column(contrast: str, measure: str) -> str:
    return f"{contrast}_{measure}"


@dataclass(frozen=True)
class Family:
    """What was tested, and how, as far as the settings do not tell. The methods text is written from it."""

    measures: list[str] = field(default_factory=list)
    """The measures that had something to test."""
    has_sums: bool = False
    """Whether whole networks were tested, which takes the combined test and enough blocks."""
    quality_covariates: list[str] = field(default_factory=list)
    """What `OverviewRow.p_with_quality` is adjusted for."""
    has_predictions: bool = False


@dataclass(frozen=True)
class Tables:
    """All that a study found, except its maps."""

    alpha: float
    summary: list[str]
    """A sentence on the whole family, and then one for each finding."""
    overview: list[OverviewRow]
    tests: list[FindingRow]
    """The tests of single networks and pairs, the strongest first."""
    networks: list[NetworkRow]
    reliability: list[ReliabilityRow]
    """The test-retest reliability of each network. It is empty unless a subject came twice."""
    values: dict[str, UnitTable]
    """Each subject's values, by the name of the measure."""
    predictions: UnitTable | None
    """The held-out predictions behind each row of the overview."""
    family: Family

    def found(self, measure: str, contrast: str | None = None) -> list[FindingRow]:
        """Return a measure's significant networks or pairs, for one contrast or for all."""
        return [
            row
            for row in self.tests
            if row.statement and row.measure == measure and contrast in (None, row.contrast)
        ]

    @property
    def overall_findings(self) -> list[OverviewRow]:
        """The significant rows of the overview, the strongest first."""
        return sorted((row for row in self.overview if row.p_adjusted < self.alpha), key=lambda row: row.p)

    def grid(self) -> list[list[str]]:
        """Lay the overview out as text, with a row for each contrast and a column for each measure."""
        cells = {(row.contrast, row.measure): self._cell(row) for row in self.overview}
        contrasts = dict.fromkeys(row.contrast for row in self.overview)
        measures = self.family.measures
        return [
            ["", *measures],
            *([name, *(cells[name, measure] for measure in measures)] for name in contrasts),
        ]

    def _cell(self, row: OverviewRow) -> str:
        if row.p_adjusted >= self.alpha:
            return f"{row.p_adjusted:.2g}"
        held_out = f" (r = {row.r_held_out:.2f})" if np.isfinite(row.r_held_out) else ""
        return f"{row.p_adjusted:.2g} *{held_out}"

    def write(self, writer: OutputWriter, design: Design) -> dict[str, str]:
        """Write every table. Return their paths, by their names in the output tree."""
        described: list[tuple[str, type, Sequence[Any], dict[str, Any]]] = [
            (
                derivatives.OVERVIEW,
                OverviewRow,
                self.overview,
                {
                    "Description": "For each contrast and measure, the test of all networks together.",
                    "Alpha": self.alpha,
                    "QualityCovariates": self.family.quality_covariates,
                },
            ),
            (
                derivatives.FINDINGS,
                FindingRow,
                self.tests,
                {
                    "Description": "Every test of a network or a pair.",
                    "Alpha": self.alpha,
                    "Family": asdict(self.family),
                    "Summary": self.summary,
                },
            ),
            (
                derivatives.NETWORKS,
                NetworkRow,
                self.networks,
                {"Description": "The networks. Names and flags come from the population maps alone."},
            ),
        ]
        if self.reliability:
            description = (
                "Test-retest reliability: the subjects' share of the variance that the design leaves."
            )
            described.append(
                (derivatives.RELIABILITY, ReliabilityRow, self.reliability, {"Description": description})
            )
        paths = {
            name: _write_table(writer, name, kind, rows, **about) for name, kind, rows, about in described
        }
        by_unit = {derivatives.measure_table(measure): table for measure, table in self.values.items()}
        if self.predictions:
            by_unit[derivatives.PREDICTIONS] = self.predictions
        return paths | {name: table.write(writer, name, design) for name, table in by_unit.items()}

    @classmethod
    def read(cls, files: Mapping[str, Path], *, with_values: bool = True) -> "Tables":
        """Read what `write` wrote, from `files` by their names in the output tree. Absent tables are empty.

        The units' values of the measures can be large, and are left out unless `with_values`.
        """

        def sidecar(name: str) -> dict[str, Any]:
            return derivatives.read_sidecar(files[name]) if name in files else {}

        measures = [name for name in MEASURES if with_values and derivatives.measure_table(name) in files]
        predictions = files.get(derivatives.PREDICTIONS)
        return cls(
            alpha=sidecar(derivatives.FINDINGS).get("Alpha", Questions.alpha),
            summary=sidecar(derivatives.FINDINGS).get("Summary", []),
            overview=read_table(files.get(derivatives.OVERVIEW), OverviewRow),
            tests=read_table(files.get(derivatives.FINDINGS), FindingRow),
            networks=read_table(files.get(derivatives.NETWORKS), NetworkRow),
            reliability=read_table(files.get(derivatives.RELIABILITY), ReliabilityRow),
            values={name: UnitTable.read(files[derivatives.measure_table(name)]) for name in measures},
            predictions=UnitTable.read(predictions) if predictions else None,
            family=Family(**sidecar(derivatives.FINDINGS).get("Family", {})),
        )
