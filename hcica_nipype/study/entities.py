"""BIDS file names and their entities."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from hcica_nipype.errors import InputError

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
