"""Define the tables of a study's findings. The files, the report and the estimator all take them from here.

A table is a list of rows of one dataclass, whose fields give the columns their order, types and descriptions.
"""

from collections.abc import Sequence
from dataclasses import MISSING, astuple, dataclass, field, fields
from enum import StrEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.results.words import numbered_networks

ALL_MEASURES = "all"
"""The measure's name in those rows of overview.tsv that hold the pooled test."""
OBSERVED = "_observed"
"""The end of the name of a column of predictions.tsv that holds what was to be predicted."""


_R_LOW = (
    "The lower end of the 95% confidence interval of {}. For a finding, it allows for the selection of significant "
    "results."
)
_N_REPLICATION = (
    "The number of new people like these with whom --replicate has 80% power for this finding. It is n/a for an F "
    "test, and if the effect to expect is so small that 10,000 would not do."
)


def column(description: str, default: Any = MISSING) -> Any:
    """Declare a dataclass field as a table's column, with the `description` that its JSON sidecar gives."""
    return field(default=default, metadata={"description": description})


@dataclass(frozen=True)
class Finding:
    """This class says what a test is about: a contrast, a measure and, unless it covers all, a network or a pair."""

    contrast: str
    measure: str
    network: int | None = None
    other_network: int | None = None

    @property
    def networks(self) -> list[int]:
        """Return the numbers, from 1, of the networks that the test names."""
        return [number for number in (self.network, self.other_network) if number]

    @property
    def name(self) -> str:
        """Return a name for columns, links and files, such as ``age_connectivity_03_07``."""
        return "_".join([self.contrast, self.measure, *(f"{number:02}" for number in self.networks)])


class AboutAFinding:
    """This is the base of the rows that have some or all of the fields of a `Finding`."""

    @property
    def finding(self) -> Finding:
        """Return what the row is about."""
        return Finding(**{one.name: getattr(self, one.name, None) for one in fields(Finding)})  # type: ignore[arg-type]


@dataclass(frozen=True)
class OverviewRow(AboutAFinding):
    """A row of overview.tsv says whether a contrast changes a measure in any of the tested networks."""

    contrast: str = column("The name of the contrast or of the F test.")
    measure: str = column(
        "The measure that was tested, in all tested networks together; or all, for the pooled test of whether the "
        "contrast matters in any way."
    )
    p: float = column(
        "The unadjusted p-value of this test. It comes from the measure's strongest network or pair and, in the "
        "pooled and combined tests, also from the sum of all its squared effects."
    )
    p_adjusted: float = column("The p-value, adjusted for the family-wise error of the whole study.")
    r_held_out: float = column(
        "The correlation of the covariate with its prediction from the measure, in people who were held out. Both are "
        "adjusted for the other covariates. With a site, whole sites are held out, unless the contrast needs "
        "one of them."
    )
    p_with_quality: float = column(
        "The unadjusted p-value with head motion and scan length as further covariates. It is n/a if neither is known "
        "to vary, or if one cannot be told apart from the contrast."
    )
    r_low: float = column(_R_LOW.format("r_held_out"), np.nan)
    r_high: float = column("The upper end of that interval.", np.nan)
    n_replication: int | None = column(_N_REPLICATION, None)


@dataclass(frozen=True)
class FindingRow(AboutAFinding):
    """A row of findings.tsv says whether a contrast changes a measure in one network or pair."""

    contrast: str = column("The name of the contrast or of the F test.")
    measure: str = column("The measure that was tested.")
    network: int = column("The network's number, from 1.")
    other_network: int | None = column(
        "The second network of a pair. In a study of only two networks, it is also the network that a strength is "
        "relative to."
    )
    effect: float = column(
        "The effect per unit of the contrast; n/a for an F test. For shape, it is the mean over the significant voxels "
        "that have the sign of the strongest voxel (or that voxel's effect, if none is significant), as a fraction of "
        "the network's peak. Those voxels are selected, so it is an overestimate. For strength, it is the log of a "
        "ratio. For connectivity, it is a difference in Fisher's z, or in the tangent space. For spectrum, it is the "
        "log of a ratio, in the band that differs most."
    )
    p: float = column(
        "The unadjusted p-value of this test. For shape and spectrum it comes from the network's strongest voxel or "
        "band and, in the pooled and combined tests, also from the sum of its squared effects."
    )
    p_adjusted: float = column("The p-value, adjusted for the family-wise error over all rows.")
    ci_low: float = column(
        "The lower end of the effect's 95% confidence interval, not adjusted for other rows. For spectrum, it allows "
        "for the choice of band. It is n/a for shape, whose voxels are selected."
    )
    ci_high: float = column("The upper end of that interval.")
    voxels: int | None = column("The number of voxels whose qstudy is below alpha.")
    detectable: float = column(
        "The effect that the study had 80% power to find; for shape, in a single voxel of the network."
    )
    statement: str | None = column("The finding in words, if p_adjusted is below alpha.")
    r: float = column(
        "The standardised effect of a finding: the partial correlation with the covariate, in the effect's direction. "
        "For shape and spectrum, it is that of the covariate's prediction from this network, in people who were held "
        "out. It is n/a for an F test of a strength or a connection.",
        np.nan,
    )
    r_low: float = column(_R_LOW.format("r"), np.nan)
    r_high: float = column("The upper end of that interval.", np.nan)
    n_replication: int | None = column(_N_REPLICATION, None)


class Perturbation(StrEnum):
    """These are the ways in which the analysis is changed to check a finding."""

    NONE = "none"
    AT_SITE = "at site"
    WITHOUT_SITE = "without site"
    WITHOUT_MOVERS = "without the fifth who moved most"
    WITHOUT_PERSON = "without the most influential"
    FEWER = "fewer networks"
    MORE = "more networks"
    SEED = "another seed"


REFITS = (Perturbation.FEWER, Perturbation.MORE, Perturbation.SEED)


@dataclass(frozen=True)
class RobustnessRow(AboutAFinding):
    """A row of robustness.tsv gives a finding's effect after one change to the analysis."""

    contrast: str = column("The name of the contrast or of the F test.")
    measure: str = column("The measure of the finding, or all.")
    network: int | None = column("The network's number, from 1; n/a for all networks together.")
    other_network: int | None = column("The second network of a pair.")
    perturbation: str = column(f"What was changed: {'; '.join(Perturbation)}.")
    detail: str | None = column("Which site, person, number of networks or seed.")
    n_subjects: int = column("The number of people in this estimate.")
    effect: float = column(
        "The effect on the finding's column of finding_values.tsv, per unit of the contrast. For an F test, it is per "
        "standard deviation of the pattern that fits the whole sample. It is n/a if it cannot be estimated."
    )
    ci_low: float = column(
        "The lower end of its 95% confidence interval, which does not allow for selection."
    )
    ci_high: float = column("The upper end of that interval.")
    p: float = column(
        "The unadjusted p-value of this regression on one value. It is not the finding's own test."
    )
    relative: float = column("The effect divided by that with no perturbation.")
    p_heterogeneity: float = column("The p-value of the F test that the sites' own effects differ.", np.nan)
    match_r: float = column(
        "The lowest correlation of the finding's networks with their best matches in a refit.", np.nan
    )

    @property
    def label(self) -> str:
        """Return the check in a few words, such as "without site NYU"."""
        if self.perturbation == Perturbation.NONE:
            return "everyone"
        if self.perturbation in (*REFITS, Perturbation.WITHOUT_PERSON):
            return f"{self.perturbation} ({self.detail})"
        return f"{self.perturbation} {self.detail or ''}".strip()


@dataclass(frozen=True)
class NetworkRow:
    """A row of networks.tsv gives a network's name and quality, and says whether it was tested."""

    network: int = column("The network's number, from 1.")
    name: str | None = column("The network's name; n/a unless its best match is good enough.")
    best_match: str | None = column(
        "The best match in the template, or else among the networks of Seitzman et al. 2020."
    )
    match_r: float | None = column("The spatial correlation of the network with its best match.")
    stability: float | None = column("The network's stability score, as in stability.tsv.")
    outside_grey_matter: float | None = column(
        "The share of the network's squared values that lies outside grey matter."
    )
    artefact: str | None = column(
        "Where the network mostly lies, if it looks like an artefact; otherwise n/a."
    )
    tested: bool = column("Whether the network is among the tests of findings.tsv.")


@dataclass(frozen=True)
class ReliabilityRow:
    """A row of reliability.tsv gives a network's test-retest reliability."""

    network: int = column("The network's number, from 1.")
    map_icc: float = column(
        "The intraclass correlation of the map over a subject's visits, pooled over the voxels inside the network."
    )
    strength_icc: float = column("The intraclass correlation of the network's strength.")


@dataclass(frozen=True)
class ReplicationRow:
    """A row of replication.tsv says whether one finding of an earlier study comes back in this one."""

    contrast: str = column("The name of the contrast or of the F test in the earlier study.")
    measure: str = column(
        "The measure of the claim; or all, for the claim that the contrast matters in any way."
    )
    network: int | None = column("The network's number in the earlier study; n/a for all networks together.")
    other_network: int | None = column("The second network of a pair.")
    effect_discovery: float = column(
        "The effect per unit of the contrast in the earlier study; n/a for an F test. For a strength or a connection, "
        "it is in the unit of findings.tsv, and is an overestimate, as it was selected. For a weighted sum, it is in "
        "standard deviations of that score, in people who were held out."
    )
    effect_replication: float = column("The same effect in this study.")
    r_discovery: float = column(
        "The partial correlation of the score with the covariate in the earlier study. For a weighted sum, it is that "
        "in people who were held out, as r_held_out is."
    )
    r_replication: float = column(
        "The partial correlation in this study, which is positive in the claim's direction; n/a for an F test."
    )
    p: float = column("The unadjusted p-value in this study. It is one-sided, except for an F test.")
    p_adjusted: float = column("The p-value, adjusted for the family-wise error over all claims.")
    power: float = column(
        "The chance that the claim would replicate in this sample, if the earlier study's effects are true after "
        "correction for their selection; n/a for an F test."
    )
    replicated: bool = column("Whether p_adjusted is below alpha.")
    claim: str = column("The claim in words.")


@dataclass(frozen=True)
class UnitTable:
    """This class holds a table of numbers with a row for each subject or visit (a unit)."""

    columns: list[str]
    values: NDArray
    """The numbers, as (subjects or visits, columns)."""
    about: dict[str, Any]
    """The content of the table's JSON sidecar."""


@dataclass(frozen=True)
class PlainTable:
    """A plain table holds the rows of an output file that is only shown, so that it can be stored with the fit."""

    columns: list[str]
    rows: list[list[Any]]
    about: dict[str, Any]
    """The content of the table's JSON sidecar."""

    @classmethod
    def described(cls, columns: dict[str, str], rows: list[list[Any]], **about: str) -> "PlainTable":
        """Make a table whose sidecar describes each column. `columns` maps their names to their descriptions."""
        descriptions = {name: {"Description": text} for name, text in columns.items()}
        return cls(list(columns), rows, {**about, **descriptions})


def to_frame(row_type: Any, rows: Sequence[Any]) -> Any:
    """Make a pandas DataFrame of a table."""
    import pandas as pd  # slow to import

    columns = [table_field.name for table_field in fields(row_type)]
    return pd.DataFrame(list(map(astuple, rows)), columns=columns)


def prediction_column(contrast: str, measure: str) -> str:
    """Return the name of the column of predictions.tsv for a contrast and a measure."""
    return f"{contrast}_{measure}"


@dataclass(frozen=True)
class Family:
    """This class records facts about the family of tests that the methods text needs and the settings do not give."""

    measures: list[str] = field(default_factory=list)
    """The measures that had something to test."""
    has_sums: bool = False
    """Whether whole networks were tested by sum tests, which the peak test and very small samples lack."""
    quality_covariates: list[str] = field(default_factory=list)
    """What `OverviewRow.p_with_quality` is adjusted for."""
    has_predictions: bool = False
    is_pooled: bool = False
    """Whether the measures' sums were pooled for any contrast."""
    n_fine_components: int = 0
    """The number of principal components whose covariance was pooled with the measures."""
    is_guarded: bool = False
    """Whether the findings had to hold in the time courses of each subject's expected maps."""
    perturbations: list[str] = field(default_factory=list)
    """The kinds of check that the findings got, as robustness.tsv names them."""


@dataclass(frozen=True)
class DeviationRow:
    """A row of deviations.tsv compares one network of one person with the reference group."""

    participant_id: str = column("The subject.")
    session: str | None = column(
        "The visit, if the design has visits. For a change, it is the later of the two."
    )
    network: int = column("The network's number, from 1.")
    measure: str = column(
        "Shape, strength or connectivity. A name that ends in _change is about the change since the visit before."
    )
    z: float = column(
        "For strength, its distance from the expected one, in the reference people's standard deviations. For shape "
        "and connectivity, how much further they lie from the expected ones than reference people's do, relative to "
        "this person's other networks; only a large positive value is unusual."
    )
    p: float = column("The fraction of the reference people's scores of this measure that are more extreme.")
    p_adjusted: float = column(
        "The p-value, adjusted for all of this person's networks, measures and visits: the score's rank among the most "
        "extreme scores of the reference people or families, each of whom was left out in turn."
    )
    beyond_reference: bool = column(
        "Whether the score is more extreme than any of any other reference person."
    )
    since: str | None = column("For a change, the earlier visit, whose values are subtracted.")


@dataclass(frozen=True)
class DeviationCountRow:
    """A row of deviation_counts.tsv counts the people of one group who deviate in one network."""

    group: str = column("The reference group, or a level of the factor that chose it.")
    network: int = column("The network's number, from 1.")
    people: int = column("The number of people in the group.")
    deviating: int = column("How many have an adjusted p-value below alpha, in any measure and visit.")
    beyond_reference: int = column("How many are more extreme than every other reference person.")


@dataclass(frozen=True)
class Deviations:
    """The comparison of single people with a reference group."""

    rows: list[DeviationRow]
    counts: list[DeviationCountRow]
    method: list[str]
    """Sentences on the reference group, and on what it is too small to show."""
    summary: list[str]
    """A sentence on each group of people."""
    verdicts: dict[str, str]
    """What was found in each person, as a sentence without its subject."""
    standing_out: list[str]
    """The people who deviate, or who are beyond every reference person, the most extreme first."""


@dataclass(frozen=True)
class Tables:
    """This class holds all that a study found, except its maps. It is empty until the study has been tested."""

    alpha: float
    summary: list[str] = field(default_factory=list)
    """A sentence on the whole family, and then one for each finding."""
    overview: list[OverviewRow] = field(default_factory=list)
    tests: list[FindingRow] = field(default_factory=list)
    """The tests of single networks and pairs, the strongest first."""
    networks: list[NetworkRow] = field(default_factory=list)
    reliability: list[ReliabilityRow] = field(default_factory=list)
    """The test-retest reliability of each network. It is empty unless a subject came twice."""
    values: dict[str, UnitTable] = field(default_factory=dict)
    """Each subject's values, by the name of the measure."""
    predictions: UnitTable | None = None
    """The covariate's cross-validated predictions, for each row of overview.tsv."""
    family: Family = field(default_factory=Family)
    stated: list[Finding] = field(default_factory=list)
    """The finding that each sentence of the `summary` states, from its second sentence on."""
    robustness: list[RobustnessRow] = field(default_factory=list)
    verdicts: dict[Finding, str] = field(default_factory=dict)
    """What each finding's checks show, in words."""
    finding_values: UnitTable | None = None
    clusters: PlainTable | None = None
    """The clusters of the findings in shape. It is None for arrays without a mask."""
    labels: dict[str, str] = field(default_factory=dict)
    """The words for each contrast in a figure or a heading, by its name."""
    deviations: Deviations | None = None

    def title(self, finding: Finding) -> str:
        """Return a heading for a finding, such as "Connectivity of networks 3 and 7, age"."""
        what = "All measures" if finding.measure == ALL_MEASURES else finding.measure.capitalize()
        if finding.network:
            what += f" of {numbered_networks([number - 1 for number in finding.networks])}"
        return f"{what}, {self.labels[finding.contrast]}"

    def checks(self, finding: Finding) -> list[RobustnessRow]:
        """Return a finding's rows of robustness.tsv, beginning with the whole sample's."""
        return [row for row in self.robustness if row.finding == finding]

    def found(self, measure: str, contrast: str | None = None) -> list[FindingRow]:
        """Return a measure's significant networks or pairs, for one contrast or for all."""
        return [
            row
            for row in self.tests
            if row.statement and row.measure == measure and contrast in (None, row.contrast)
        ]

    @property
    def overall_findings(self) -> list[OverviewRow]:
        """Return the tests across all networks whose adjusted p-value is below alpha, the strongest first."""
        return sorted((row for row in self.overview if row.p_adjusted < self.alpha), key=lambda row: row.p)

    @property
    def overview_columns(self) -> list[str]:
        """Return the measures of the overview in their order, beginning with any pooled test."""
        return list(dict.fromkeys(row.measure for row in self.overview))

    def grid(self) -> list[list[str]]:
        """Lay the overview out as text, with a row for each contrast and a column for each measure."""
        lines: dict[str, list[str]] = {}
        for row in self.overview:  # each contrast has the same measures, in the same order
            lines.setdefault(row.contrast, [row.contrast]).append(self._cell(row))
        return [["", *self.overview_columns], *lines.values()]

    def _cell(self, row: OverviewRow) -> str:
        """Format a row's adjusted p-value. A significant one gets an asterisk and any cross-validated correlation."""
        if row.p_adjusted >= self.alpha:
            return f"{row.p_adjusted:.2g}"
        held_out = f" (r = {row.r_held_out:.2f})" if np.isfinite(row.r_held_out) else ""
        return f"{row.p_adjusted:.2g} *{held_out}"
