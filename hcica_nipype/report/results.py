"""Give the figures and the report a study's results, from the stages' files or from a fit in memory."""

import json
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hcica_nipype import analysis as steps
from hcica_nipype.files import counted
from hcica_nipype.messages import in_python
from hcica_nipype.model.hypotheses import Hypothesis, degrees_of_freedom, list_hypotheses
from hcica_nipype.outputs import derivatives
from hcica_nipype.outputs.stored_fit import load_analysis
from hcica_nipype.outputs.tables import read_tables
from hcica_nipype.report.methods import methods_text
from hcica_nipype.results.clusters import cluster_columns, cluster_rows
from hcica_nipype.results.findings import StudyFindings
from hcica_nipype.results.fitted import Analysis
from hcica_nipype.results.record import study_record
from hcica_nipype.results.regions import Regions, read_regions
from hcica_nipype.results.tables import Tables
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
    is_f: bool
    statistic: str
    """The test and its degrees of freedom, such as ``t(17)``."""

    corrections: dict[str, str]
    """The name that each rule's p-values have in file names, such as ``pmax``."""

    @property
    def hypothesis(self) -> Hypothesis:
        """Return the contrast or F test as a hypothesis, so that it can be tested on other values."""
        if self.is_f:
            return Hypothesis(
                self.name, self.description, columns=tuple(np.flatnonzero(self.weights).tolist())
            )
        return Hypothesis(self.name, self.description, self.weights)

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
        return int(np.argmax(np.abs(self.values[network]) * self.shown(network)[1]))


class PlainColumns:
    """This class stands in for the mask and geometry of arrays fitted without a mask. It names columns by number."""

    noun = "voxel"

    def __init__(self, kept_columns: NDArray) -> None:
        self._numbers = np.flatnonzero(kept_columns)
        self.size = len(self._numbers)

    def name_of(self, column: int) -> str:
        return f"column {self._numbers[column]}"

    def place(self, column: int) -> str:
        return self.name_of(column)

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


class Results(ABC):
    """This class gives access to all results of a study. `regions_file` is an atlas that names the places of peaks."""

    settings: Mapping[str, Any]
    space_name: str | None
    tables: Tables
    stability: NDArray
    """Each network's stability score. The array is empty if stability was not measured."""
    has_files: bool
    """Whether there is an output folder, whose files the page can refer to."""

    def __init__(self, analysis: Analysis, regions_file: str | Path | None) -> None:
        self.analysis = analysis
        self.fit = analysis.fit
        self.design = analysis.design
        self.space = space_of(analysis)
        self._regions_file = regions_file

    @cached_property
    def regions(self) -> Regions | None:
        """Return the regions of the anatomical atlas, or None if none was given."""
        return read_regions(self._regions_file, self.analysis.sample.space) if self._regions_file else None

    @cached_property
    def hypotheses(self) -> dict[str, Hypothesis]:
        """Return the contrasts and F tests by name."""
        return {
            hypothesis.name: hypothesis
            for hypothesis in list_hypotheses(self.design, self.settings["contrasts"])
        }

    @property
    @abstractmethod
    def record(self) -> dict[str, Any]:
        """Return the study's record: its provenance, the findings' sentences and the messages."""

    @property
    @abstractmethod
    def methods(self) -> str:
        """Return the methods text, in Markdown."""

    @property
    def test_names(self) -> list[str]:
        """Return the names of the contrasts and F tests whose maps are available."""
        return list(self.hypotheses)

    @abstractmethod
    def networks(self, subgroup: str | None = None) -> Layer:
        """Return the population's maps, or a subgroup's."""

    @abstractmethod
    def effect(self, name: str) -> Effect:
        """Return the z maps of one of `test_names`."""

    @abstractmethod
    def _finding_z(self, name: str) -> NDArray:
        """Return a contrast's z where it is a finding, and 0 elsewhere."""

    @abstractmethod
    def _cluster_table(self, effect: Effect) -> list[dict[str, str]]:
        """Return the rows of an effect's table of clusters, as text."""

    def table(self, name: str) -> list[dict[str, str]]:
        """Return the rows of a table of the output folder, or none if it was not written."""
        return []

    def _effect(self, name: str, z: NDArray, corrected: Mapping[str, NDArray], test: str, dof: Any) -> Effect:
        """Make an `Effect` from z maps and their corrected p-values.

        `corrected` holds the p-values by their names in files, such as ``q``. `test` is "t", "z" or "F", and `dof` is
        its degrees of freedom, as a number or a list.
        """
        alpha = self.settings["alpha"]
        hypothesis = self.hypotheses[name]
        rules = {"q": f"FDR q < {alpha:g}"}
        rules |= {kind: f"FWE p < {alpha:g} ({words})" for kind, words in _FAMILY_WISE.items()}
        weights = hypothesis.weights
        if weights is None:
            weights = np.isin(np.arange(len(self.design.columns)), hypothesis.columns).astype(float)
        freedom = ", ".join(map(str, dof if isinstance(dof, list) else [dof]))
        return Effect(
            name=name,
            description=hypothesis.description,
            unit="z",
            values=z,
            kept={rules[kind]: p < alpha for kind, p in corrected.items()},
            weights=weights,
            is_f=hypothesis.weights is None,
            statistic=f"{test}({freedom})" if freedom else test,
            corrections={rules[kind]: kind for kind in corrected},
        )

    def finding(self, effect: Effect) -> Effect:
        """Return the same contrast, thresholded at the family-wise error rate of the whole study."""
        z = self._finding_z(effect.name)
        return replace(effect, values=z, kept={"the study's error rate": z != 0})

    def clusters(self, effect: Effect) -> list[dict[str, str]]:
        """Return an effect's clusters in all networks, the largest first."""

        def size(row: dict[str, str]) -> float:
            area = row.get("area_mm2", "n/a")
            return float(row["voxels"] if area == "n/a" else area)

        return sorted(self._cluster_table(effect), key=size, reverse=True)

    def place(self, column: int) -> str:
        """Say where a column lies, for a caption."""
        region = self.regions and self.regions.name_of(column)
        return f"{self.space.place(column)} in {region}" if region else self.space.place(column)

    def _notices(self) -> list[str]:
        return self.record["notices"]

    def notices(self) -> list[str]:
        """Return the notices, each once, and without the folders of the files that they name."""
        paths = [self.record["study"]["source"], *(file["path"] for file in self.record["inputs"])]
        return [without_folders(notice, paths) for notice in dict.fromkeys(self._notices())]


class StoredResults(Results):
    """This class reads the results from the files that the stages wrote under `roots`.

    Figures may be drawn before the provenance is written. The caller must then give `settings` and `space_name`.
    """

    has_files = True

    def __init__(
        self,
        roots: Iterable[Path],
        regions_file: str | None = None,
        settings: Mapping[str, Any] | None = None,
        space_name: str | None = None,
    ) -> None:
        self._files = derivatives.group_files(roots)
        super().__init__(load_analysis(self._files[derivatives.FIT]), regions_file)
        self._space = self.analysis.sample.known_space
        self.settings = settings or self.record["settings"]
        self.space_name = space_name if settings else self.record["study"]["space"]
        stability = self._files.get(derivatives.STABILITY)
        self.stability = np.array(derivatives.stability_scores(stability) if stability else [])
        self.tables = read_tables(self._files)

    @cached_property
    def record(self) -> dict[str, Any]:
        return json.loads(self._files[derivatives.PROVENANCE].read_bytes())

    @property
    def methods(self) -> str:
        return self._files[derivatives.METHODS].read_text(encoding="utf-8")

    @property
    def test_names(self) -> list[str]:
        return [name for name in self.hypotheses if self._file(derivatives.statmap(name, "z"))]

    def _file(self, name: str) -> Path | None:
        """Return the path of the maps with this `name`, or None if they were not written."""
        return self._files.get(self._space.files(name)[0].as_posix())

    def _maps(self, name: str) -> NDArray:
        return self._space.read_maps(self._file(name) or name)

    def table(self, name: str) -> list[dict[str, str]]:
        return derivatives.read_rows(self._files[name]) if name in self._files else []

    def _cluster_table(self, effect: Effect) -> list[dict[str, str]]:
        return self.table(effect.cluster_file(effect.rule))

    def _notices(self) -> list[str]:
        task = self._files.get(derivatives.TASK_CORRELATIONS)
        about = derivatives.read_sidecar(task) if task else {}
        return [*self.record["notices"], *about.get("Notices", [])]

    def networks(self, subgroup: str | None = None) -> Layer:
        """Read the population's maps, or a subgroup's, with their active voxels."""
        return _network_layer(
            subgroup or "",
            self.settings["subgroups"][subgroup] if subgroup else _AVERAGE,
            self._maps(derivatives.components("population", subgroup)),
            self._maps(derivatives.components("thresholded", subgroup)) != 0,
            self.settings["activation_threshold"],
        )

    def effect(self, name: str) -> Effect:
        """Read a test's z maps, with the p-values of each correction that was run."""
        z_name = derivatives.statmap(name, "z")
        about = derivatives.read_sidecar(self._file(z_name) or name)
        kinds = ["q", *(kind for kind in _FAMILY_WISE if self._file(derivatives.statmap(name, kind)))]
        corrected = {kind: self._maps(derivatives.statmap(name, kind)) for kind in kinds}
        dof = about.get("DegreesOfFreedom", [])
        return self._effect(name, self._maps(z_name), corrected, about["Test"], dof)

    def _finding_z(self, name: str) -> NDArray:
        return self._maps(derivatives.statmap(name, "finding"))


class FitResults(Results):
    """This class computes the results from a fit in memory. Voxelwise tests are run when they are first needed.

    `found` holds the findings, and `asked` the settings with which they were computed.
    """

    has_files = False

    def __init__(self, analysis: Analysis, asked: Questions, found: StudyFindings) -> None:
        super().__init__(analysis, asked.regions)
        self._found = found
        self._tested: dict[str, dict[str, NDArray]] = {}
        self.tables = found.tables
        self.space_name = None
        self.stability = analysis.stability["score"] if analysis.stability else np.array([])
        self.settings = {
            **asdict(analysis.fit.settings),
            "n_components": "auto" if analysis.sample.automatic_order else len(analysis.fit.population),
            "n_starts": analysis.start_settings.get("n_starts"),
            "random_seed": analysis.start_settings.get("random_seed"),
            "stability": analysis.stability is not None,
            "networks": analysis.given_names is not None,  # a fit does not know their file
            "adjust_for": analysis.design.adjust_for,
            "site": analysis.design.site,
            **asdict(asked),
        }

    @cached_property
    def record(self) -> dict[str, Any]:
        """Build the study's record, with messages that name the estimator's arguments and not the command's options."""
        record = study_record(
            self.analysis,
            study={"source": "", "kind": "python", "task": None, "space": None},
            settings=self.settings,
            significant={
                name: (self._test(name)["q"] < self.settings["alpha"]).sum(axis=1).tolist()
                for name in self.test_names
            },
            networks=self.tables.networks,
            summary=self.tables.summary,
            family=asdict(self.tables.family),
        )
        for key in ("findings", "warnings", "notices"):
            record[key] = [in_python(text, estimator=True) for text in record[key]]
        return record | {"fitted_by": self.analysis.other_version}

    @property
    def methods(self) -> str:
        return methods_text(self.record)

    def _test(self, name: str) -> dict[str, NDArray]:
        """Return the maps of one test by statistic: z, p, q and, for a contrast, the effect. They are computed once."""
        if name not in self._tested:
            maps = steps.test(self.analysis, self.hypotheses[name], self.settings["test"])
            maps["p"] = np.maximum(maps["p"], np.finfo(np.float32).tiny)  # as in the command's files
            maps["q"] = q_values(maps["p"], self.settings["fdr"])
            self._tested[name] = {kind: maps[kind] for kind in ("z", "effect", "p", "q") if kind in maps}
        return self._tested[name]

    def _cluster_table(self, effect: Effect) -> list[dict[str, str]]:
        """Return the clusters that pass the false discovery rate. Arrays without a mask have none."""
        space = self.analysis.sample.space
        if space is None:
            return []
        maps = self._test(effect.name)
        columns = cluster_columns(maps, space, self.regions)
        rows = cluster_rows(maps, space, self.regions, ["q"], self.settings["alpha"])
        return [dict(zip(columns, map(_as_text, row), strict=True)) for row in rows]

    def networks(self, subgroup: str | None = None) -> Layer:
        return population_layer(self.analysis, self.settings["activation_threshold"])

    def effect(self, name: str) -> Effect:
        """Test a contrast or a term in each voxel, and return its z maps with their FDR threshold."""
        hypothesis = self.hypotheses[name]
        maps = self._test(name)
        by_network = degrees_of_freedom(self.fit, self.design, hypothesis)
        dof = round(np.median(by_network).item(), 1) if self.design.groupings else by_network[0].item()
        if hypothesis.weights is None:
            return self._effect(name, maps["z"], {"q": maps["q"]}, "F", [len(hypothesis.columns), dof])
        return self._effect(name, maps["z"], {"q": maps["q"]}, "t", dof)

    def _finding_z(self, name: str) -> NDArray:
        return self._found.z[name]


def _as_text(value: Any) -> str:
    """Format a value as it would stand in a table's file, with "n/a" for a missing one."""
    is_missing = value is None or (isinstance(value, float) and np.isnan(value))
    return "n/a" if is_missing else str(value)
