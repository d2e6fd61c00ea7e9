"""Gather all that the page shows of each finding: its pictures, clusters and checks, and its place in the viewer."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hcica_nipype.files import counted
from hcica_nipype.report import outcome_charts
from hcica_nipype.report.figure_set import FigureSet
from hcica_nipype.report.results import Effect, Layer, Results
from hcica_nipype.report.robustness import forest_chart
from hcica_nipype.report.saving import Picture
from hcica_nipype.report.slices import Painter, best_voxel, effect_figure, network_peak, unthresholded_figure
from hcica_nipype.results.measures import measure_named
from hcica_nipype.results.naming import network_names
from hcica_nipype.results.tables import (
    ALL_MEASURES,
    REFITS,
    Finding,
    FindingRow,
    OverviewRow,
    Perturbation,
    Tables,
)

Captioned = tuple[Picture | None, str]
"""A picture with its caption. The picture is None if another worker draws it."""

_MOST_CHARTED = 30  # findings, the strongest; drawing hundreds of connections one by one would take minutes
_EFFECTS_CAPTIONS = {
    "matrix": "The effect on each pair of networks, which are grouped by name. A dot marks a finding.",
    "intervals": "The effect on each network, with its unadjusted 95% confidence interval. Findings are orange.",
}


@dataclass
class Story:
    """A story is one finding's part of the page."""

    row: OverviewRow | FindingRow
    pictures: list[Captioned] = field(default_factory=list)
    forest: list[Captioned] = field(default_factory=list)
    clusters: list[dict[str, Any]] = field(default_factory=list)
    view: dict[str, Any] | None = None
    """The viewer's map, network and column for the finding's peak."""

    @property
    def anchor(self) -> str:
        """Return the id of the story's heading."""
        return f"finding-{self.row.finding.name.replace('_', '-')}"

    @property
    def picture_anchor(self) -> str:
        """Return the id of the story's pictures or, if it has none, of those of its whole measure."""
        return (
            f"{self.anchor}-picture" if self.pictures else f"finding-{self.row.contrast}-{self.row.measure}"
        )


def map_name(kind: str, effect: Effect, network: int) -> str:
    """Return the file name, without extension, of the figure of an effect in one network."""
    return f"{kind}-{effect.name}_{network_names(len(effect.values))[network].replace('_', '-')}"


def effects_picture(tables: Tables, contrast: str, measure: str, figures: FigureSet) -> Captioned:
    """Draw a contrast's effect on each network or pair in one measure, and return the picture with its caption."""
    name = f"{measure}-{contrast}"
    picture = figures.picture(name, outcome_charts.effects_chart, tables, contrast, measure)
    return picture, _EFFECTS_CAPTIONS[measure_named(measure).chart]


class StoryTeller:
    """This class draws the findings of one study's `results`."""

    def __init__(self, results: Results, painter: Painter, population: Layer, figures: FigureSet) -> None:
        self._results = results
        self._tables = results.tables
        self._painter = painter
        self._population = population
        self._figures = figures
        self._charted = set(results.tables.stated[:_MOST_CHARTED])

    def _overall(self, row: OverviewRow) -> Story:
        """Draw a test of all networks together: the predicted covariate, and the effect on each network or pair."""
        design = self._results.design
        effect = self._results.effect(row.contrast)
        story = Story(row)
        if np.isfinite(row.r_held_out):
            name = f"prediction-{row.contrast}_{row.measure}"
            picture = self._figures.picture(
                name, outcome_charts.predictions_chart, self._tables, row, design, effect
            )
            caption = (
                f"Each {design.unit} is predicted from other people's data. Both axes are adjusted for the other "
                f"covariates.{' The observed value is a combination of the columns of the term.' * effect.is_f}"
            )
            story.pictures.append((picture, caption))
        if row.measure != ALL_MEASURES and measure_named(row.measure).chart != "maps":
            story.pictures.append(effects_picture(self._tables, row.contrast, row.measure, self._figures))
        return story

    def _in_a_map(self, row: FindingRow) -> Story:
        """Draw a finding in shape: its significant voxels, or the whole z map if the difference is spread out."""
        results = self._results
        noun = results.space.noun
        effect = results.effect(row.contrast)
        network = row.network - 1
        name = map_name("finding", effect, network)
        if not row.voxels:
            picture = self._figures.picture(
                name, unthresholded_figure, self._painter, effect, self._population, network
            )
            caption = (
                f"No single {noun} is significant, so there are no clusters. All are shown, more faintly where z is "
                "small. The map suggests where the difference lies, but it is not a test."
            )
            column = best_voxel(effect, self._population, network)
            view = {"layer": f"effect-{effect.name}", "network": network, "column": column, "all": True}
            return Story(row, [(picture, caption)], view=view)
        found = results.finding(effect)
        peak = found.peak(network)
        picture = self._figures.picture(
            name, effect_figure, self._painter, results, found, self._population, network
        )
        z = found.values[network]
        signs = (
            f" ({(z > 0).sum():,} positive and {(z < 0).sum():,} negative)" if z.min() < 0 < z.max() else ""
        )
        caption = (
            f"{counted(row.voxels, noun)}{signs}, with the peak at {results.place(peak)}. A peak is selected for being "
            "extreme, so its plot overstates the effect."
        )
        view = {"layer": f"finding-{effect.name}", "network": network, "column": peak}
        return Story(row, [(picture, caption)], clusters=results.finding_clusters(row), view=view)

    def _in_values(self, row: FindingRow) -> Story:
        """Draw the subjects' values of a finding in a strength, a connection or a spectrum."""
        network = row.network - 1
        view = {"layer": "population", "network": network, "column": network_peak(self._population, network)}
        if row.finding not in self._charted:
            return Story(row, view=view)
        name = f"values-{row.finding.name}"
        picture = self._figures.picture(name, outcome_charts.subjects_chart, self._results, [row])
        caption = "The values are adjusted for the other covariates. A band is the pointwise 95% interval of the fit."
        return Story(row, [(picture, caption)], view=view)

    def _forest(self, finding: Finding) -> Iterator[Captioned]:
        """Draw a finding's checks if they include sites or refits. The two others are plain in their table."""
        checks = self._tables.checks(finding)
        has_sites_or_refits = any(row.perturbation in (Perturbation.WITHOUT_SITE, *REFITS) for row in checks)
        if finding in self._charted and has_sites_or_refits:
            name = f"robustness-{finding.name}"
            caption = (
                "The dashed line is the effect in everyone. Orange marks an effect of less than half of that."
            )
            yield self._figures.picture(name, forest_chart, checks, self._tables.title(finding)), caption

    def stories(self) -> dict[Finding, Story]:
        """Return the story of each overall finding, followed by those of its networks or pairs."""
        stories = []
        for overall in sorted(self._tables.overall_findings, key=self._tables.overview.index):
            stories.append(self._overall(overall))
            for row in self._tables.found(overall.measure, overall.contrast):
                is_map = measure_named(row.measure).chart == "maps"
                stories.append(self._in_a_map(row) if is_map else self._in_values(row))
        for story in stories:
            story.forest = list(self._forest(story.row.finding))
        return {story.row.finding: story for story in stories}
