"""Read back what the other stages wrote."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.files import counted
from hcica_nipype.model.questions import Question, list_questions
from hcica_nipype.outputs import derivatives
from hcica_nipype.outputs.stored_fit import load_analysis
from hcica_nipype.results.tables import Tables
from hcica_nipype.results.words import numbered_networks, without_folders

_FAMILY_WISE = {"pmax": "maximum statistic", "ptfce": "TFCE"}


@dataclass(frozen=True)
class Layer:
    """A map for each network, with the rules that pick voxels from it."""

    name: str
    """Empty for the population."""
    description: str
    unit: str
    values: NDArray
    """(q, V)"""
    kept: dict[str, NDArray]
    """(q, V) bool for each rule, in words. The first is the main one."""

    def shown(self, network: int) -> tuple[str, NDArray]:
        """The first rule that keeps a voxel of the network, or else the main one, and its voxels."""
        rule = max(self.kept, key=lambda rule: bool(self.kept[rule][network].any()))
        return rule, self.kept[rule][network]


@dataclass(frozen=True)
class Effect(Layer):
    """The z maps of a contrast or of an F test."""

    weights: NDArray
    """(p,) of the design's columns; for an F test, 1 for each of the term's."""
    is_f: bool
    statistic: str
    """The test and its degrees of freedom, such as ``t(17)``."""

    corrections: dict[str, str]
    """For each rule, its statistic in file names."""

    @property
    def question(self) -> Question:
        if self.is_f:
            return Question(self.name, self.description, columns=tuple(np.flatnonzero(self.weights).tolist()))
        return Question(self.name, self.description, self.weights)

    @property
    def rule(self) -> str:
        """The one rule of all its figures and its table: the first that keeps a voxel, or else the main one."""
        return max(self.kept, key=lambda rule: bool(self.kept[rule].any()))

    def shown(self, network: int) -> tuple[str, NDArray]:
        return self.rule, self.kept[self.rule][network]

    def cluster_file(self, rule: str) -> str:
        return derivatives.clusters(self.name, self.corrections[rule])

    @property
    def networks(self) -> list[int]:
        """Those with a significant voxel, by `rule`."""
        return np.flatnonzero(self.kept[self.rule].any(axis=1)).tolist()

    def in_words(self, noun: str) -> str:
        """A sentence for each rule of significance."""
        sentences = []
        for rule, kept in self.kept.items():
            if not kept.any():
                sentences.append(f"No {noun} is significant at {rule}.")
                continue
            total = int(kept.sum())
            positive = int((self.values[kept] > 0).sum())
            signs = {total: ", all positive", 0: ", all negative"}.get(
                positive, f", {positive:,} positive and {total - positive:,} negative"
            )
            if total == 1:
                signs = signs.replace("all ", "")
            where = numbered_networks(np.flatnonzero(kept.any(axis=1)).tolist())
            sentences.append(
                f"Significant at {rule} in {where}: {counted(total, noun)}{signs * (not self.is_f)}."
            )
        return " ".join(sentences)

    def peak(self, network: int) -> int:
        return int(np.argmax(np.abs(self.values[network]) * self.shown(network)[1]))


class Results:
    """The files under `roots`, by their names in the output tree.

    Figures may be drawn before the provenance is written. `early` then gives the ``settings`` and the ``space``.
    """

    def __init__(self, roots: Iterable[Path], early: Mapping[str, Any] | None = None) -> None:
        self.files = derivatives.group_files(roots)
        if early:
            self.settings = early["settings"]
            self.space_name = early["space"]
        else:
            self.record = json.loads(self.files[derivatives.PROVENANCE].read_bytes())
            self.settings = self.record["settings"]
            self.space_name = self.record["study"]["space"]
        self.analysis = load_analysis(self.files[derivatives.FIT])
        self.fit = self.analysis.fit
        self.design = self.analysis.design
        self.space = self.analysis.sample.known_space
        stability = self.files.get(derivatives.STABILITY)
        self.stability = np.array(derivatives.stability_scores(stability) if stability else [])
        """Each network's score; empty if it was not measured."""
        self.tables = Tables.read(self.files)

    @property
    def test_names(self) -> list[str]:
        """The contrasts and F tests whose maps are among the files."""
        questions = list_questions(self.design, self.settings["contrasts"])
        return [one.name for one in questions if self._file(derivatives.statmap(one.name, "z"))]

    def _file(self, name: str) -> Path | None:
        return self.files.get(self.space.files(name)[0].as_posix())

    def maps(self, name: str) -> NDArray:
        return self.space.read_maps(self._file(name) or name)

    def table(self, name: str) -> list[dict[str, str]]:
        """The rows of a table; none if it was not written."""
        return derivatives.read_rows(self.files[name]) if name in self.files else []

    def clusters(self, effect: Effect) -> list[dict[str, str]]:
        rows = self.table(effect.cluster_file(effect.rule))
        return sorted(rows, key=lambda row: -float(row.get("area_mm2", "n/a").replace("n/a", row["voxels"])))

    def notices(self) -> list[str]:
        task = self.files.get(derivatives.TASK_CORRELATIONS)
        about = derivatives.read_sidecar(task) if task else {}
        notices = dict.fromkeys([*self.record["notices"], *about.get("Notices", [])])
        paths = [self.record["study"]["source"], *(one["path"] for one in self.record["inputs"])]
        return [without_folders(notice, paths) for notice in notices]

    def networks(self, subgroup: str | None = None) -> Layer:
        """The population's maps, or a subgroup's."""
        threshold = self.settings["activation_threshold"]
        return Layer(
            subgroup or "",
            self.settings["subgroups"][subgroup] if subgroup else "at the sample's average covariates",
            "value",
            self.maps(derivatives.components("population", subgroup)),
            {f"P(active) > {threshold:g}": self.maps(derivatives.components("thresholded", subgroup)) != 0},
        )

    def effect(self, name: str) -> Effect:
        alpha = self.settings["alpha"]
        design = self.design
        about = derivatives.read_sidecar(self._file(derivatives.statmap(name, "z")) or name)
        corrections = {f"FDR q < {alpha:g}": "q"}
        for statistic, words in _FAMILY_WISE.items():
            if self._file(derivatives.statmap(name, statistic)):
                corrections[f"FWE p < {alpha:g} ({words})"] = statistic
        kept = {rule: self.maps(derivatives.statmap(name, own)) < alpha for rule, own in corrections.items()}
        if about["Test"] == "F":
            term = next(term for term, own in design.term_names.items() if own == name)
            weights = np.isin(np.arange(len(design.columns)), design.terms[term]).astype(float)
        else:
            weights = np.array([about["Weights"][column] for column in design.columns])
        freedom = ", ".join(map(str, np.atleast_1d(about.get("DegreesOfFreedom", []))))
        z = self.maps(derivatives.statmap(name, "z"))
        test = f"{about['Test']}({freedom})" if freedom else about["Test"]
        return Effect(name, about["Contrast"], "z", z, kept, weights, about["Test"] == "F", test, corrections)

    def finding(self, effect: Effect) -> Effect:
        """The same contrast, with the voxels of its findings."""
        z = self.maps(derivatives.statmap(effect.name, "finding"))
        return replace(effect, values=z, kept={"the study's error rate": z != 0})
