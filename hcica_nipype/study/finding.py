"""The runs of an input, whether it is a folder or a table."""

import os
import re
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from hcica_nipype.design.words import fold, listing
from hcica_nipype.errors import InputError, Problems
from hcica_nipype.runs import ON_REQUEST, Exclusion, Subject
from hcica_nipype.spaces.space import Anatomy
from hcica_nipype.study.concatenations import concatenation_notices, find_concatenations
from hcica_nipype.study.covariates import Records
from hcica_nipype.study.entities import INDIVIDUAL_SPACES
from hcica_nipype.study.folder.discovery import find_runs
from hcica_nipype.study.selection import VERSIONS, Wanted, acquisition_of, differing_versions
from hcica_nipype.study.study_table import Entry, list_entries, select_entries, table_subjects
from hcica_nipype.tables.ids import ID_COLUMNS, as_label, loose
from hcica_nipype.tables.table import Table, read_table

_RUN_COLUMNS = ("run", "runid", "runnumber")


@dataclass(frozen=True)
class Found:
    """The runs of an input, and the tables that it has of its own, the most specific first."""

    subjects: tuple[Subject, ...] = ()
    labels: set[str] = field(default_factory=set)
    """Of all subjects with images, selected or not."""
    task: str | None = None
    space: str | None = None
    records: list[Records] = field(default_factory=list)
    is_ready: bool = True
    """Whether the runs are neither denoised nor smoothed by default."""
    anatomy: Anatomy = field(default_factory=Anatomy)
    exclusions: tuple[Exclusion, ...] = ()
    notices: tuple[str, ...] = ()

    def without(self, paths: set[Path]) -> "Found":
        subjects = tuple(
            replace(subject, runs=tuple(run for run in subject.runs if run.bold not in paths))
            for subject in self.subjects
        )
        records = [
            replace(
                one,
                rows={
                    label: [row for row in rows if one.images.get(row.line) not in paths]
                    for label, rows in one.rows.items()
                },
            )
            for one in self.records
        ]
        return replace(self, subjects=subjects, records=records)


def _atlas_file(wanted: Wanted) -> str | None:
    return os.path.abspath(wanted.atlas) if wanted.atlas and os.path.lexists(wanted.atlas) else None


def find_in_folder(folder: Path, wanted: Wanted) -> Found:
    found = find_runs(folder, wanted)
    subjects = tuple(sorted(found.subjects, key=lambda subject: subject.label))
    everyone = {path.name[4:] for path in folder.glob("sub-*") if path.is_dir()}
    given = _atlas_file(wanted)
    atlas = given or (str(found.atlas) if found.atlas else None)
    return Found(
        subjects,
        everyone | {subject.label for subject in subjects},
        found.task,
        found.space,
        is_ready=found.is_denoised,
        anatomy=Anatomy(atlas=atlas, name=found.space, folder=folder, is_atlas_optional=atlas != given),
        exclusions=found.exclusions,
        notices=tuple(found.notices),
    )


def _scans_of(table: Table, formula: str) -> Callable[[Entry], Hashable]:
    """What tells a table's scans apart: the names' entities, a run column, and the covariates of the `formula`.

    An entity of the study's own counts if it is a column too.
    """
    keys = {column: as_label(column).lower() for column in table.columns if column}
    own_keys = sorted(set(keys.values()) - VERSIONS - {"hemi"})
    numbering = [column for column, key in keys.items() if key in _RUN_COLUMNS]
    covariates = [
        name for name in keys if re.search(rf"(?<![\w.]){re.escape(fold(name))}(?![\w.])", fold(formula))
    ]

    def scan_of(entry: Entry) -> Hashable:
        columns = covariates if "run" in entry.entities else [*numbering, *covariates]
        in_row = [table.peek(entry.row, column) for column in columns]
        in_name = [entry.entities.get(key, "") for key in own_keys]
        return acquisition_of(entry), *map(loose, [*in_row, *in_name])

    return scan_of


def _version_notices(path: Path, entries: Sequence[Entry]) -> list[str]:
    """For files that only the table's word keeps from being refused as versions."""
    return [
        f"{path}: {example} count as different scans, since their rows differ. If they are versions of one, that "
        f"counts it twice: choose {options}."
        for key, (example, options) in differing_versions(entries).items()
        if key in VERSIONS
    ]


def _without_concatenations(
    entries: Sequence[Entry], excluded: Sequence[Entry], notices: list[str]
) -> list[Entry]:
    """A whole holds its `excluded` parts too."""
    wholes = find_concatenations({Path(entry.path): entry.entities for entry in [*entries, *excluded]})
    used = {Path(entry.path) for entry in entries}
    notices += concatenation_notices({whole: parts for whole, parts in wholes.items() if whole in used})
    return [entry for entry in entries if Path(entry.path) not in wholes]


def find_in_table(path: Path, wanted: Wanted, formula: str, problems: Problems) -> Found:
    notices: list[str] = []
    table = read_table(path, ID_COLUMNS)
    everything = list_entries(table, notices)
    entries, excluded = select_entries(everything, wanted, _scans_of(table, formula))
    entries = _without_concatenations(entries, excluded, notices)
    if not entries:
        raise InputError(f"{path}: --exclude leaves no run. Exclude fewer.")
    notices += _version_notices(path, entries)
    records = Records(table, {})
    for entry in entries:
        records.rows.setdefault(entry.label, []).append(entry.row)
    shared = {}
    for key in ("task", "space"):
        values = {entry.entities.get(key) for entry in entries}
        if len(named := sorted(filter(None, values))) > 1:
            notices.append(
                f"{path} mixes {key}s {listing(named)}. Choose one with --{key} unless that is meant."
            )
        shared[key] = values.pop() if len(values) == 1 else None
    space = shared["space"] or wanted.space
    if (space or "").lower() in INDIVIDUAL_SPACES and "atlas" not in entries[0].entities:
        notices.append(
            f"{path}: the runs are in the space {space}. The results hold only if all subjects are aligned."
        )
    subjects, images = table_subjects(table, entries, problems)
    records.images.update(images)
    return Found(
        subjects,
        {entry.label for entry in everything},
        shared["task"],
        space,
        [records],
        anatomy=Anatomy(atlas=_atlas_file(wanted), name=space),
        exclusions=tuple(Exclusion(entry.label, str(entry.path), ON_REQUEST) for entry in excluded),
        notices=tuple(notices),
    )
