"""Read a study's runs and covariate tables from a BIDS derivatives folder, such as fMRIPrep's or XCP-D's."""

import os
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from hcica_nipype.design.units import Unit
from hcica_nipype.design.words import grouped
from hcica_nipype.errors import InputError, Problems
from hcica_nipype.files import brief_list, sidecars_beside
from hcica_nipype.preprocess.upstream import merged_sidecars
from hcica_nipype.runs import Run
from hcica_nipype.settings import Selection
from hcica_nipype.spaces.space import Anatomy
from hcica_nipype.study.companions import Companions
from hcica_nipype.study.concatenations import concatenation_notices, find_concatenations
from hcica_nipype.study.covariates import MatchedTable, without_unused_subjects
from hcica_nipype.study.folder import choices, tree
from hcica_nipype.study.folder.tree import OPTIONAL, PROCESSING, BidsFile, raw_datasets
from hcica_nipype.study.selection import (
    check_exclusions,
    check_versions,
    exclusions_of,
    filtered,
    without_excluded,
)
from hcica_nipype.study.sources import FoundRuns, given_atlas
from hcica_nipype.tables.ids import SESSION_COLUMNS
from hcica_nipype.tables.table import read_table

_MAY_VARY_IN_SERIES = ("hemi", "den", "res")
"""The entities in which the selected files of one run may differ without being different versions of it."""


def find_in_folder(folder: Path, selection: Selection) -> FoundRuns:
    """Find the preprocessed runs in a derivatives folder, each with its confounds, mask, sidecars and events.

    The labels in `selection` may come with or without ``sub-``, ``ses-`` and ``task-``. The task and the space may be
    omitted if there is only one choice. A space may include a resolution, as in ``MNI152NLin6Asym:res-2``. No image
    is opened, except for the headers of files that may be concatenations of other runs.
    """
    problems = Problems()
    present = tree.subject_labels(folder)
    asked = sorted({label.removeprefix("sub-") for label in selection.participant_labels})
    if unknown := [label for label in asked if label not in present]:
        problems.add(f"{folder}: has no {_subject_list(unknown)}. Its subjects are {brief_list(present)}.")
    labels = [label for label in asked if label in present] if asked else present
    files, notices = tree.scan(folder, labels)
    everything = [file for file in files if file.kind == "bold"]
    if not any(bold.desc or bold.space or bold.atlas for bold in everything):
        problems.raise_any()
        whose = f" for {_subject_list(asked)}" if asked else ""
        raise InputError(f"{folder}: has no preprocessed BOLD images{whose}. {tree.where_to_look(folder)}")

    bolds = _chosen(folder, everything, selection, problems)
    is_cpac = _is_from_cpac(folder, bolds[0])
    is_denoised = is_cpac or bolds[0].desc != "preproc"
    is_xcpd = bolds[0].desc.startswith("denoised") or bolds[0].form == "parcels"
    concatenations = find_concatenations({bold.path: bold.entities for bold in bolds}, are_expected=is_xcpd)
    notices += concatenation_notices(concatenations)
    concatenated = [bold for bold in bolds if bold.path in concatenations]
    bolds = [bold for bold in bolds if bold.path not in concatenations]
    bolds, excluded = _without_excluded(folder, bolds, everything, selection, set(present) - set(labels))
    if not bolds:
        raise InputError(f"{folder}: --exclude leaves no run. Exclude fewer.")
    check_versions(bolds, folder, ignored=(*OPTIONAL, *_MAY_VARY_IN_SERIES))

    # Scans that were left out on purpose must not be reported as lacking an image.
    is_filtered = selection.filter or selection.bids_filter_file
    deliberate = everything if is_filtered or is_denoised else [*excluded, *concatenated]
    passed_over = {file.run for file in deliberate}
    subjects = _subjects_with_runs(bolds, problems, notices)
    expected = [file for file in files if file.run not in passed_over]
    notices += _missing_image_notices(bolds, expected, selection)
    left_out = {file.entities["sub"] for file in excluded}
    if without := sorted(set(labels) - left_out - {bold.entities["sub"] for bold in bolds}):
        description = (
            f"{folder}: has no run of this task, session and {'filter' if is_filtered else 'space'} for "
            f"{_subject_list(without)}"
        )
        if asked:
            problems.add(f"{description}. Take them out of --participant-label.")
        else:
            notices.append(f"{description}, so they are left out.")
    problems.raise_any()
    first = bolds[0]
    if is_denoised and first.desc not in ("", "denoised"):
        notices.append(
            f"The runs are {'those of C-PAC' if is_cpac else 'those'} named desc-{first.desc}. They are denoised or "
            "smoothed again only if you give --denoise or --fwhm."
        )
    excluded_by_run = {file.run: file for file in reversed(excluded)}
    atlas = given = given_atlas(selection)
    if not given and first.form == "parcels" and (xcpd_atlas := choices.atlas_file(folder, first)):
        atlas = str(xcpd_atlas)
    space = first.entities.get("space")
    return FoundRuns(
        subjects,
        set(present),
        first.entities.get("task"),
        space,
        is_denoised=is_denoised,
        anatomy=Anatomy(atlas=atlas, name=space, folder=folder, is_atlas_optional=atlas != given),
        exclusions=tuple(sorted(exclusions_of(excluded_by_run.values()), key=str)),
        notices=tuple(notices),
        pipelines=tree.pipelines(folder),
    )


def _is_from_cpac(folder: Path, bold: BidsFile) -> bool:
    """Return whether C-PAC made a run. Unlike fMRIPrep, it calls images ``desc-preproc`` after it has denoised them.

    Any one sign is enough: a set of regressors in the name, C-PAC's record in the sidecar, or the folder's description.
    """
    makers = " ".join(step["name"] for step in tree.pipelines(folder)).replace("-", "").lower()
    sidecar = merged_sidecars(sidecars_beside(bold.path))
    return "reg" in bold.entities or "CpacProvenance" in sidecar or "cpac" in makers


def _subject_list(labels: Iterable[str]) -> str:
    """Write subject labels for a message, as ``sub-01, sub-02``. Only the first ten are named."""
    return brief_list((f"sub-{label}" for label in labels), most=10)


def _without_excluded(
    folder: Path,
    bolds: list[BidsFile],
    everything: list[BidsFile],
    selection: Selection,
    unselected: set[str],
) -> tuple[list[BidsFile], list[BidsFile]]:
    """Split the selected BOLD files into those that are kept and those that ``--exclude`` leaves out.

    An argument may name a run or a subject that was not selected anyway, so that one list of exclusions can be used
    for all analyses of a study.
    """
    with_runs = {file.entities["sub"] for file in everything}
    without_runs = unselected | {path.name[4:] for path in folder.glob("sub-*")} - with_runs
    items = [
        item for item in selection.exclude if item.removeprefix("sub-").partition("_")[0] not in without_runs
    ]

    def version(file: BidsFile) -> tuple[object, ...]:
        """Return a key that is equal for a run's two hemispheres, and for its parcel series in either file format."""
        if file.form == "volume":
            return (file.path,)
        return file.form, *sorted(pair for pair in file.values.items() if pair[0] not in _MAY_VARY_IN_SERIES)

    kept, excluded = without_excluded(bolds, everything, items, folder, version)
    check_exclusions(items, everything, kept, excluded, folder)
    return kept, excluded


def _chosen(folder: Path, bolds: list[BidsFile], selection: Selection, problems: Problems) -> list[BidsFile]:
    """Select the BOLD files by session, task, filter, format and space, and raise all problems together."""
    with problems.collect():
        bolds = choices.select_sessions(folder, bolds, selection.sessions)
    with problems.collect():
        bolds = choices.select_task(folder, bolds, selection.task) if selection.task else bolds
    with problems.collect():
        bolds = choices.select_kind(folder, filtered(bolds, selection, folder), selection)
        with problems.collect():
            # Without --task, only the files that remain by now need to have a single task.
            bolds = bolds if selection.task else choices.select_task(folder, bolds, None)
        bolds = choices.select_space(folder, bolds, selection.space)
    problems.raise_any()
    return bolds


def _missing_image_notices(bolds: list[BidsFile], files: list[BidsFile], selection: Selection) -> list[str]:
    """Return a notice about scans of the selected subjects, task and sessions that have no usable BOLD image.

    Such a scan has other files, such as confounds, but no image in the selected space.
    """
    labels = {bold.entities["sub"] for bold in bolds}
    used = {bold.run for bold in bolds}
    sessions = {session.removeprefix("ses-") for session in selection.sessions}
    names = []
    for scan_key, (first, *_) in grouped(files, lambda file: file.run).items():
        is_selected = (
            first.entities["sub"] in labels
            and first.entities.get("task") == bolds[0].entities.get("task")
            and (not sessions or first.entities.get("ses") in sessions)
        )
        if is_selected and scan_key not in used:
            words = (f"{key}-{value}" for key, value in first.entities.items() if key not in PROCESSING)
            names.append("_".join(words))
    notice = (
        "These runs are left out, as they have no BOLD image in the standard space that is analysed: "
        f"{brief_list(names)}. To include them, preprocess them into that space, or choose another with --space."
    )
    return [notice] if names else []


def _subjects_with_runs(bolds: list[BidsFile], problems: Problems, notices: list[str]) -> tuple[Unit, ...]:
    """Make a run of each scan's BOLD image and companion files, and return the runs grouped by subject."""
    companions = Companions()
    runs = defaultdict(list)
    unzipped = []
    for candidates in grouped(bolds, lambda file: file.run).values():
        with problems.collect():
            bold = _one_image(candidates)
            unzipped += [file.path.name for file in candidates if f"{file.path}.gz" == str(bold.path)]
            runs[bold.entities["sub"]].append(_run(bold, companions))
    if unzipped:
        notices.append(
            f"These files are left out, as the .nii.gz of the same name is used: {brief_list(unzipped, 2)}."
        )
    return tuple(Unit(label, tuple(sorted(runs[label], key=_run_order))) for label in sorted(runs))


def _run_order(run: Run) -> list[tuple[str, str]]:
    """Return a key that sorts runs by their entities, with numbers in numeric order (run-2 before run-10)."""
    return [(key, value.zfill(9) if value.isdecimal() else value) for key, value in run.entities.items()]


def _one_image(candidates: list[BidsFile]) -> BidsFile:
    """Choose the one file to read among the BOLD files of a scan, or raise an error if that is ambiguous.

    The combined image is preferred to single echoes, ``.tsv`` to CIFTI parcels, and ``.nii.gz`` to ``.nii``. The left
    hemisphere's file stands for both hemispheres.
    """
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


def _run(bold: BidsFile, companions: Companions) -> Run:
    """Make the record of a run from its BOLD file, with its confounds, mask, sidecars and events."""
    run = Run(
        bold=bold.path,
        confounds=companions.beside(bold.path, "confounds"),
        mask=companions.beside(bold.path, "mask") if bold.form == "volume" else None,
        entities={k: v for k, v in bold.entities.items() if k not in ("sub", "echo", *PROCESSING)},
    )
    run = companions.complete(run)
    # XCP-D may have dropped volumes, so the onsets in the events file may no longer match the run.
    if run.outliers or bold.desc.startswith("denoised"):
        return run
    return replace(run, events=next(iter(companions.inherited(bold.path, "events")), None))


def _datasets(folder: Path) -> list[Path]:
    """Return the folders in which covariate tables are looked for: the derivatives folder and its raw datasets."""
    return list(dict.fromkeys([folder, *raw_datasets(folder), *raw_datasets(folder.resolve())]))


def participants_file(folder: Path) -> Path | None:
    """Return the ``participants.tsv`` of a derivatives folder or of its raw dataset, or None if there is none."""
    paths = (dataset / "participants.tsv" for dataset in _datasets(folder))
    return next(filter(os.path.lexists, paths), None)


def read_session_tables(
    folder: Path, table: Path | None, subjects: Sequence[Unit], problems: Problems
) -> list[MatchedTable]:
    """Read the ``sub-X_sessions.tsv`` of each subject whose runs have sessions.

    Each is looked for in the derivatives folder, then in its raw dataset, and then next to the participants `table`.
    """
    places = [*_datasets(folder), *([table.parent] if table else [])]
    found = []
    for subject in (candidate for candidate in subjects if any(candidate.run_sessions)):
        paths = (place / f"sub-{subject.label}" / f"sub-{subject.label}_sessions.tsv" for place in places)
        if path := next(filter(os.path.lexists, paths), None):
            with problems.collect():
                sessions = read_table(path, SESSION_COLUMNS)
                rows = {subject.label: list(sessions.rows)}
                matched = MatchedTable(sessions, rows, sessions.find(*SESSION_COLUMNS))
                found.append(without_unused_subjects(matched, [subject]))
    return found
