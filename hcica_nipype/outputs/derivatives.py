"""Define the names of all output files, and write the files with their JSON sidecars.

Each stage writes its results under ``outputs`` in its work folder, laid out as in the final output folder. `publish`
then copies all of them there. The names of maps have no extension, because that depends on the data's format.
"""

import itertools
import json
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hcica_nipype import __version__
from hcica_nipype.design.design import Design
from hcica_nipype.design.units import split_unit, visit_label
from hcica_nipype.design.words import fold
from hcica_nipype.errors import InputError
from hcica_nipype.files import hemisphere_files, without_extension
from hcica_nipype.outputs.archive import replacing
from hcica_nipype.results.fitted import STABILITY_DECIMALS, Analysis
from hcica_nipype.results.naming import network_names
from hcica_nipype.results.tables import PlainTable
from hcica_nipype.spaces.space import Intent, Space
from hcica_nipype.tables.delimited import split_rows, write_tsv
from hcica_nipype.tables.ids import distinct_labels

OUTPUT_FOLDER = "outputs"

DESCRIPTION = "dataset_description.json"
REDUCED_DATASET = "Reduced subjects for hierarchical covariate ICA"
_REDUCED = "_desc-reduced_bold.npz"
IGNORED = ".bidsignore"
PROVENANCE = "logs/provenance.json"
MASK = "group/desc-brain_mask"
DESIGN = "group/design.tsv"
FIT = "group/fit.npz"
CLAIMS = "group/claims.npz"
REPLICATION = "group/replication.tsv"
ITERATIONS = "group/iterations.tsv"
WEIGHTS = "group/weights.tsv"
STABILITY = "group/stability.tsv"
TASK_CORRELATIONS = "group/task_correlations.tsv"
RUN_CORRELATIONS = "group/task_correlations_by_run.tsv"
TEMPLATE_MATCHES = "group/template_matches.tsv"
FINDINGS = "group/findings.tsv"
FINDING_CLUSTERS = "group/finding_clusters.tsv"
FINDING_VALUES = "group/finding_values.tsv"
ROBUSTNESS = "group/robustness.tsv"
DEVIATIONS = "group/deviations.tsv"
DEVIATION_COUNTS = "group/deviation_counts.tsv"
NETWORKS = "group/networks.tsv"
OVERVIEW = "group/overview.tsv"
PREDICTIONS = "group/predictions.tsv"
RELIABILITY = "group/reliability.tsv"
METHODS = "logs/methods.md"
BIBTEX = "logs/methods.bib"
REPORT = "report.html"
FIGURES = "figures"

NOT_IN_BIDS = (
    "/group",
    "/report.html",
    "/figures",
    "*_components.*",
    "*_mixing.*",
    "/sub-*.html",
    "*_statmap.*",
)
"""The lines of .bidsignore: patterns for the outputs that the BIDS standard does not cover."""

MAP_UNITS = "arbitrary: the scale of the population map"
STATISTICS = {
    "effect": ("The least-squares estimate of the effect.", f"{MAP_UNITS}, per unit of the contrast"),
    "shrunk": (
        "The posterior mean of the effect under the sparse prior.",
        f"{MAP_UNITS}, per unit of the contrast",
    ),
    "variance": ("The sampling variance of the effect.", "the effect's units, squared"),
    "t": ("The effect divided by its standard error.", "t"),
    "F": ("The F statistic that tests all of the term's columns together.", "F"),
    "z": ("The standard normal value with the same tail probability as the test statistic.", "z"),
    "p": (
        "The uncorrected p-value, which is two-sided for a contrast. It is 1 outside the mask.",
        "probability",
    ),
    "q": (
        "The p-value adjusted for the false discovery rate within each network. It is 1 in untested voxels.",
        "probability",
    ),
    "significant": ("The z score where q is below alpha, and 0 elsewhere.", "z"),
    "qstudy": (
        "The voxel's p-value, adjusted for the whole study. It is the larger of the voxel's weighted FDR-adjusted "
        "p-value and its network's adjusted p-value, and is 1 in untested voxels.",
        "probability",
    ),
    "finding": ("The z score, from a moderated variance, where qstudy is below alpha, and 0 elsewhere.", "z"),
    "pmax": ("The family-wise p-value, from permutations of the maximum statistic.", "probability"),
    "ptfce": ("The family-wise p-value, from permutations of the maximum TFCE score.", "probability"),
}
"""The description and the units of each kind of statistical map, for its JSON sidecar."""

INDIVIDUAL_MAPS = {
    "components_files": ("components", "The posterior mean of the person's map of each network.", MAP_UNITS),
    "se_files": ("stat-se_statmap", "The posterior standard deviation of the person's maps.", MAP_UNITS),
    "engagement_files": (
        "probseg",
        "The probability that the person's true map is above a third of the network's peak.",
        "probability",
    ),
    "deviation_files": (
        "stat-z_statmap",
        "The departure of the person's unshrunk maps from those of the reference group. It is not corrected.",
        "z",
    ),
}
"""The end of the name, the description and the units of each kind of map of one person."""


def tables_in(analysis: Analysis) -> dict[str, PlainTable]:
    """Return the tables that are stored with a fit, because it cannot compute them again, by their file names."""
    matches = analysis.recipe.template_matches
    return analysis.task_tables | ({TEMPLATE_MATCHES: matches} if matches else {})


def reduced(label: str, task: str | None) -> str:
    """Return the file name of a subject's or session's reduced data."""
    subject, session = split_unit(label)
    folder = f"sub-{subject}/ses-{session}" if session else f"sub-{subject}"
    return f"{folder}/func/sub-{label}{f'_task-{task}' if task else ''}{_REDUCED}"


def reduced_files_in(folder: Path) -> list[Path]:
    """Return the files that the participant level wrote into a folder."""
    patterns = (f"sub-*/func/sub-*{_REDUCED}", f"sub-*/ses-*/func/sub-*{_REDUCED}")
    return (
        sorted(path for pattern in patterns for path in folder.glob(pattern)) if os.path.isdir(folder) else []
    )


def _description(name: str) -> dict[str, Any]:
    """Return the fields that every ``dataset_description.json`` of this package has."""
    generator = {"Name": "hcica-nipype", "Version": __version__}
    return {"Name": name, "BIDSVersion": "1.10.0", "DatasetType": "derivative", "GeneratedBy": [generator]}


def describe_reduced(folder: Path) -> None:
    """Make a folder of reduced subjects a BIDS derivative."""
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in (
        (DESCRIPTION, json.dumps(_description(REDUCED_DATASET), indent=2)),
        (IGNORED, f"*{_REDUCED}"),
    ):
        with replacing(folder / name) as file:
            file.write(f"{text}\n".encode())


def components(desc: str, subgroup: str | None = None) -> str:
    """Return the file name, without extension, of the network maps of the population or of a `subgroup`."""
    prefix = f"subgroup-{subgroup}_" if subgroup else ""
    return f"group/{prefix}desc-{desc}_components"


def probseg(subgroup: str | None = None) -> str:
    """Return the file name, without extension, of the activation probabilities of the population or of a `subgroup`."""
    return components("population", subgroup).removesuffix("components") + "probseg"


def measure_table(measure: str) -> str:
    """Return the file name of the table that holds each subject's values of a measure, such as strength."""
    return f"group/{measure}.tsv"


def statmap(contrast: str, statistic: str) -> str:
    """Return the file name, without extension, of one contrast's maps of one statistic, such as z."""
    return f"group/contrast-{contrast}_stat-{statistic}_statmap"


def clusters(contrast: str, correction: str | None = None) -> str:
    """Return the file name of a contrast's cluster table for one `correction` (q, pmax or ptfce).

    Without a correction, it is the table of the voxels that pass any of them.
    """
    statistic = f"_stat-{correction}" if correction else ""
    return f"group/contrast-{contrast}{statistic}_clusters.tsv"


def subject_labels(names: Sequence[str]) -> list[str]:
    """Return each subject's label for file names: the letters and digits of its name, made unique if two agree."""
    return distinct_labels(names, ["".join(filter(str.isalnum, name)) for name in names])


def unit_labels(design: Design) -> list[str]:
    """Return the label that names each row of the design (a subject, or a visit) in file names."""

    def safe(names: list[str]) -> list[str]:
        distinct = list(dict.fromkeys(names))
        labels = dict(zip(distinct, subject_labels(distinct), strict=True))
        return [labels[name] for name in names]

    subjects = safe(design.subjects)
    return list(map(visit_label, subjects, safe(design.sessions))) if design.has_visits else subjects


def _unit_stem(label: str) -> str:
    """Return the BIDS folder and start of the file name for a subject or visit, such as ``sub-01/func/sub-01``."""
    return f"sub-{label.replace('_', '/')}/func/sub-{label}"


def subject_components(label: str) -> str:
    """Return the file name, without extension, of one subject's or visit's network maps."""
    return f"{_unit_stem(label)}_components"


def person_pages(design: Design) -> dict[str, str]:
    """Return the file name of each person's page, by the subject's label in the design."""
    subjects = list(dict.fromkeys(design.subjects))
    return {
        subject: f"sub-{label}.html"
        for subject, label in zip(subjects, subject_labels(subjects), strict=True)
    }


def mixing(label: str, entities: Mapping[str, str]) -> str:
    """Return the file name of one run's time courses, from the subject's `label` and the run's BIDS `entities`."""
    is_visit = bool(split_unit(label)[1])
    words = [f"_{key}-{value}" for key, value in entities.items() if not (is_visit and key == "ses")]
    return f"{_unit_stem(label)}{''.join(words)}_mixing.tsv"


def mixing_names(label: str, runs: Sequence[Mapping[str, str]]) -> list[str]:
    """Return a distinct file name for the time courses of each of a subject's runs.

    `runs` holds each run's BIDS entities. If those do not tell the runs apart, the runs are numbered.
    """
    numbered = [{**entities, "run": str(number)} for number, entities in enumerate(runs, 1)]
    if len(runs) > 1:
        runs = [entities or with_number for entities, with_number in zip(runs, numbered, strict=True)]
    are_distinct = len({fold(mixing(label, entities)) for entities in runs}) == len(runs)
    return [mixing(label, entities) for entities in (runs if are_distinct else numbered)]


def derived_name(source: str | Path, old: str, new: str, *, taken: Sequence[str]) -> str:
    """Return the file name, without extension, for a map that is computed from the file `source`.

    `old` in the source's name is replaced by `new`; if `old` is absent, `new` is appended. A number is added if the
    name is among those `taken`.
    """
    stem = _stem(source)
    stem = stem.replace(old, new) if old in stem else f"{stem}_{new.strip('_')}"
    used = {fold(_stem(path)) for path in taken}
    name = stem
    copies = itertools.count(len(taken) + 1)
    while fold(name) in used:
        name = f"{stem}_{next(copies)}"
    return f"group/{name}"


def _stem(path: str | Path) -> str:
    """Return a file's name without its extension, and without the hemisphere if it is one of a left and right pair."""
    name = without_extension(Path(path).name)
    return re.sub(r"hemi-[LR]_", "", name) if hemisphere_files(path) else name


def sidecar_of(path: str | Path) -> Path:
    """Return the path of a file's JSON sidecar."""
    return Path(f"{without_extension(path)}.json")


def read_sidecar(path: str | Path) -> dict[str, Any]:
    """Return the content of a file's JSON sidecar, or an empty dictionary if it has none."""
    return json.loads(sidecar_of(path).read_bytes()) if sidecar_of(path).is_file() else {}


def read_plain_table(path: str | Path) -> PlainTable:
    """Read a TSV file that this package wrote, as text, with its sidecar."""
    with open(path, encoding="utf-8", newline="") as file:
        columns, *rows = (cells for _, cells in split_rows(file, "\t"))
    return PlainTable(columns, rows, read_sidecar(path))


def read_stability(path: str | Path) -> dict[str, NDArray]:
    """Read the columns (networks,) of the stability table, without the networks' numbers."""
    table = read_plain_table(path)
    values = np.char.replace(table.rows, "n/a", "nan").astype(float)
    return dict(zip(table.columns[1:], values.T[1:], strict=True))


def read_result(
    path: str, space: Space, *, like: NDArray | None = None, probability: bool = False
) -> NDArray:
    """Read result maps (networks, voxels) that must lie on exactly the grid of `space`, so that none is interpolated.

    With `probability`, the values must lie between 0 and 1, and missing ones become 1. With `like`, the file must have
    as many maps as that array.
    """
    if not space.is_native(path):
        raise InputError(f"{path}: is not on the grid of the mask. Give the mask that it was made with.")
    maps = space.read_maps(path, missing=float(probability))
    if probability and (maps.min() < 0 or maps.max() > 1):
        raise InputError(f"{path}: has values outside 0 to 1. Give a map of probabilities.")
    if like is not None and len(maps) != len(like):
        raise InputError(
            f"{path}: has {len(maps)} volumes, but the maps that go with it have {len(like)}. "
            "Give maps of one fit."
        )
    return maps


def output_folders_of(files: str | Path | Sequence[Any] | None) -> list[Path]:
    """Return the stages' ``outputs`` folders in which the given files lie. `files` may be nested lists."""
    if not files:
        return []
    if isinstance(files, str | Path):
        return [next(folder for folder in Path(files).parents if folder.name == OUTPUT_FOLDER)]
    return sorted({folder for item in files for folder in output_folders_of(item)})


def group_files(roots: Iterable[Path]) -> dict[str, Path]:
    """Return the group-level files and logs in the stages' ``outputs`` folders, by their final relative paths."""
    return {
        path.relative_to(root).as_posix(): path
        for root in roots
        for folder in ("group", "logs")
        for path in (root / folder).glob("*")
    }


def _intent(statistic: str, about: Mapping[str, Any]) -> Intent:
    """Return the NIfTI intent of a statistical map, with its degrees of freedom.

    The header has room for only one set of them. If they differ between networks, `about` holds their median.
    """
    units = STATISTICS[statistic][1]
    dof = about.get("DegreesOfFreedom")
    if statistic == "F" and isinstance(dof, list):
        return Intent("f test", tuple(dof))
    if statistic == "t":
        return Intent("t test", (dof,)) if dof else Intent("z score")
    return Intent({"z": "z score", "probability": "p value"}.get(units, "estimate"))


class OutputWriter:
    """An output writer writes one stage's results, with their sidecars, under ``outputs`` in the stage's `folder`.

    Each `name` is a path relative to the final output folder. Each method returns the path that it wrote.
    """

    def __init__(self, folder: Path) -> None:
        self.root = folder / OUTPUT_FOLDER

    def path(self, name: str) -> Path:
        """Return the full path for an output's `name`, and create its parent folders."""
        path = self.root / name
        path.parent.mkdir(parents=True, exist_ok=True)
        return path

    def text(self, name: str, text: str) -> str:
        """Write a text file in UTF-8."""
        self.path(name).write_text(text, encoding="utf-8", errors="backslashreplace")
        return str(self.path(name))

    def json(self, name: str, content: Mapping[str, Any]) -> str:
        """Write a dictionary as an indented JSON file."""
        return self.text(name, json.dumps(content, indent=2, ensure_ascii=False, default=str) + "\n")

    def dataset(self, source: str) -> None:
        """Write the files that make the output folder a BIDS derivative of the `source`, which may be empty."""
        sources = [{"URL": Path(source).as_uri()}] if source else []
        self.json(DESCRIPTION, _description("Hierarchical covariate ICA") | {"SourceDatasets": sources})
        self.text(IGNORED, "".join(f"{pattern}\n" for pattern in NOT_IN_BIDS))

    def _described(self, files: Sequence[Path], sidecar: Mapping[str, Any]) -> str:
        """Write the same JSON sidecar beside each of the `files`, and return the first file's path."""
        for path in files:
            self.json(str(sidecar_of(path)), sidecar)
        return str(files[0])

    def mask(self, space: Space, sidecar: Mapping[str, Any]) -> str:
        """Write the mask of the analysed voxels, with its sidecar."""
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
        """Write `values` (networks, voxels) as an image with one map per network, and `fill` outside the mask.

        The sidecar should hold at least ``Description`` and ``Units``.
        """
        files = space.write_maps(
            self.path(name), values, fill=fill, names=network_names(len(values)), intent=intent
        )
        return self._described(files, sidecar)

    def individual(self, kind: str, label: str, space: Space, values: NDArray) -> str:
        """Write one subject's or visit's maps (networks, voxels), of a `kind` that `INDIVIDUAL_MAPS` lists."""
        ending, description, units = INDIVIDUAL_MAPS[kind]
        about = {"Description": description, "Units": units}
        if kind == "engagement_files":  # three digits are enough, and compress far better
            values = values.astype(np.float16).astype(np.float32)
        return self.maps(f"{_unit_stem(label)}_desc-individual_{ending}", space, values, about)

    def statistic(
        self, name: str, statistic: str, space: Space, values: NDArray, about: Mapping[str, Any]
    ) -> str:
        """Write the maps (networks, voxels) of a statistic that `STATISTICS` lists, adding `about` to their sidecar.

        Voxels outside the mask are 1 in maps of p-values, and 0 in the others.
        """
        description, units = STATISTICS[statistic]
        sidecar = {**about, "Description": description, "Units": units}
        return self.maps(name, space, values, sidecar, units == "probability", _intent(statistic, about))

    def table(
        self, name: str, header: Sequence[str], rows: Iterable[Iterable[Any]], sidecar: Mapping[str, Any]
    ) -> str:
        """Write a TSV file and its sidecar. None and NaN are written as n/a."""
        write_tsv(self.path(name), header, rows)
        self.json(str(sidecar_of(name)), sidecar)
        return str(self.path(name))

    def plain_table(self, name: str, table: PlainTable) -> str:
        """Write a table that comes with its sidecar."""
        return self.table(name, table.columns, table.rows, table.about)

    def stability(self, columns: Mapping[str, NDArray]) -> str:
        """Write the stability table, from its `columns` (networks,)."""
        rounded = [np.round(column, STABILITY_DECIMALS).tolist() for column in columns.values()]
        rows = zip(range(1, len(columns["score"]) + 1), *rounded, strict=True)
        about = {
            "Description": "Correlations of each network's population map, time courses and effects with those of "
            "refits from other starts. The score is the lowest of the maps' correlations."
        }
        return self.table(STABILITY, ["network", *columns], rows, about)

    def unit_table(
        self,
        name: str,
        design: Design,
        columns: Sequence[str],
        values: NDArray,
        sidecar: Mapping[str, Any],
        *,
        with_covariates: bool = False,
    ) -> str:
        """Write a table with a row of `values` for each subject or visit, after its IDs and any grouping columns."""
        ids: dict[str, list] = {"participant_id": [f"sub-{subject}" for subject in design.subjects]}
        if design.has_visits:
            ids["session_id"] = [f"ses-{session}" for session in design.sessions]
        further = design.clusters | (design.covariates if with_covariates else {})
        ids |= {name: labels for name, labels in further.items() if name not in (*ids, *columns)}
        rows = ([*row_ids, *row] for *row_ids, row in zip(*ids.values(), values.tolist(), strict=True))
        return self.table(name, [*ids, *columns], rows, sidecar)

    def described_table(
        self, name: str, columns: dict[str, str], rows: Iterable[Iterable[Any]], **about: Any
    ) -> str:
        """Write a table whose sidecar describes each column. `columns` maps their names to their descriptions."""
        return self.plain_table(name, PlainTable.described(columns, list(map(list, rows)), **about))
