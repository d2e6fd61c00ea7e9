"""Give the figures and the report a study's results, which are computed from the fit and its findings."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hcica_nipype import analysis as steps
from hcica_nipype.files import counted
from hcica_nipype.messages import in_python
from hcica_nipype.model.hypotheses import Hypothesis, degrees_of_freedom, list_hypotheses, subgroup_maps
from hcica_nipype.outputs import derivatives
from hcica_nipype.results.clusters import cluster_columns, cluster_rows
from hcica_nipype.results.findings import StudyFindings
from hcica_nipype.results.fitted import Analysis
from hcica_nipype.results.record import study_record
from hcica_nipype.results.statements import contrast_label
from hcica_nipype.results.tables import FindingRow, Tables
from hcica_nipype.results.words import numbered_networks, without_folders
from hcica_nipype.settings import Questions
from hcica_nipype.spaces.space import Space
from hcica_nipype.stats.fdr import q_values

_AVERAGE = "at the sample's average covariates"
_FAMILY_WISE = {"pmax": "maximum statistic", "ptfce": "TFCE"}


@dataclass(frozen=True)
class Layer:
    """A layer holds a map for each network, with the thresholds (rules) that choose which voxels are shown."""

    name: str
    """The name of the subgroup or the contrast. It is empty for the population."""
    description: str
    unit: str
    values: NDArray
    """The maps, as (networks, voxels)."""
    kept: dict[str, NDArray]
    """The voxels (networks, voxels) that pass each rule, by its text, such as "FDR q < 0.05". The main rule is first.
    """

    def shown(self, network: int) -> tuple[str, NDArray]:
        """Return the rule to show for a network, and the voxels (voxels,) that pass it.

        It is the first rule that any voxel of the network passes, or else the main rule.
        """
        rule = max(self.kept, key=lambda rule: bool(self.kept[rule][network].any()))
        return rule, self.kept[rule][network]


@dataclass(frozen=True)
class Effect(Layer):
    """An effect is the layer of z maps of a contrast or of an F test."""

    weights: NDArray
    """The contrast's weight for each column of the design. An F test has 1 for each column of its term."""
    hypothesis: Hypothesis
    """The contrast or F test itself, which can also be tested on other values."""
    statistic: str
    """The test and its degrees of freedom, such as ``t(17)``."""

    corrections: dict[str, str]
    """The name that each rule's p-values have in file names, such as ``pmax``."""
    label: str = ""
    """A few words for the contrast in a figure's title."""
    clusters: dict[str, list[dict[str, Any]]] = field(default_factory=dict)
    """The rows of the table of clusters under each rule, the largest first. Arrays without a mask have none."""
    signs: dict[int, float] = field(default_factory=dict)
    """The sign that a finding's sentence gives the effect, by the index of the network. The peak has that sign."""

    @property
    def is_f(self) -> bool:
        """Tell whether this is an F test, whose z has no sign."""
        return self.hypothesis.weights is None

    @property
    def rule(self) -> str:
        """Return the rule for all figures and the table: the first that any voxel passes, or else the main rule."""
        return max(self.kept, key=lambda rule: bool(self.kept[rule].any()))

    def shown(self, network: int) -> tuple[str, NDArray]:
        return self.rule, self.kept[self.rule][network]

    def cluster_file(self, rule: str) -> str:
        """Return the name of the table of the clusters that pass a `rule`."""
        return derivatives.clusters(self.name, self.corrections[rule])

    @property
    def networks(self) -> list[int]:
        """Return the indices of the networks that have a significant voxel under `rule`."""
        return np.flatnonzero(self.kept[self.rule].any(axis=1)).tolist()

    def in_words(self, noun: str) -> str:
        """Say in a sentence for each rule how many voxels are significant, and in which networks."""
        sentences = []
        for rule, kept in self.kept.items():
            if not kept.any():
                sentences.append(f"No {noun} is significant at {rule}.")
                continue
            total = int(kept.sum())
            positive = int((self.values[kept] > 0).sum())
            if self.is_f:
                signs = ""
            elif 0 < positive < total:
                signs = f", {positive:,} positive and {total - positive:,} negative"
            else:
                sign = "positive" if positive else "negative"
                signs = f", all {sign}" if total > 1 else f", {sign}"
            where = numbered_networks(np.flatnonzero(kept.any(axis=1)).tolist())
            sentences.append(f"Significant at {rule} in {where}: {counted(total, noun)}{signs}.")
        return " ".join(sentences)

    def peak(self, network: int) -> int:
        """Return the significant voxel with the most extreme z."""
        z = self.values[network]
        height = z * self.signs[network] if network in self.signs else np.abs(z)
        return int(np.argmax(height * self.shown(network)[1]))


class PlainColumns:
    """This class stands in for the mask and geometry of arrays fitted without a mask. It names columns by number."""

    noun = "voxel"

    def __init__(self, kept_columns: NDArray) -> None:
        self._numbers = np.flatnonzero(kept_columns)
        self.size = len(self._numbers)

    def name_of(self, column: int) -> str:
        return f"column {self._numbers[column]}"

    place = name_of

    def scene(self, name: str | None) -> None:
        return None


def space_of(analysis: Analysis) -> Space | PlainColumns:
    """Return the fit's mask and geometry, or a stand-in if the data were arrays without a mask."""
    return analysis.sample.space or PlainColumns(analysis.sample.kept_columns)


def _network_layer(name: str, description: str, maps: NDArray, is_active: NDArray, threshold: float) -> Layer:
    """Make a layer of network maps that shows the active voxels."""
    return Layer(name, description, "value", maps, {f"P(active) > {threshold:g}": is_active})


def population_layer(analysis: Analysis, threshold: float = Questions.activation_threshold) -> Layer:
    """Return a fit's population maps, with the voxels whose probability of activation is above `threshold`."""
    fit = analysis.fit
    return _network_layer("", _AVERAGE, fit.population, fit.activation > threshold, threshold)


class Results:
    """This class gives the figures and the page all results of a study, for the command and the estimator alike.

    What is shown follows the questions in the analysis's recipe. `found` holds the findings, or is None if the
    study was not tested as a whole. `known_maps(name)` gives the maps of a test that exist already, by their
    statistic: any permutation p-values, and what the command has written. A test without z, p and q is run here.
    `has_files` says that there is an output folder, whose files the page can refer to.
    """

    def __init__(
        self,
        analysis: Analysis,
        found: StudyFindings | None,
        known_maps: Callable[[str], Mapping[str, NDArray]] = lambda name: {},
        *,
        has_files: bool = False,
    ) -> None:
        self.analysis = analysis
        self.fit = analysis.fit
        self.design = analysis.design
        self.space = space_of(analysis)
        self.asked = analysis.recipe.questions
        self.regions = analysis.recipe.regions
        self.stability = np.array(analysis.stability_scores)
        self.tables = found.tables if found else Tables(self.asked.alpha)
        self.has_files = has_files
        self._finding_z = found.z if found else {}
        self._known_maps = known_maps
        self._hypotheses = {test.name: test for test in list_hypotheses(self.design, self.asked.contrasts)}
        self.test_names = list(self._hypotheses)
        self.effects: dict[str, Effect] = {}
        """The tests that have been asked for so far, by name."""

    @cached_property
    def record(self) -> dict[str, Any]:
        """Return the study's record. Without an output folder, its messages name the estimator's parameters."""
        significant = {
            name: next(iter(self.effect(name).kept.values())).sum(axis=1).tolist() for name in self.test_names
        }
        record = study_record(self.analysis, self.tables, significant)
        for key in () if self.has_files else ("findings", "warnings", "notices"):
            record[key] = [in_python(text, estimator=True) for text in record[key]]
        return record

    def table(self, name: str) -> list[dict[str, Any]]:
        """Return the rows of a table that is stored with the fit, or none if it has no such table."""
        table = derivatives.tables_in(self.analysis).get(name)
        return [dict(zip(table.columns, row, strict=True)) for row in table.rows] if table else []

    def networks(self, subgroup: str | None = None) -> Layer:
        """Return the population's maps, or a subgroup's, with their active voxels."""
        threshold = self.asked.activation_threshold
        if not subgroup:
            return population_layer(self.analysis, threshold)
        spec = self.asked.subgroups[subgroup]
        maps, activation = subgroup_maps(self.fit, self.design, spec)
        return _network_layer(subgroup, spec, maps, activation > threshold, threshold)

    def effect(self, name: str) -> Effect:
        """Return the z maps of a contrast or an F test, with the voxels that pass each correction."""
        if name not in self.effects:
            self.effects[name] = self._tested(self._hypotheses[name])
        return self.effects[name]

    def _tested(self, hypothesis: Hypothesis) -> Effect:
        """Test a contrast or a term in each voxel, and threshold its maps by each correction."""
        asked = self.asked
        maps = dict(self._known_maps(hypothesis.name))
        if not maps.keys() >= {"z", "p", "q"}:
            # These are rounded as the command's files are, so that both give the same page.
            computed = steps.test(self.analysis, hypothesis, asked.test)
            computed["p"] = np.maximum(computed["p"], np.finfo(np.float32).tiny)
            maps |= {
                kind: computed[kind].astype(np.float32) for kind in computed.keys() & {"z", "effect", "p"}
            }
            tested = self.fit.activation > asked.activation_threshold if asked.fdr_within_active else None
            maps["q"] = q_values(maps["p"], asked.fdr, tested).astype(np.float32)
        rules = {f"FDR q < {asked.alpha:g}": "q"}
        rules |= {
            f"FWE p < {asked.alpha:g} ({words})": kind for kind, words in _FAMILY_WISE.items() if kind in maps
        }

        by_network = degrees_of_freedom(self.fit, self.design, hypothesis)
        dof = round(np.median(by_network).item(), 1) if self.design.groupings else by_network[0].item()
        statistic = "z" if asked.test == "z" else f"t({dof})"
        if hypothesis.weights is None:
            statistic = f"F({len(hypothesis.columns)}, {dof})"
        return Effect(
            name=hypothesis.name,
            description=hypothesis.description,
            unit="z",
            values=maps["z"],
            kept={rule: maps[kind] < asked.alpha for rule, kind in rules.items()},
            weights=hypothesis.contrasts(len(self.design.columns)).sum(axis=0),
            label=contrast_label(hypothesis, self.design),
            hypothesis=hypothesis,
            statistic=statistic,
            corrections=rules,
            clusters={rule: self._clusters(maps, kind) for rule, kind in rules.items()},
        )

    def _clusters(self, maps: Mapping[str, NDArray], correction: str) -> list[dict[str, Any]]:
        """Return the clusters in all networks that pass one `correction`, the largest first."""
        if (space := self.analysis.sample.space) is None:
            return []
        columns = cluster_columns(maps, space, self.regions)
        rows = cluster_rows(maps, space, self.regions, [correction], self.asked.alpha)

        def size(row: Mapping[str, Any]) -> float:
            area = row.get("area_mm2")
            return row["voxels"] if area is None or np.isnan(area) else area

        return sorted((dict(zip(columns, row, strict=True)) for row in rows), key=size, reverse=True)

    def finding(self, effect: Effect) -> Effect:
        """Return the same contrast, thresholded at the family-wise error rate of the whole study."""
        z = self._finding_z[effect.name]
        found = [row for row in self.tables.found("shape", effect.name) if row.voxels and not effect.is_f]
        signs = {row.network - 1: float(np.sign(row.effect)) for row in found}
        return replace(effect, values=z, kept={"the study's error rate": z != 0}, clusters={}, signs=signs)

    def finding_clusters(self, row: FindingRow) -> list[dict[str, Any]]:
        """Return the rows of finding_clusters.tsv that belong to one finding."""
        table = self.tables.clusters
        clusters = [dict(zip(table.columns, cells, strict=True)) for cells in table.rows] if table else []
        return [one for one in clusters if (one["contrast"], one["network"]) == (row.contrast, row.network)]

    def place(self, column: int) -> str:
        """Say where a column lies, for a caption."""
        region = self.regions and self.regions.name_of(column)
        return f"{self.space.place(column)} in {region}" if region else self.space.place(column)

    def notices(self) -> list[str]:
        """Return the notices, without the folders of the files that they name."""
        paths = [self.record["study"]["source"], *(file["path"] for file in self.record["inputs"])]
        return [without_folders(notice, paths) for notice in self.record["notices"]]
