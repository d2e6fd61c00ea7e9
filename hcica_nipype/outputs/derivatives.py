"""The names of all outputs, and writing them with their sidecars.

Each stage writes its share of the output tree under ``outputs`` in its own folder; `publish` joins the shares.
The names of maps have no extension: their `Space` gives them its own.
"""

import csv
import itertools
import json
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from hcica_nipype.design.design import Design
from hcica_nipype.design.units import split_unit, visit_label
from hcica_nipype.design.words import fold
from hcica_nipype.errors import InputError
from hcica_nipype.files import hemisphere_files, without_extension
from hcica_nipype.spaces.space import Intent, Space
from hcica_nipype.tables.ids import distinct_labels

SHARE = "outputs"

DESCRIPTION = "dataset_description.json"
IGNORED = ".bidsignore"
PROVENANCE = "logs/provenance.json"
MASK = "group/desc-brain_mask"
DESIGN = "group/design.tsv"
FIT = "group/fit.npz"
ITERATIONS = "group/iterations.tsv"
WEIGHTS = "group/weights.tsv"
STABILITY = "group/stability.tsv"
TASK_CORRELATIONS = "group/task_correlations.tsv"
RUN_CORRELATIONS = "group/task_correlations_by_run.tsv"
TEMPLATE_MATCHES = "group/template_matches.tsv"
FINDINGS = "group/findings.tsv"
NETWORKS = "group/networks.tsv"
OVERVIEW = "group/overview.tsv"
PREDICTIONS = "group/predictions.tsv"
RELIABILITY = "group/reliability.tsv"
METHODS = "logs/methods.md"
BIBTEX = "logs/methods.bib"
REPORT = "report.html"
FIGURES = "figures"

NOT_IN_BIDS = ("/group", "/report.html", "/figures", "*_components.*", "*_mixing.*")
"""Patterns of the outputs that BIDS has no name for."""

MAP_UNITS = "arbitrary: the scale of the population map"
STATISTICS = {
    "effect": ("Least-squares estimate of the effect.", f"{MAP_UNITS}, per unit of the contrast"),
    "shrunk": (
        "Posterior mean of the effect under the sparse prior.",
        f"{MAP_UNITS}, per unit of the contrast",
    ),
    "variance": ("Sampling variance of the effect.", "the effect's units, squared"),
    "t": ("The effect over its standard error.", "t"),
    "F": ("F statistic of all the term's columns.", "F"),
    "z": ("The standard normal value with the same tail as the test statistic.", "z"),
    "p": ("Uncorrected p-value; two-sided for a contrast. 1 outside the mask.", "probability"),
    "q": (
        "P-value adjusted for the false discovery rate, within each network. 1 where untested.",
        "probability",
    ),
    "significant": ("z where q is below alpha, and 0 elsewhere.", "z"),
    "qstudy": (
        "A voxel's value for the whole study: the larger of its weighted FDR value and its network's adjusted p. "
        "1 where untested.",
        "probability",
    ),
    "finding": ("z, with a moderated variance, where qstudy is below alpha, and 0 elsewhere.", "z"),
    "pmax": ("Family-wise p-value, from permutations of the maximum statistic.", "probability"),
    "ptfce": ("Family-wise p-value, from permutations of the maximum TFCE score.", "probability"),
}


def components(desc: str, subgroup: str | None = None) -> str:
    return f"group/{f'subgroup-{subgroup}_' if subgroup else ''}desc-{desc}_components"


def probseg(subgroup: str | None = None) -> str:
    return components("population", subgroup).removesuffix("components") + "probseg"


def measure_table(measure: str) -> str:
    return f"group/{measure}.tsv"


def statmap(contrast: str, statistic: str) -> str:
    return f"group/contrast-{contrast}_stat-{statistic}_statmap"


def clusters(contrast: str, correction: str | None = None) -> str:
    """The table of one correction (q, pmax or ptfce), or that of the voxels that pass any."""
    return f"group/contrast-{contrast}{f'_stat-{correction}' if correction else ''}_clusters.tsv"


def subject_labels(names: Sequence[str]) -> list[str]:
    """What stands for each subject in file names: its letters and digits, unless another has the same."""
    return distinct_labels(names, ["".join(filter(str.isalnum, name)) for name in names])


def unit_labels(design: Design) -> list[str]:
    """What stands for each subject, or each visit, in file names."""

    def safe(names: list[str]) -> list[str]:
        distinct = list(dict.fromkeys(names))
        labels = dict(zip(distinct, subject_labels(distinct), strict=True))
        return [labels[name] for name in names]

    subjects = safe(design.subjects)
    return list(map(visit_label, subjects, safe(design.sessions))) if design.has_visits else subjects


def _unit_stem(label: str) -> str:
    return f"sub-{label.replace('_', '/')}/func/sub-{label}"


def subject_components(label: str) -> str:
    return f"{_unit_stem(label)}_components"


def mixing(label: str, entities: Mapping[str, str]) -> str:
    is_visit = bool(split_unit(label)[1])
    words = [f"_{key}-{value}" for key, value in entities.items() if not (is_visit and key == "ses")]
    return f"{_unit_stem(label)}{''.join(words)}_mixing.tsv"


def mixing_names(label: str, runs: Sequence[Mapping[str, str]]) -> list[str]:
    """For the entities of each of a subject's runs. Runs are numbered where their entities do not differ."""
    numbered = [{**entities, "run": str(number)} for number, entities in enumerate(runs, 1)]
    if len(runs) > 1:
        runs = [entities or own for entities, own in zip(runs, numbered, strict=True)]
    apart = len({fold(mixing(label, entities)) for entities in runs}) == len(runs)
    return [mixing(label, entities) for entities in (runs if apart else numbered)]


def derived_name(source: str | Path, old: str, new: str, *, taken: Sequence[str]) -> str:
    """The name of a map made from `source`: `new` takes the place of `old`, or is added to a foreign name."""
    stem = _stem(source)
    stem = stem.replace(old, new) if old in stem else f"{stem}_{new.strip('_')}"
    used = {fold(_stem(path)) for path in taken}
    name = stem
    copies = itertools.count(len(taken) + 1)
    while fold(name) in used:
        name = f"{stem}_{next(copies)}"
    return f"group/{name}"


def _stem(path: str | Path) -> str:
    name = without_extension(Path(path).name)
    return re.sub(r"hemi-[LR]_", "", name) if hemisphere_files(path) else name


def network_names(count: int) -> list[str]:
    return [f"network_{index + 1:0{max(2, len(str(count)))}}" for index in range(count)]


def pair_names(count: int) -> list[str]:
    return [
        f"{first}_{second.removeprefix('network_')}"
        for first, second in itertools.combinations(network_names(count), 2)
    ]


def sidecar_of(path: str | Path) -> Path:
    return Path(f"{without_extension(path)}.json")


def read_sidecar(path: str | Path) -> dict[str, Any]:
    return json.loads(sidecar_of(path).read_bytes()) if sidecar_of(path).is_file() else {}


def read_rows(path: str | Path) -> list[dict[str, str]]:
    with open(path, encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file, delimiter="\t"))


def stability_scores(path: str | Path) -> list[float]:
    return [float(row["score"].replace("n/a", "0")) for row in read_rows(path)]


def read_result(
    path: str, space: Space, *, like: NDArray | None = None, probability: bool = False
) -> NDArray:
    """Maps that were written in this space. Statistics must not be interpolated, nor a missing p-value become 0."""
    if not space.is_native(path):
        raise InputError(f"{path}: is not on the grid of the mask. Give the mask that it was made with.")
    maps = space.read_maps(path, missing=float(probability))
    if probability and (maps.min() < 0 or maps.max() > 1):
        raise InputError(f"{path}: has values outside 0 to 1. Give a map of probabilities.")
    if like is not None and len(maps) != len(like):
        raise InputError(f"{path}: has {len(maps)} volumes, but the maps that go with it have {len(like)}.")
    return maps


def shares_of(files: str | Path | Sequence[Any] | None) -> list[Path]:
    """The roots of the shares that stages' output files lie in. `files` may be in lists of any depth."""
    if not files:
        return []
    if isinstance(files, str | Path):
        return [next(folder for folder in Path(files).parents if folder.name == SHARE)]
    return sorted({share for item in files for share in shares_of(item)})


def group_files(roots: Iterable[Path]) -> dict[str, Path]:
    """The shares' files that are not of one subject, by their names in the output tree."""
    return {
        path.relative_to(root).as_posix(): path
        for root in roots
        for folder in ("group", "logs")
        for path in (root / folder).glob("*")
    }


def _intent(statistic: str, about: Mapping[str, Any]) -> Intent:
    """NIfTI has room for one number of degrees of freedom; with blocks it is the networks' median."""
    units = STATISTICS[statistic][1]
    dof = about.get("DegreesOfFreedom")
    if statistic == "F" and isinstance(dof, list):
        return Intent("f test", tuple(dof))
    if statistic == "t":
        return Intent("t test", (dof,)) if dof else Intent("z score")
    return Intent({"z": "z score", "probability": "p value"}.get(units, "estimate"))


class Share:
    """Writes one stage's outputs under `folder`. Each method returns the path that it wrote."""

    def __init__(self, folder: Path) -> None:
        self.root = folder / SHARE

    def path(self, name: str) -> Path:
        path = self.root / name
        path.parent.mkdir(parents=True, exist_ok=True)
        return path

    def text(self, name: str, text: str) -> str:
        self.path(name).write_text(text, encoding="utf-8", errors="backslashreplace")
        return str(self.path(name))

    def json(self, name: str, content: Mapping[str, Any]) -> str:
        return self.text(name, json.dumps(content, indent=2, ensure_ascii=False, default=str) + "\n")

    def _described(self, files: Sequence[Path], sidecar: Mapping[str, Any]) -> str:
        for path in files:
            self.json(str(sidecar_of(path)), sidecar)
        return str(files[0])

    def mask(self, space: Space, sidecar: Mapping[str, Any]) -> str:
        return self._described(space.save(self.path(MASK)), sidecar)

    def maps(
        self,
        name: str,
        space: Space,
        values: NDArray,
        sidecar: Mapping[str, Any],
        fill: float = 0,
        intent: Intent | None = None,
    ) -> str:
        """A map a network. The sidecar gives at least ``Description`` and ``Units``."""
        files = space.write_maps(
            self.path(name), values, fill=fill, names=network_names(len(values)), intent=intent
        )
        return self._described(files, sidecar)

    def statistic(
        self, name: str, statistic: str, space: Space, values: NDArray, about: Mapping[str, Any]
    ) -> str:
        description, units = STATISTICS[statistic]
        sidecar = {**about, "Description": description, "Units": units}
        return self.maps(name, space, values, sidecar, units == "probability", _intent(statistic, about))

    def table(
        self, name: str, header: Sequence[str], rows: Iterable[Iterable[Any]], sidecar: Mapping[str, Any]
    ) -> str:
        with self.path(name).open("w", encoding="utf-8", newline="") as file:
            writer = csv.writer(file, delimiter="\t", lineterminator="\n")
            writer.writerow(header)
            writer.writerows(
                ["n/a" if value is None or value != value else value for value in row] for row in rows
            )
        self.json(str(sidecar_of(name)), sidecar)
        return str(self.path(name))

    def unit_table(
        self, name: str, design: Design, columns: Sequence[str], values: NDArray, sidecar: Mapping[str, Any]
    ) -> str:
        """A row of `values` for each subject or visit, after its ids and any blocks."""
        ids = {"participant_id": [f"sub-{subject}" for subject in design.subjects]}
        if design.has_visits:
            ids["session_id"] = [f"ses-{session}" for session in design.sessions]
        ids |= {name: labels for name, labels in design.clusters.items() if name not in (*ids, *columns)}
        rows = ([*own, *row] for *own, row in zip(*ids.values(), values.tolist(), strict=True))
        return self.table(name, [*ids, *columns], rows, sidecar)

    def described_table(
        self, name: str, columns: Mapping[str, str], rows: Iterable[Iterable[Any]], **about: Any
    ) -> str:
        """A table whose sidecar also has the description of each of its `columns`."""
        sidecar = about | {column: {"Description": text} for column, text in columns.items()}
        return self.table(name, list(columns), rows, sidecar)
