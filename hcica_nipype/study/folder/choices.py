"""Choosing among the series of a folder: one task, one space, and one version of each scan."""

import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from hcica_nipype.errors import InputError
from hcica_nipype.settings import Selection
from hcica_nipype.study.entities import INDIVIDUAL_SPACES, entities_of
from hcica_nipype.study.folder.tree import File
from hcica_nipype.study.selection import parse_filter

_DESCRIPTIONS = ("preproc", "denoised", "denoisedSmoothed")
"""In the order of preference."""
_AROMA = "smoothAROMAnonaggr"
_SURFACES = ("cifti", "gifti")
_SPACE_NAMES = {"fsaverage5": "fsaverage:den-10k", "fsaverage6": "fsaverage:den-41k"}


def _values(bolds: Iterable[File], entity: str) -> list[str]:
    return sorted({bold.entities.get(entity, "") for bold in bolds})


def select_sessions(folder: Path, bolds: list[File], sessions: Sequence[str]) -> list[File]:
    asked = {session.removeprefix("ses-") for session in sessions}
    present = [session for session in _values(bolds, "ses") if session]
    if unknown := sorted(asked - set(present)):
        remedy = f"Choose --session from: {', '.join(present)}." if present else "Leave --session out."
        raise InputError(f"{folder}: has no runs of session {', '.join(unknown)}. {remedy}")
    return [bold for bold in bolds if not asked or bold.entities.get("ses") in asked]


def select_task(folder: Path, bolds: list[File], task: str | None) -> list[File]:
    present = _values(bolds, "task")
    chosen = present[0] if task is None else task.removeprefix("task-")
    if chosen not in present or (task is None and len(present) > 1):
        finding = "has several tasks" if task is None else f"has no runs of task {chosen}"
        raise InputError(f"{folder}: {finding}. Choose --task from: {', '.join(present)}.")
    return [bold for bold in bolds if bold.entities.get("task", "") == chosen]


def _is_standard(bold: File) -> bool:
    """A parcel is the same region in any space, and CIFTI files were standard before their names said so."""
    if bold.form == "parcels" or (bold.form == "cifti" and not bold.space):
        return True
    return bool(bold.space) and bold.space.lower() not in INDIVIDUAL_SPACES


def _in_space(bold: File, space: str) -> bool:
    name, *modifiers = re.split("[:_]", re.sub(r"res-0+(?=[0-9])", "res-", space.lower()))
    name = name.removeprefix("space-")
    own = {bold.resolution.lower(), f"cohort-{bold.entities.get('cohort')}".lower()}
    if name == bold.entities.get("space", "").lower() and own.issuperset(modifiers):
        return True
    return name in _SPACE_NAMES and _in_space(bold, _SPACE_NAMES[name])


def _of_atlas(folder: Path, bolds: list[File], atlas: str | None) -> list[File]:
    """`atlas` is a name, a file, or None where there is one."""
    parcels = [bold for bold in bolds if bold.form == "parcels"]
    if not parcels:
        raise InputError(f"{folder}: has no parcel series, which --atlas is for. Leave it out.")
    present = sorted({bold.atlas for bold in parcels})
    name = atlas and atlas.removeprefix("atlas-")
    if atlas is None or os.path.lexists(atlas):
        in_name = entities_of(atlas or "")
        name = present[0] if len(present) == 1 else in_name.get("atlas", in_name.get("seg"))
    chosen = [bold for bold in parcels if name and bold.atlas.lower() == name.lower()]
    if not chosen:
        finding = (
            f"has no parcel series of the atlas {name}" if name else "has parcel series of several atlases"
        )
        raise InputError(f"{folder}: {finding}. Choose --atlas from: {', '.join(present)}.")
    return chosen


def select_kind(folder: Path, bolds: list[File], wanted: Selection) -> list[File]:
    """The first kind of series that is there in the space asked for, or else in any standard one.

    Volumes come before surfaces and those before parcels, and what is less processed before what is more.
    """
    if wanted.atlas:
        return _of_atlas(folder, bolds, str(wanted.atlas))
    descriptions = [*_DESCRIPTIONS, *[_AROMA] * bool(wanted.space)]
    any_description = "desc" in parse_filter(wanted.filter)
    kinds: list[Callable[[File], bool]] = [
        lambda bold, forms=forms, desc=desc: bold.form in forms and (any_description or bold.desc == desc)  # type: ignore[misc]
        for desc in descriptions
        for forms in ([_SURFACES, ("volume",)] if wanted.surfaces else [("volume",), _SURFACES])
    ]
    fitting = [
        bold for bold in bolds if _is_standard(bold) and (not wanted.space or _in_space(bold, wanted.space))
    ]
    for is_kind in kinds:
        if any(map(is_kind, fitting)):
            return list(filter(is_kind, bolds))
    if any(bold.form == "parcels" for bold in fitting):
        return _of_atlas(folder, fitting, None)
    if usual := [bold for bold in bolds if any(is_kind(bold) for is_kind in kinds)]:
        return usual
    present = ", ".join(sorted({bold.desc or "none" for bold in bolds}))
    raise InputError(
        f"{folder}: has no preprocessed BOLD images that are named as fMRIPrep or XCP-D names them. Choose "
        f"--filter desc= from: {present}; or list your images in a study table."
    )


def select_space(folder: Path, bolds: list[File], space: str | None) -> list[File]:
    standard = list(filter(_is_standard, bolds))
    if not standard:
        found = ", ".join(sorted({bold.space or "native" for bold in bolds}))
        raise InputError(
            f"{folder}: has no BOLD images in a standard space, only in {found}, where subjects are not "
            "aligned. Run fMRIPrep with --output-spaces MNI152NLin2009cAsym."
        )
    chosen = [bold for bold in standard if space is None or _in_space(bold, space)]
    if len({bold.space for bold in chosen}) == 1:
        chosen = [bold for bold in chosen if bold.form == "cifti"] or chosen
    if not chosen:
        finding = f"has no runs in a standard space called {space}"
    elif len({bold.space for bold in chosen}) > 1:
        finding = "has several standard spaces"
    elif len({(bold.run, bold.resolution) for bold in chosen}) > len({bold.run for bold in chosen}):
        finding = "has runs at several resolutions"
    else:
        return chosen
    resolutions = defaultdict(set)
    for bold in standard:
        resolutions[bold.space].add(bold.resolution)
    choices = [f"{name}:{one}" if len(own) > 1 else name for name, own in resolutions.items() for one in own]
    raise InputError(f"{folder}: {finding}. Choose --space from: {', '.join(sorted(choices))}.")


def atlas_file(folder: Path, bold: File) -> Path | None:
    """The labels that XCP-D keeps of a parcel series' atlas, in its space."""
    for root in (folder / "sourcedata/atlases", folder / "atlases"):
        for path in sorted(root.rglob("*_dseg.*nii*")):
            own = entities_of(path)
            other = replace(bold, entities={"space": own.get("tpl", ""), **own})
            if (other.atlas, other.space) == (bold.atlas, bold.space) and os.path.isfile(path):
                return path
    return None
