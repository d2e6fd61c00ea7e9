"""Parse BIDS file names into their entities, which are the ``key-value`` pairs such as ``sub-01``."""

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
"""The BIDS entities that identify a scan. Files that agree in all of them are versions of the same scan."""
INDIVIDUAL_SPACES = {"t1w", "t2w", "anat", "fsnative", "func", "orig", "native", "individual", "scanner"}
INDIVIDUAL_SPACES |= {"bold", "boldref", "sbref", "run", "session", "subject", "acpc"}
"""The values of ``space-`` (in lower case) for images that are not aligned across subjects."""
# Before version 1.2, fMRIPrep kept the source's "bold" inside the name and ended it with one of these.
_OLD_ENDINGS = {
    "preproc": ("preproc", "bold"),
    "brainmask": ("brain", "mask"),
    "confounds": ("confounds", "timeseries"),
}


@dataclass(frozen=True)
class BidsName:
    """A parsed BIDS file name consists of its entities, its suffix (such as ``bold``) and its extension."""

    entities: dict[str, str]
    """The ``key-value`` pairs, in the order and spelling of the file name."""
    suffix: str
    extension: str
    """Everything from the first dot on, such as ``.nii.gz``."""


def parse_name(name: str) -> BidsName | None:
    """Split a BIDS file name into entities, suffix and extension. Return None for a hidden or non-BIDS name.

    Names from older fMRIPrep versions are translated to the current ones: ``_bold_space-X_preproc`` becomes
    ``desc-preproc_bold``, ``_brainmask`` becomes ``desc-brain_mask``, and ``_bold_confounds`` and
    ``desc-confounds_regressors`` become ``desc-confounds_timeseries``. Old names of surface files get a ``hemi-``
    entity and the suffix ``bold``.
    """
    name = _OLD_SURFACE.sub(r"_\1_hemi-\2_bold.func.gii", name)
    *words, last = name.split("_")
    ending = _ENDING.fullmatch(last)
    if ending is None:
        return None
    suffix, extension = ending.groups()
    is_old_style = "bold" in words
    if is_old_style:
        words.remove("bold")
    entities = {match[1]: match[2] for word in words if (match := _ENTITY.fullmatch(word))}
    if not words or len(entities) != len(words):
        return None
    if is_old_style and suffix in _OLD_ENDINGS:
        description, suffix = _OLD_ENDINGS[suffix]
        entities.setdefault("desc", entities.pop("variant", description))
    elif suffix == "regressors" and entities.get("desc") == "confounds":
        suffix = "timeseries"
    return BidsName(entities, suffix, extension)


def entities_of(path: str | Path) -> dict[str, str]:
    """Return the BIDS entities in a file's name, or an empty dictionary if it is not a BIDS name."""
    name = parse_name(str(path).replace("\\", "/").rpartition("/")[2])
    return name.entities if name else {}


def comparable(entities: Mapping[str, str]) -> dict[str, str]:
    """Return BIDS entities without leading zeros in their indices, so that ``run-01`` equals ``run-1``."""
    return {
        key: str(int(value)) if key in _NUMBERED and value.isdecimal() else value
        for key, value in entities.items()
    }


def list_folder(folder: Path) -> list[str]:
    """Return the sorted names in a folder, or an empty list if the folder does not exist."""
    try:
        return sorted(os.listdir(folder))
    except (FileNotFoundError, NotADirectoryError):
        return []
    except OSError as error:
        raise InputError(f"{folder}: cannot be listed ({error.strerror}). Check access to it.") from None
