"""Read what a BIDS derivatives folder contains: its functional files, its pipelines and its source datasets."""

import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlparse

from hcica_nipype.errors import InputError
from hcica_nipype.files import brief_list
from hcica_nipype.preprocess.upstream import merged_sidecars
from hcica_nipype.study.entities import (
    ACQUISITION,
    BidsName,
    comparable,
    entities_of,
    list_folder,
    parse_name,
)

_FORMS = {".nii.gz": "volume", ".nii": "volume", ".dtseries.nii": "cifti", ".func.gii": "gifti"}
_PARCEL_EXTENSIONS = (".tsv", ".ptseries.nii")
# The kind of a companion file, by its desc entity, its suffix and its extension.
_COMPANIONS = {
    ("denoised", "bold", ".json"): "denoised sidecar",
    ("brain", "mask", ".nii.gz"): "mask",
    ("brain", "mask", ".nii"): "mask",
    ("confounds", "timeseries", ".tsv"): "confounds",
    ("", "motion", ".tsv"): "motion",
    ("filtered", "motion", ".tsv"): "motion",
}
_WITH_ANY_DESCRIPTION = {
    "bold.json": "sidecar",
    "events.tsv": "events",
    "outliers.tsv": "outliers",
    "design.tsv": "design",
}
_SIGNS_OF_A_RUN = ("bold", "mask", "confounds", "motion")
# Entities that say how a run was processed, not which run it is.
PROCESSING = ("space", "cohort", "res", "den", "desc", "hemi", "atlas", "seg", "stat")
# Entities that fMRIPrep leaves in some names of a run and drops from others.
OPTIONAL = ("echo", "part")
# The keys of DatasetLinks under which pipelines name the dataset that they read.
_SOURCES = ("raw", "rawdata", "bids", "source", "preprocessed", "fmriprep")


@dataclass(frozen=True)
class BidsFile:
    """This class describes one functional file of a BIDS folder, using only what its name says."""

    path: Path
    kind: str
    """The file's role, such as "bold", "mask", "confounds" or "sidecar"."""
    entities: dict[str, str]
    form: str = ""
    """The format of a BOLD series: "volume", "cifti", "gifti" or "parcels". It is empty for other files."""

    @cached_property
    def values(self) -> dict[str, str]:
        """Return the file's entities without leading zeros in their indices, for comparing them with another file's."""
        return comparable(self.entities)

    @cached_property
    def run(self) -> frozenset[tuple[str, str]]:
        """Return the entities that identify the file's scan. They are equal for all files of the same acquisition."""
        return frozenset((k, v) for k, v in self.values.items() if k in (*ACQUISITION, "rec"))

    @property
    def space(self) -> str:
        """Return the name of the file's template space, including any cohort. It is empty for the native space."""
        cohort = self.entities.get("cohort")
        return self.entities.get("space", "") + (f":cohort-{cohort}" if cohort else "")

    @property
    def resolution(self) -> str:
        """Return the file's resolution or surface density, such as ``res-2``, ``den-91k`` or ``res-native``."""
        key = "den" if self.form in ("cifti", "gifti") else "res"
        return f"{key}-{self.values.get(key, 'native')}"

    @property
    def atlas(self) -> str:
        """Return the name of the atlas of a parcel time series, or an empty string if the file name has none."""
        return self.entities.get("atlas") or self.entities.get("seg", "")

    @property
    def desc(self) -> str:
        """Return the file's ``desc`` entity. fMRIPrep gives surface files none, so they count as ``preproc``."""
        default = "preproc" if self.form in ("cifti", "gifti") else ""
        return self.entities.get("desc", default)


def subject_labels(folder: Path) -> list[str]:
    """Return the labels of a folder's ``sub-*`` subfolders, and refuse a folder that has none."""
    labels = [
        name[4:] for name in list_folder(folder) if name.startswith("sub-") and (folder / name).is_dir()
    ]
    if not labels:
        raise InputError(f"{folder}: has no sub-* folders. {where_to_look(folder)}")
    return labels


def where_to_look(folder: Path) -> str:
    """Return advice on which folder to give instead, for an error about a folder without preprocessed runs."""
    inside = [
        str(parent / name)
        for parent in (folder, folder / "derivatives")
        for name in list_folder(parent)
        if name.lower().startswith(("fmriprep", "xcp", "nibabies")) and (parent / name).is_dir()
    ]
    if inside:
        return f"Give the fMRIPrep folder inside it: {' or '.join(inside)}."
    return "Give the output folder of fMRIPrep run with --level full, or list your images in a study table."


def _kind(name: BidsName) -> tuple[str | None, str]:
    """Return a file's role (such as "bold" or "mask", or None if it is not needed) and the format of a BOLD series."""
    entities = name.entities
    if name.suffix == "bold" and name.extension in _FORMS:
        return "bold", _FORMS[name.extension]
    has_atlas = "atlas" in entities or "seg" in entities
    is_mean = entities.get("stat", "mean") == "mean"
    if name.suffix == "timeseries" and name.extension in _PARCEL_EXTENSIONS and has_atlas and is_mean:
        return "bold", "parcels"
    usual = _WITH_ANY_DESCRIPTION.get(name.suffix + name.extension)
    return _COMPANIONS.get((entities.get("desc", ""), name.suffix, name.extension), usual), ""


def files_in(folder: Path) -> Iterator[BidsFile]:
    """Yield a folder's BOLD series and their companion files (masks, confounds, ...), skipping phase images."""
    for name in list_folder(folder):
        if name in _WITH_ANY_DESCRIPTION:  # a name without entities applies to every run
            yield BidsFile(folder / name, _WITH_ANY_DESCRIPTION[name], {})
        elif parsed := parse_name(name):
            kind, form = _kind(parsed)
            if kind and parsed.entities.get("part", "mag") == "mag" and parsed.entities.get("rec") != "phase":
                yield BidsFile(folder / name, kind, parsed.entities, form)


def _is_of(entities: dict[str, str], label: str) -> bool:
    """Return whether a file's entities name the subject with this label, and the label is valid in BIDS."""
    return entities.get("sub") == label and label.isalnum()


def scan(folder: Path, labels: Iterable[str]) -> tuple[list[BidsFile], list[str]]:
    """List the BOLD files, masks and confounds of the given subjects in a derivatives folder.

    Return these files, and a notice if preprocessed images were skipped because they are not named for their subject.
    """
    files = []
    misnamed = []
    for label in labels:
        subject = folder / f"sub-{label}"
        sessions = [name for name in list_folder(subject) if name.startswith("ses-")]
        for func in (subject / session / "func" for session in ("", *sessions)):
            named = (file for file in files_in(func) if _is_of(file.entities, label))
            files += [file for file in named if file.kind in _SIGNS_OF_A_RUN]
            for name in list_folder(func):
                is_image = name.startswith("sub-") and name.endswith((".nii", ".nii.gz"))
                if is_image and "preproc" in name and not _is_of(entities_of(name), label):
                    misnamed.append(str((func / name).relative_to(folder)))
    notice = (
        "These images are left out, as their names are not BIDS names of their folder's subject: "
        f"{brief_list(misnamed)}. To include them, rename them, or list your runs in a study table."
    )
    return files, [notice] if misnamed else []


def _description(folder: Path) -> dict[str, Any]:
    """Read a folder's ``dataset_description.json``. An absent or faulty file gives an empty dictionary."""
    return merged_sidecars([folder / "dataset_description.json"])


def pipelines(folder: Path) -> list[dict[str, str]]:
    """Return the name and version of each pipeline that produced a derivatives folder, the latest first."""
    description = _description(folder)
    steps = description.get("GeneratedBy") or description.get("PipelineDescription")
    if not isinstance(steps, list):
        steps = [steps]
    return [
        {"name": str(step["Name"]), "version": str(step.get("Version") or "")}
        for step in steps
        if isinstance(step, dict) and step.get("Name")
    ]


def _linked(folder: Path) -> list[Path]:
    """Return the local source datasets that a folder's ``dataset_description.json`` lists under ``DatasetLinks``."""
    links = _description(folder).get("DatasetLinks")
    if not isinstance(links, dict):
        return []
    paths = []
    for name, link in links.items():
        with suppress(ValueError):
            address = urlparse(str(link))
            is_local = address.scheme in ("", "file") and address.netloc in ("", "localhost")
            if name.lower() in _SOURCES and is_local:
                path = unquote(address.path) if address.scheme else str(link)
                # A relative link starts at the dataset's root.
                paths.append(Path(os.path.abspath(folder / path)))
    return paths


def raw_datasets(folder: Path) -> list[Path]:
    """Return the folders that may hold the data from which a derivatives folder was made.

    These are its ``sourcedata``, the dataset whose ``derivatives`` folder contains it, and the datasets that its
    description links to. Each of these is searched in the same way.
    """
    found = [folder]
    for dataset in found:  # XCP-D links to fMRIPrep's folder, which links to the raw data
        around = [path.parent for path in (dataset, *dataset.parents[:2]) if path.name == "derivatives"]
        beside = [dataset / "sourcedata/raw", dataset / "sourcedata", *around]
        for path in (*beside, *_linked(dataset)):
            if os.path.isdir(path) and path.resolve() not in map(Path.resolve, found):
                found.append(path)
    return found[1:]
