"""A derivatives folder, such as fMRIPrep's or XCP-D's, as the source of a study: its runs and its tables."""

import os
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from hcica_nipype.design.units import Unit
from hcica_nipype.errors import InputError, Problems
from hcica_nipype.files import brief_list
from hcica_nipype.runs import ON_REQUEST, Exclusion, Run
from hcica_nipype.settings import Selection
from hcica_nipype.spaces.space import Anatomy
from hcica_nipype.study.companions import Companions
from hcica_nipype.study.concatenations import concatenation_notices, find_concatenations
from hcica_nipype.study.covariates import Records, of_subjects_with_rows
from hcica_nipype.study.folder import choices
from hcica_nipype.study.folder.description import pipelines, raw_datasets
from hcica_nipype.study.folder.tree import (
    OPTIONAL,
    PROCESSING,
    File,
    scan,
    subject_labels,
    where_to_look,
)
from hcica_nipype.study.selection import check_exclusions, check_versions, filtered, without_excluded
from hcica_nipype.study.sources import Found, given_atlas
from hcica_nipype.tables.ids import SESSION_COLUMNS
from hcica_nipype.tables.table import read_table

_OF_ONE_SERIES = ("hemi", "den", "res")
"""Entities in which the files of one chosen series may differ."""


def find_in_folder(folder: Path, wanted: Selection) -> Found:
    """Find the preprocessed runs and pair each with its own confounds, mask, sidecar and events.

    Labels may come with or without ``sub-``, ``ses-`` and ``task-``. A task and a space may be left out where
    there is one choice; a space may carry a resolution, as in ``MNI152NLin6Asym:res-2``.
    Only the headers of what may be a concatenation are read.
    """
    problems = Problems()
    labels = present = subject_labels(folder)
    asked = sorted({label.removeprefix("sub-") for label in wanted.participant_labels})
    if unknown := [label for label in asked if label not in present]:
        problems.add(f"{folder}: has no {_subjects(unknown)}. Its subjects are {brief_list(present)}.")
    if asked:
        labels = [label for label in asked if label in present]
    files, notices = scan(folder, labels)
    everything = [file for file in files if file.kind == "bold"]
    if not any(bold.desc or bold.space or bold.atlas for bold in everything):
        problems.raise_any()
        whose = f" for {_subjects(asked)}" if asked else ""
        raise InputError(f"{folder}: has no preprocessed BOLD images{whose}. {where_to_look(folder)}")

    bolds = _chosen(folder, everything, wanted, problems)
    is_denoised = bolds[0].desc != "preproc"
    is_xcpd = bolds[0].desc.startswith("denoised") or bolds[0].form == "parcels"
    wholes = find_concatenations({bold.path: bold.entities for bold in bolds}, are_expected=is_xcpd)
    notices += concatenation_notices(wholes)
    joined = [bold for bold in bolds if bold.path in wholes]
    bolds = [bold for bold in bolds if bold.path not in wholes]
    bolds, excluded = _without_excluded(folder, bolds, everything, wanted, set(present) - set(labels))
    if not bolds:
        raise InputError(f"{folder}: --exclude leaves no run. Exclude fewer.")
    check_versions(bolds, folder, ignored=(*OPTIONAL, *_OF_ONE_SERIES))

    passed_over = {
        file.run for file in (everything if wanted.filter or is_denoised else [*excluded, *joined])
    }
    subjects = _pair(bolds, problems, notices)
    notices += _unfinished(bolds, [file for file in files if file.run not in passed_over], wanted)
    left_out = {file.entities["sub"] for file in excluded}
    if without := sorted(set(labels) - left_out - {bold.entities["sub"] for bold in bolds}):
        finding = (
            f"{folder}: has no run of this task, session and {'filter' if wanted.filter else 'space'} for "
            f"{_subjects(without)}"
        )
        if asked:
            problems.add(f"{finding}. Take them out of --participant-label.")
        else:
            notices.append(f"{finding}, so they are left out.")
    problems.raise_any()
    first = bolds[0]
    if is_denoised and first.desc not in ("", "denoised"):
        notices.append(
            f"The runs are those named desc-{first.desc}. They are denoised or smoothed again only if you ask."
        )
    one_a_run = {file.run: file for file in reversed(excluded)}
    left = (Exclusion(file.entities["sub"], str(file.path), ON_REQUEST) for file in one_a_run.values())
    atlas = given = given_atlas(wanted)
    if not given and first.form == "parcels" and (own := choices.atlas_file(folder, first)):
        atlas = str(own)
    space = first.entities.get("space")
    return Found(
        subjects,
        set(present),
        first.entities.get("task"),
        space,
        is_ready=is_denoised,
        anatomy=Anatomy(atlas=atlas, name=space, folder=folder, is_atlas_optional=atlas != given),
        exclusions=tuple(sorted(left, key=str)),
        notices=tuple(notices),
        pipelines=pipelines(folder),
    )


def _subjects(labels: Iterable[str]) -> str:
    return brief_list((f"sub-{label}" for label in labels), most=10)


def _without_excluded(
    folder: Path, bolds: list[File], everything: list[File], wanted: Selection, unselected: set[str]
) -> tuple[list[File], list[File]]:
    """An item may name a run or a subject that was not chosen anyway, so that one list serves all analyses."""
    with_runs = {file.entities["sub"] for file in everything}
    without_runs = unselected | {path.name[4:] for path in folder.glob("sub-*")} - with_runs
    items = [
        item for item in wanted.exclude if item.removeprefix("sub-").partition("_")[0] not in without_runs
    ]

    def version(file: File) -> tuple[object, ...]:
        """Equal for a run's hemispheres, and for its parcels in either format."""
        if file.form == "volume":
            return (file.path,)
        return file.form, *sorted(pair for pair in file.values.items() if pair[0] not in _OF_ONE_SERIES)

    gone = set(map(version, without_excluded(everything, items, folder)[1]))
    kept = [one for one in bolds if version(one) not in gone]
    excluded = [one for one in bolds if version(one) in gone]
    check_exclusions(items, everything, kept, excluded, folder)
    return kept, excluded


def _chosen(folder: Path, bolds: list[File], wanted: Selection, problems: Problems) -> list[File]:
    """Raises every problem that was found."""
    with problems.collect():
        bolds = choices.select_sessions(folder, bolds, wanted.sessions)
    with problems.collect():
        bolds = choices.select_task(folder, bolds, wanted.task) if wanted.task else bolds
    with problems.collect():
        bolds = choices.select_kind(folder, filtered(bolds, wanted.filter, folder), wanted)
        with problems.collect():
            bolds = bolds if wanted.task else choices.select_task(folder, bolds, None)
        bolds = choices.select_space(folder, bolds, wanted.space)
    problems.raise_any()
    return bolds


def _unfinished(bolds: list[File], files: list[File], wanted: Selection) -> list[str]:
    """A notice of the chosen subjects' other scans of this task and these sessions."""
    labels = {bold.entities["sub"] for bold in bolds}
    used = {bold.run for bold in bolds}
    sessions = {session.removeprefix("ses-") for session in wanted.sessions}
    names = [
        "_".join(f"{k}-{v}" for k, v in first.entities.items() if k not in PROCESSING)
        for key, (first, *_) in _by_run(files).items()
        if key not in used
        and first.entities["sub"] in labels
        and first.entities.get("task") == bolds[0].entities.get("task")
        and (not sessions or first.entities.get("ses") in sessions)
    ]
    return [f"Left out, as they have no BOLD image in this space: {brief_list(names)}."] if names else []


def _by_run(files: Iterable[File]) -> dict[frozenset[tuple[str, str]], list[File]]:
    groups = defaultdict(list)
    for file in files:
        groups[file.run].append(file)
    return groups


def _pair(bolds: list[File], problems: Problems, notices: list[str]) -> tuple[Unit, ...]:
    companions = Companions()
    runs = defaultdict(list)
    unzipped = []
    for candidates in _by_run(bolds).values():
        with problems.collect():
            bold = _one_image(candidates)
            unzipped += [file.path.name for file in candidates if f"{file.path}.gz" == str(bold.path)]
            runs[bold.entities["sub"]].append(_run(bold, companions))
    if unzipped:
        notices.append(f"Left out, as the .nii.gz of the same name is used: {brief_list(unzipped, 2)}.")
    return tuple(Unit(label, tuple(sorted(own, key=_run_order))) for label, own in sorted(runs.items()))


def _run_order(run: Run) -> list[tuple[str, str]]:
    return [(key, value.zfill(9) if value.isdecimal() else value) for key, value in run.entities.items()]


def _one_image(candidates: list[File]) -> File:
    """The image that stands for an acquisition: echoes combined, and as fMRIPrep compressed it."""
    # Some versions name the combined image after its first echo; it is then the only one in its space.
    candidates = [file for file in candidates if "echo" not in file.entities] or candidates
    candidates = [file for file in candidates if file.entities.get("hemi") == "L"] or candidates
    candidates = [file for file in candidates if file.path.suffix == ".tsv"] or candidates
    paths = {str(file.path) for file in candidates}
    first, *others = (file for file in candidates if f"{file.path}.gz" not in paths)
    if not others:
        return first
    if len({file.values.get("echo") for file in candidates}) > 1:
        raise InputError(
            f"{first.path}: is one of several echoes, and there is no combined image. "
            "Combine the echoes, and list the results in a study table."
        )
    raise InputError(
        f"{first.path}: is the same run as {others[0].path}. Remove the outdated one, or give its name to --exclude."
    )


def _run(bold: File, companions: Companions) -> Run:
    run = Run(
        bold=bold.path,
        confounds=companions.beside(bold.path, "confounds"),
        mask=companions.beside(bold.path, "mask") if bold.form == "volume" else None,
        entities={k: v for k, v in bold.entities.items() if k not in ("sub", "echo", *PROCESSING)},
    )
    run = companions.complete(run)
    # XCP-D may have dropped volumes, so the events' times need not be the runs'.
    if run.outliers or bold.desc.startswith("denoised"):
        return run
    return replace(run, events=next(iter(companions.inherited(bold.path, "events")), None))


def _datasets(folder: Path) -> list[Path]:
    """Return where the subjects' tables may be: the folder, or the raw dataset in or around it."""
    return list(dict.fromkeys([folder, *raw_datasets(folder), *raw_datasets(folder.resolve())]))


def participants_file(folder: Path) -> Path | None:
    return next(
        filter(os.path.lexists, (dataset / "participants.tsv" for dataset in _datasets(folder))), None
    )


def session_records(
    folder: Path, table: Path | None, subjects: Sequence[Unit], problems: Problems
) -> list[Records]:
    """Read the ``sub-X_sessions.tsv`` of each subject whose runs have sessions.

    They are looked for in and around the folder, and then beside the `table` of participants.
    """
    places = [*_datasets(folder), *([table.parent] if table else [])]
    found = []
    for subject in (one for one in subjects if any(one.run_sessions)):
        paths = (place / f"sub-{subject.label}" / f"sub-{subject.label}_sessions.tsv" for place in places)
        if path := next(filter(os.path.lexists, paths), None):
            with problems.collect():
                own = read_table(path, SESSION_COLUMNS)
                records = Records(own, {subject.label: list(own.rows)}, own.find(*SESSION_COLUMNS))
                found.append(of_subjects_with_rows(records, [subject]))
    return found
