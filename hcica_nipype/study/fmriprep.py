"""Choosing the runs of one task and one standard space from an fMRIPrep folder."""

import os
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from hcica_nipype.errors import InputError, Problems
from hcica_nipype.files import brief_list
from hcica_nipype.runs import Run, Subject
from hcica_nipype.study.bids import Inheritance, raw_datasets, sidecar_repetition_time
from hcica_nipype.study.tree import PROCESSING, File, own_file, scan, subject_labels, where_to_look

# Spaces of one subject, in which a voxel is not the same place in two people.
_INDIVIDUAL = {"", "t1w", "t2w", "anat", "fsnative", "func", "orig", "native", "individual", "scanner"}
_INDIVIDUAL |= {"bold", "boldref", "sbref", "run", "session", "subject"}


@dataclass(frozen=True)
class Discovery:
    subjects: tuple[Subject, ...]
    """Sorted by label."""
    task: str | None
    """None if the names have no task."""
    space: str
    """The value of the space entity, without resolution or cohort."""
    notices: list[str]


def find_runs(
    folder: str | os.PathLike[str],
    *,
    participant_labels: Sequence[str] = (),
    task: str | None = None,
    sessions: Sequence[str] = (),
    space: str | None = None,
) -> Discovery:
    """Find the preprocessed runs and pair each with its own confounds, mask, sidecar and events.

    Labels may come with or without ``sub-``, ``ses-`` and ``task-``. `task` and `space` may be left out where
    there is one choice; `space` may carry a resolution, as in ``MNI152NLin6Asym:res-2``. No image is opened.
    """
    folder = Path(os.path.abspath(folder))
    problems = Problems()
    labels = present = subject_labels(folder)
    asked = sorted({label.removeprefix("sub-") for label in participant_labels})
    if unknown := [label for label in asked if label not in present]:
        problems.add(f"{folder}: has no {_subjects(unknown)}. Its subjects are {brief_list(present)}.")
    if asked:
        labels = [label for label in asked if label in present]
    files, notices = scan(folder, labels)
    if not any(file.kind == "bold" for file in files):
        problems.raise_any()
        whose = f" for {_subjects(asked)}" if asked else ""
        raise InputError(f"{folder}: has no preprocessed BOLD images{whose}. {where_to_look(folder)}")

    with problems.collect():
        files = _select_sessions(folder, files, sessions)
    with problems.collect():
        files = _select_task(folder, files, task)
    with problems.collect():
        bolds = _select_space(folder, [file for file in files if file.kind == "bold"], space)
    problems.raise_any()

    subjects = _pair(folder, bolds, files, problems, notices)
    if without := sorted(set(labels) - {bold.entities["sub"] for bold in bolds}):
        finding = f"{folder}: has no run of this task, session and space for {_subjects(without)}"
        if asked:
            problems.add(f"{finding}. Take them out of --participant-label.")
        else:
            notices.append(f"{finding}, so they are left out.")
    problems.raise_any()
    return Discovery(subjects, bolds[0].entities.get("task"), bolds[0].entities["space"], notices)


def _subjects(labels: Iterable[str]) -> str:
    return brief_list((f"sub-{label}" for label in labels), most=10)


def _choices(files: Iterable[File], entity: str) -> list[str]:
    return sorted({file.entities.get(entity, "") for file in files if file.kind == "bold"})


def _select_sessions(folder: Path, files: list[File], sessions: Sequence[str]) -> list[File]:
    asked = {session.removeprefix("ses-") for session in sessions}
    present = [session for session in _choices(files, "ses") if session]
    if unknown := sorted(asked - set(present)):
        remedy = f"Choose --session from: {', '.join(present)}." if present else "Leave --session out."
        raise InputError(f"{folder}: has no runs of session {', '.join(unknown)}. {remedy}")
    return [file for file in files if not asked or file.entities.get("ses") in asked]


def _select_task(folder: Path, files: list[File], task: str | None) -> list[File]:
    present = _choices(files, "task")
    chosen = present[0] if task is None else task.removeprefix("task-")
    if chosen not in present or (task is None and len(present) > 1):
        finding = "has several tasks" if task is None else f"has no runs of task {chosen}"
        raise InputError(f"{folder}: {finding}. Choose --task from: {', '.join(present)}.")
    return [file for file in files if file.entities.get("task", "") == chosen]


def _select_space(folder: Path, bolds: list[File], space: str | None) -> list[File]:
    standard = [bold for bold in bolds if bold.space.lower() not in _INDIVIDUAL]
    if not standard:
        found = ", ".join(sorted({bold.space or "native" for bold in bolds}))
        raise InputError(
            f"{folder}: has no BOLD images in a standard space, only in {found}, where subjects are not "
            "aligned. Run fMRIPrep with --output-spaces MNI152NLin2009cAsym."
        )
    chosen = [bold for bold in standard if space is None or _in_space(bold, space)]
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
    choices = [
        f"{name}:res-{res}" if len(own) > 1 else name for name, own in resolutions.items() for res in own
    ]
    raise InputError(f"{folder}: {finding}. Choose --space from: {', '.join(sorted(choices))}.")


def _in_space(bold: File, space: str) -> bool:
    name, *modifiers = re.split("[:_]", re.sub(r"res-0+(?=[0-9])", "res-", space.lower()))
    own = {f"res-{bold.resolution}".lower(), f"cohort-{bold.entities.get('cohort')}".lower()}
    return name.removeprefix("space-") == bold.entities["space"].lower() and own.issuperset(modifiers)


def _by_run(files: Iterable[File]) -> dict[frozenset[tuple[str, str]], list[File]]:
    groups = defaultdict(list)
    for file in files:
        groups[file.run].append(file)
    return groups


def _pair(
    folder: Path, bolds: list[File], files: list[File], problems: Problems, notices: list[str]
) -> tuple[Subject, ...]:
    companions = _by_run(files)
    versions = _by_run(bolds)
    inherited = Inheritance([folder, *raw_datasets(folder)])
    runs = defaultdict(list)
    unzipped = []
    for key, candidates in versions.items():
        with problems.collect():
            bold = _one_image(candidates)
            unzipped += [file.path.name for file in candidates if f"{file.path}.gz" == str(bold.path)]
            runs[bold.entities["sub"]].append(_run(bold, companions[key], inherited))
    if unzipped:
        notices.append(f"Left out, as the .nii.gz of the same name is used: {brief_list(unzipped, 2)}.")
    labels = {bold.entities["sub"] for bold in bolds}
    if unfinished := [
        "_".join(f"{k}-{v}" for k, v in own[0].entities.items() if k not in PROCESSING)
        for key, own in companions.items()
        if key not in versions and own[0].entities["sub"] in labels
    ]:
        notices.append(f"Left out, as they have no BOLD image in this space: {brief_list(unfinished)}.")
    return tuple(Subject(label, tuple(sorted(own, key=_run_order))) for label, own in sorted(runs.items()))


def _run_order(run: Run) -> list[tuple[str, str]]:
    return [(key, value.zfill(9) if value.isdecimal() else value) for key, value in run.entities.items()]


def _one_image(candidates: list[File]) -> File:
    """The image that stands for an acquisition: echoes combined, and as fMRIPrep compressed it."""
    # Some versions name the combined image after its first echo; it is then the only one in its space.
    candidates = [file for file in candidates if "echo" not in file.entities] or candidates
    paths = {str(file.path) for file in candidates}
    first, *others = (file for file in candidates if f"{file.path}.gz" not in paths)
    if not others:
        return first
    if len({file.values.get("echo") for file in candidates}) > 1:
        raise InputError(
            f"{first.path}: is one of several echoes, and there is no combined image. "
            "Combine the echoes, and list the results in a study table."
        )
    raise InputError(f"{first.path}: is the same run as {others[0].path}. Remove the outdated one.")


def _run(bold: File, files: list[File], inherited: Inheritance) -> Run:
    events = inherited.find(bold.entities, "_events.tsv")
    return Run(
        bold=bold.path,
        confounds=own_file(bold, "confounds", files),
        confounds_json=own_file(bold, "confounds_json", files),
        mask=own_file(bold, "mask", files),
        events=events[0] if events else None,
        repetition_time=_repetition_time(bold, files, inherited),
        entities={k: v for k, v in bold.entities.items() if k not in ("sub", "echo", *PROCESSING)},
    )


def _repetition_time(bold: File, files: list[File], inherited: Inheritance) -> float | None:
    # An image that was never downloaded is named later, with everything else that is missing.
    if not bold.path.exists():
        return None
    sidecar = own_file(bold, "sidecar", files)
    if sidecar and (seconds := sidecar_repetition_time(sidecar)):
        return seconds
    with suppress(InputError):  # the raw data need not be downloaded
        for path in inherited.find(bold.entities, "_bold.json"):
            if seconds := sidecar_repetition_time(path):
                return seconds
    return None


def pooling_notices(subjects: Sequence[Subject]) -> list[str]:
    notices = []
    for entity, what in (("ses", "sessions (see --session)"), ("rec", "reconstructions (rec-)")):
        if several := [s.label for s in subjects if len({run.entities.get(entity) for run in s.runs}) > 1]:
            notices.append(f"Several {what} are pooled within {_subjects(several)}.")
    return notices
