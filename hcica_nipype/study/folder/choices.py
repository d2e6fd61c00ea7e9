"""Choose which BOLD series of a derivatives folder to analyse: their sessions, task, format, space and atlas."""

import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from hcica_nipype.design.words import grouped
from hcica_nipype.errors import InputError
from hcica_nipype.settings import Selection
from hcica_nipype.study.entities import INDIVIDUAL_SPACES, entities_of
from hcica_nipype.study.folder.tree import BidsFile
from hcica_nipype.study.selection import parse_filter, read_filter_file

_DESCRIPTIONS = ("preproc", "denoised", "denoisedSmoothed")
"""The ``desc`` entities of the series that are selected by default, in order of preference."""
_AROMA = "smoothAROMAnonaggr"
_SURFACES = ("cifti", "gifti")
_SPACE_NAMES = {"fsaverage5": "fsaverage:den-10k", "fsaverage6": "fsaverage:den-41k"}


def _values(bolds: Iterable[BidsFile], entity: str) -> list[str]:
    """Return the sorted distinct values of one entity among the files, with an empty string for files without it."""
    return sorted({bold.entities.get(entity, "") for bold in bolds})


def select_sessions(folder: Path, bolds: list[BidsFile], sessions: Sequence[str]) -> list[BidsFile]:
    """Return the BOLD files of the requested sessions, or all files if none is requested. Unknown ones are refused."""
    asked = {session.removeprefix("ses-") for session in sessions}
    present = [session for session in _values(bolds, "ses") if session]
    if unknown := sorted(asked - set(present)):
        remedy = f"Choose --session from: {', '.join(present)}." if present else "Leave --session out."
        raise InputError(f"{folder}: has no runs of session {', '.join(unknown)}. {remedy}")
    return [bold for bold in bolds if not asked or bold.entities.get("ses") in asked]


def select_task(folder: Path, bolds: list[BidsFile], task: str | None) -> list[BidsFile]:
    """Return the BOLD files of one task. If `task` is None, the files must all have the same task."""
    present = _values(bolds, "task")
    chosen = present[0] if task is None else task.removeprefix("task-")
    if chosen not in present or (task is None and len(present) > 1):
        cause = "has several tasks" if task is None else f"has no runs of task {chosen}"
        raise InputError(f"{folder}: {cause}. Choose --task from: {', '.join(present)}.")
    return [bold for bold in bolds if bold.entities.get("task", "") == chosen]


def _is_standard(bold: BidsFile) -> bool:
    """Return whether a BOLD file is in a standard space, so that it can be compared across subjects."""
    # A parcel is the same region in any space. Old CIFTI files are in a standard space without naming it.
    if bold.form == "parcels" or (bold.form == "cifti" and not bold.space):
        return True
    return bool(bold.space) and bold.space.lower() not in INDIVIDUAL_SPACES


def _in_space(bold: BidsFile, space: str) -> bool:
    """Return whether a BOLD file is in the space that ``--space`` names, such as ``MNI152NLin6Asym:res-2``."""
    name, *modifiers = re.split("[:_]", re.sub(r"res-0+(?=[0-9])", "res-", space.lower()))
    name = name.removeprefix("space-")
    file_modifiers = {bold.resolution.lower(), f"cohort-{bold.entities.get('cohort')}".lower()}
    if name == bold.entities.get("space", "").lower() and file_modifiers.issuperset(modifiers):
        return True
    return name in _SPACE_NAMES and _in_space(bold, _SPACE_NAMES[name])


def _select_atlas(folder: Path, bolds: list[BidsFile], atlas: str | None) -> list[BidsFile]:
    """Return the parcel time series of one atlas.

    `atlas` is the atlas's name or the path of its image. It may be None if the folder has only one atlas.
    """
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
        cause = (
            f"has no parcel series of the atlas {name}" if name else "has parcel series of several atlases"
        )
        raise InputError(f"{folder}: {cause}. Choose --atlas from: {', '.join(present)}.")
    return chosen


def select_kind(folder: Path, bolds: list[BidsFile], selection: Selection) -> list[BidsFile]:
    """Return the BOLD files of one processing stage and format, in the requested or else any standard space.

    Less processed images are preferred (``preproc``, then ``denoised``, then ``denoisedSmoothed``). Among equals,
    volumes are preferred to surfaces, unless ``--surfaces`` is given. Parcel series come last, unless ``--atlas``
    is given. The files that are returned may still be in several spaces.
    """
    if selection.atlas:
        return _select_atlas(folder, bolds, str(selection.atlas))
    descriptions = (*_DESCRIPTIONS, _AROMA) if selection.space else _DESCRIPTIONS
    form_order = [_SURFACES, ("volume",)] if selection.surfaces else [("volume",), _SURFACES]
    kinds = [(forms, desc) for desc in descriptions for forms in form_order]
    any_description = "desc" in parse_filter(selection.filter) | read_filter_file(selection.bids_filter_file)

    def is_kind(bold: BidsFile, forms: Sequence[str], desc: str) -> bool:
        return bold.form in forms and (any_description or bold.desc == desc)

    standard = filter(_is_standard, bolds)
    in_space = [bold for bold in standard if not selection.space or _in_space(bold, selection.space)]
    for kind in kinds:
        if any(is_kind(bold, *kind) for bold in in_space):
            return [bold for bold in bolds if is_kind(bold, *kind)]
    if any(bold.form == "parcels" for bold in in_space):
        return _select_atlas(folder, in_space, None)
    # Nothing is in a suitable space. `select_space` explains that, from the files of any known kind.
    if usual := [bold for bold in bolds if any(is_kind(bold, *kind) for kind in kinds)]:
        return usual
    present = ", ".join(sorted({bold.desc or "none" for bold in bolds}))
    raise InputError(
        f"{folder}: has no preprocessed BOLD images that are named as fMRIPrep or XCP-D names them. Choose "
        f"--filter desc= from: {present}; or list your images in a study table."
    )


def select_space(folder: Path, bolds: list[BidsFile], space: str | None) -> list[BidsFile]:
    """Return the BOLD files in one standard space, with one resolution for each run. CIFTI is preferred to GIFTI.

    If `space` is None, there must be only one choice. Otherwise the error lists the values that ``--space`` can take.
    """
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
        cause = f"has no runs in a standard space called {space}"
    elif len({bold.space for bold in chosen}) > 1:
        cause = "has several standard spaces"
    elif len({(bold.run, bold.resolution) for bold in chosen}) > len({bold.run for bold in chosen}):
        cause = "has runs at several resolutions"
    else:
        return chosen
    choices = []
    for name, in_space in grouped(standard, lambda bold: bold.space).items():
        available = {bold.resolution for bold in in_space}
        choices += [f"{name}:{resolution}" for resolution in available] if len(available) > 1 else [name]
    raise InputError(f"{folder}: {cause}. Choose --space from: {', '.join(sorted(choices))}.")


def atlas_file(folder: Path, bold: BidsFile) -> Path | None:
    """Return XCP-D's copy of the atlas image for a parcel time series, in the same space, or None if there is none."""
    for root in (folder / "sourcedata/atlases", folder / "atlases"):
        for path in sorted(root.rglob("*_dseg.*nii*")):
            entities = entities_of(path)
            other = replace(bold, entities={"space": entities.get("tpl", ""), **entities})
            if (other.atlas, other.space) == (bold.atlas, bold.space) and os.path.isfile(path):
                return path
    return None
