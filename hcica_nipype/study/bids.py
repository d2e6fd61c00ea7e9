"""BIDS file names, and the files that a run inherits from a raw dataset."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from hcica_nipype.errors import InputError
from hcica_nipype.files import read_json

_ENTITY = re.compile(r"([a-z]+)-([A-Za-z0-9+]+)")
_ENDING = re.compile(r"([A-Za-z0-9]+)((?:\.[A-Za-z0-9]+)+)")
_NUMBERED = ("run", "echo", "res")
_OLD_SURFACE = re.compile(r"_(?:bold_)?(space-[A-Za-z0-9]+)(?:\.|_hemi-)([LR])\.func\.gii$")
ACQUISITION = ("sub", "ses", "task", "acq", "ce", "dir", "run", "chunk")
"""The entities that tell one scan from another. Files that agree in these are versions of one scan."""
INDIVIDUAL_SPACES = {"t1w", "t2w", "anat", "fsnative", "func", "orig", "native", "individual", "scanner"}
"""In which a voxel is not the same place in two people."""
INDIVIDUAL_SPACES |= {"bold", "boldref", "sbref", "run", "session", "subject", "acpc"}
# Before version 1.2, fMRIPrep kept the source's "bold" inside the name and ended it with one of these.
_OLD_ENDINGS = {
    "preproc": ("preproc", "bold"),
    "brainmask": ("brain", "mask"),
    "confounds": ("confounds", "timeseries"),
}


@dataclass(frozen=True)
class BidsName:
    entities: dict[str, str]
    """In the name's order and spelling."""
    suffix: str
    extension: str
    """From the first dot: ``.nii.gz``."""


def parse_name(name: str) -> BidsName | None:
    """Split a file name, or give None if it is hidden or not a BIDS name.

    Older fMRIPrep names come back in today's terms: ``_bold_space-X_preproc`` as ``desc-preproc_bold``,
    ``_brainmask`` as ``desc-brain_mask``, and ``_bold_confounds`` and ``desc-confounds_regressors`` as
    ``desc-confounds_timeseries``. Surfaces get their ``hemi-`` and their ``bold``.
    """
    name = _OLD_SURFACE.sub(r"_\1_hemi-\2_bold.func.gii", name)
    *words, last = name.split("_")
    ending = _ENDING.fullmatch(last)
    if ending is None:
        return None
    suffix, extension = ending.groups()
    old = "bold" in words
    if old:
        words.remove("bold")
    entities = {match[1]: match[2] for word in words if (match := _ENTITY.fullmatch(word))}
    if not words or len(entities) != len(words):
        return None
    if old and suffix in _OLD_ENDINGS:
        description, suffix = _OLD_ENDINGS[suffix]
        entities.setdefault("desc", entities.pop("variant", description))
    elif suffix == "regressors" and entities.get("desc") == "confounds":
        suffix = "timeseries"
    return BidsName(entities, suffix, extension)


def entities_of(path: str | Path) -> dict[str, str]:
    """Those of a file's name; none if it is no BIDS name."""
    name = parse_name(str(path).replace("\\", "/").rpartition("/")[2])
    return name.entities if name else {}


def comparable(entities: Mapping[str, str]) -> dict[str, str]:
    """The entities with their indices unpadded, since run-01 is run-1."""
    return {k: str(int(v)) if k in _NUMBERED and v.isdecimal() else v for k, v in entities.items()}


def list_folder(folder: Path) -> list[str]:
    """The sorted names in a folder; none if there is no such folder."""
    try:
        return sorted(os.listdir(folder))
    except (FileNotFoundError, NotADirectoryError):
        return []
    except OSError as error:
        raise InputError(f"{folder}: cannot be listed ({error.strerror}). Check access to it.") from None


def outliers_beside(bold: Path) -> Path | None:
    """XCP-D's table of a run's outlying volumes."""
    own = {
        key: value for key, value in entities_of(bold).items() if key in (*ACQUISITION, "rec", "echo", "part")
    }
    path = bold.with_name("_".join([*(f"{key}-{value}" for key, value in own.items()), "outliers.tsv"]))
    return path if own and os.path.lexists(path) else None


def sidecar_repetition_time(path: Path) -> float | None:
    """The RepetitionTime of a JSON sidecar in seconds, if it has one."""
    value = read_json(path).get("RepetitionTime")
    if value is None:
        return None
    try:
        if 0 < (seconds := float(str(value))) < 100:
            return seconds
    except ValueError:
        pass
    raise InputError(f"{path}: RepetitionTime is {value!r}. Give it as a number of seconds, such as 2.0.")


class Inheritance:
    """Finds the files that apply to a run by the inheritance principle, listing each folder once."""

    def __init__(self, roots: list[Path]) -> None:
        self.roots = roots
        self._listed: dict[tuple[Path, str], list[tuple[Path, dict[str, str]]]] = {}

    def find(self, entities: Mapping[str, str], ending: str) -> list[Path]:
        """The files that end so (``_events.tsv``) and apply to a run, the most specific first."""
        own = comparable(entities).items()
        subject = Path(f"sub-{entities['sub']}")
        session = subject / f"ses-{entities['ses']}" if "ses" in entities else subject
        found = []
        for root in self.roots:
            for level in dict.fromkeys((session / "func", session, subject, Path())):
                applying = [(path, e) for path, e in self._list(root / level, ending) if e.items() <= own]
                found += [path for path, _ in sorted(applying, key=lambda file: -len(file[1]))]
        return found

    def _list(self, folder: Path, ending: str) -> list[tuple[Path, dict[str, str]]]:
        if (folder, ending) not in self._listed:
            # Raw data may be closed to those who can read the derivatives, and nothing here is essential.
            names = list_folder(folder) if os.access(folder, os.R_OK) else []
            self._listed[folder, ending] = [
                (folder / name, comparable(parsed.entities))
                for name in names
                if name.endswith(ending) and (parsed := parse_name(name))
            ]
        return self._listed[folder, ending]
