"""The functional files of a derivatives folder, by what their names say."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from hcica_nipype.errors import InputError
from hcica_nipype.files import brief_list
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


@dataclass(frozen=True)
class File:
    path: Path
    kind: str
    entities: dict[str, str]
    form: str = ""
    """Of a series: volume, cifti, gifti or parcels."""

    @cached_property
    def values(self) -> dict[str, str]:
        """The entities, for comparing."""
        return comparable(self.entities)

    @cached_property
    def run(self) -> frozenset[tuple[str, str]]:
        """Equal for all files of one acquisition."""
        return frozenset((k, v) for k, v in self.values.items() if k in (*ACQUISITION, "rec"))

    @property
    def space(self) -> str:
        """With its cohort, since each cohort has a template of its own. Empty for the native space."""
        cohort = self.entities.get("cohort")
        return self.entities.get("space", "") + (f":cohort-{cohort}" if cohort else "")

    @property
    def resolution(self) -> str:
        """Such as res-2 or den-91k."""
        key = "den" if self.form in ("cifti", "gifti") else "res"
        return f"{key}-{self.values.get(key, 'native')}"

    @property
    def atlas(self) -> str:
        return self.entities.get("atlas") or self.entities.get("seg", "")

    @property
    def desc(self) -> str:
        """fMRIPrep gives its surfaces none."""
        return self.entities.get("desc", "preproc" if self.form in ("cifti", "gifti") else "")


def subject_labels(folder: Path) -> list[str]:
    """The labels of the sub-* folders; refuses a folder that has none."""
    labels = [n[4:] for n in list_folder(folder) if n.startswith("sub-") and (folder / n).is_dir()]
    if not labels:
        raise InputError(f"{folder}: has no sub-* folders. {where_to_look(folder)}")
    return labels


def where_to_look(folder: Path) -> str:
    """The remedy for a folder without preprocessed runs."""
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
    entities = name.entities
    if name.suffix == "bold" and name.extension in _FORMS:
        return "bold", _FORMS[name.extension]
    has_atlas = "atlas" in entities or "seg" in entities
    is_mean = entities.get("stat", "mean") == "mean"
    if name.suffix == "timeseries" and name.extension in _PARCEL_EXTENSIONS and has_atlas and is_mean:
        return "bold", "parcels"
    usual = _WITH_ANY_DESCRIPTION.get(name.suffix + name.extension)
    return _COMPANIONS.get((entities.get("desc", ""), name.suffix, name.extension), usual), ""


def files_in(folder: Path) -> Iterator[File]:
    """Yield a folder's series and their companions, without those of phase images."""
    for name in list_folder(folder):
        if name in _WITH_ANY_DESCRIPTION:  # a name without entities applies to every run
            yield File(folder / name, _WITH_ANY_DESCRIPTION[name], {})
        elif parsed := parse_name(name):
            kind, form = _kind(parsed)
            if kind and parsed.entities.get("part", "mag") == "mag" and parsed.entities.get("rec") != "phase":
                yield File(folder / name, kind, parsed.entities, form)


def scan(folder: Path, labels: Iterable[str]) -> tuple[list[File], list[str]]:
    """Return the subjects' BOLD files, masks and confounds, and a notice of images that are misnamed."""
    files = []
    misnamed = []
    for label in labels:
        subject = folder / f"sub-{label}"
        sessions = [name for name in list_folder(subject) if name.startswith("ses-")]
        for func in (subject / session / "func" for session in ("", *sessions)):
            named = (file for file in files_in(func) if file.entities.get("sub") == label and label.isalnum())
            files += [file for file in named if file.kind in _SIGNS_OF_A_RUN]
            for name in list_folder(func):
                is_image = (
                    name.startswith("sub-") and "preproc" in name and name.endswith((".nii", ".nii.gz"))
                )
                if is_image and (entities_of(name).get("sub") != label or not label.isalnum()):
                    misnamed.append(str((func / name).relative_to(folder)))
    notice = f"Left out, as they are not BIDS names of their folder's subject: {brief_list(misnamed)}."
    return files, [notice] if misnamed else []
