"""Study tables: a row a run. HINT's covariate file, whose first columns name the images of each visit, is one too."""

import os
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from itertools import takewhile
from pathlib import Path
from typing import Any

from hcica_nipype.design.units import Unit
from hcica_nipype.design.words import comma_list, fold
from hcica_nipype.errors import InputError, Problems
from hcica_nipype.files import absolute, hemisphere_files, is_there, pair_files
from hcica_nipype.runs import ON_REQUEST, Exclusion, Run
from hcica_nipype.settings import Selection
from hcica_nipype.spaces.space import Anatomy
from hcica_nipype.study.companions import Companions
from hcica_nipype.study.concatenations import concatenation_notices, find_concatenations
from hcica_nipype.study.covariates import Records, are_few, check_sessions_apart, session_label
from hcica_nipype.study.entities import INDIVIDUAL_SPACES, entities_of
from hcica_nipype.study.pairing import check_own_confounds
from hcica_nipype.study.selection import (
    VERSIONS,
    acquisition_of,
    check_exclusions,
    check_versions,
    differing_versions,
    filtered,
    without_excluded,
)
from hcica_nipype.study.sources import Found, given_atlas
from hcica_nipype.study.units import visit_id_notices
from hcica_nipype.tables.cells import MISSING, Cell
from hcica_nipype.tables.ids import (
    ID_COLUMNS,
    IMAGE_SUFFIX,
    SESSION_COLUMNS,
    as_label,
    bare_id,
    distinct_labels,
    loose,
    named_subject,
    select_labels,
)
from hcica_nipype.tables.sheets import Row
from hcica_nipype.tables.table import Table, read_table

_RUN_ENTITIES = ("ses", "task", "acq", "ce", "rec", "dir", "run", "echo", "part")
_RUN_COLUMNS = ("run", "runid", "runnumber")
_COMPANION_COLUMNS = ("confounds", "mask", "events")


@dataclass(frozen=True)
class Entry:
    """A row that names an image. `entities` are its file name's, with the row's own session."""

    row: Row
    label: str
    image: Cell
    entities: dict[str, str]
    session: Cell | None = None

    @property
    def path(self) -> Path:
        """As far as it can be told without looking for the file."""
        return absolute(self.image.path.parent / self.image.text.replace("\\", "/"))


def list_entries(table: Table, notices: list[str]) -> list[Entry]:
    """Every run in the table, with its subject's label. No image is looked at."""
    id_column = table.find(*ID_COLUMNS)
    bold = table.find("bold")
    assert id_column is not None  # the header was found by it
    if bold is None and not any(_is_image(table, table.peek(row, id_column)) for row in table.rows):
        raise InputError(
            f"{table.path} has no {'bold column' if table.rows else 'rows'}. A study table has "
            "participant_id and bold, a row a run. For an fMRIPrep folder, give the folder as INPUT and "
            "its table as --covariates."
        )
    session_column = table.find(*SESSION_COLUMNS)
    problems = Problems()
    entries = []
    skipped = []
    written: dict[str, dict[str, str]] = defaultdict(dict)
    image_columns = [bold] if bold else _hint_columns(table, id_column)
    names = [_first_named(table, row, image_columns) for row in table.rows]
    hint_ids = {} if bold else _ids_of_images(list(filter(None, names)))
    for row, first_image in zip(table.rows, names, strict=True):
        is_remark = sum(map(bool, row.cells)) == 1 and not IMAGE_SUFFIX.search("".join(row.cells))
        with problems.collect():
            images = {} if is_remark else {n: table.cell(row, one) for n, one in enumerate(image_columns, 1)}
            if all(image.missing for image in images.values()):
                skipped.append(row.line)
            for visit, image in ((visit, image) for visit, image in images.items() if not image.missing):
                name = _row_id(table.cell(row, id_column), image) if bold else hint_ids[first_image]
                written[loose(as_label(name))].setdefault(name, f"{name!r} on line {row.line}")
                session = table.cell(row, session_column) if session_column else None
                entities = _entities(image, session)
                if len(image_columns) > 1:
                    entities.setdefault("ses", str(visit))
                entries.append(Entry(row, as_label(name), image, entities, session))
    for spellings in (spellings for spellings in written.values() if len(spellings) > 1):
        problems.add(
            f"{table.path}: ids {comma_list(spellings.values())} are nearly the same. Spell them alike for one "
            "subject, and with other letters or digits for two."
        )
    with problems.collect():
        check_sessions_apart((entry.session for entry in entries if entry.session), signs=False)
    problems.raise_any()
    if not entries:
        raise InputError(f"{table.path} names no images. Add a row for each run.")
    if skipped:
        notices.append(f"{table.path}: lines {comma_list(skipped)} name no image and are left out.")
    if crossed := [e.row.line for e in entries if loose(e.entities.get("sub", e.label)) != loose(e.label)]:
        notices.append(
            f"{table.path}: on lines {comma_list(crossed)} the id is not the sub- label of the image."
        )
    notices += visit_id_notices(name for spellings in written.values() for name in spellings)
    notices += _crossed_session_notices(table, entries)
    return [replace(entry, entities=entry.entities | {"sub": entry.label}) for entry in entries]


def _crossed_session_notices(table: Table, entries: Sequence[Entry]) -> list[str]:
    """For session cells that contradict the ses- of their images. The table may rename sessions throughout."""
    pairs = {
        entry.row.line: (loose(in_name), loose(entry.entities["ses"]))
        for entry in entries
        if (in_name := entities_of(entry.image.text).get("ses"))
    }
    renamed: dict[str, Counter[str]] = defaultdict(Counter)
    for in_name, in_cell in pairs.values():
        renamed[in_name][in_cell] += 1

    def is_crossed(in_name: str, in_cell: str) -> bool:
        uses = renamed[in_name]
        is_anothers = in_cell in renamed and (len(uses) > 1 or in_name in renamed[in_cell])
        return in_cell != in_name and (is_anothers or are_few(uses[in_cell], uses.total()))

    if lines := [line for line, pair in pairs.items() if is_crossed(*pair)]:
        return [
            f"{table.path}: on lines {comma_list(lines)} the session disagrees with the ses- label of the image. The "
            "table's is used: check that this is meant."
        ]
    return []


def _is_image(table: Table, text: str) -> bool:
    return bool(IMAGE_SUFFIX.search(text)) or os.path.isfile(table.path.parent / f"{text}.nii")


def _hint_columns(table: Table, first: str) -> list[str]:
    """Return the columns of images in HINT's table: the first, and one after it for each further visit."""
    further = takewhile(
        lambda name: (
            name
            and fold(name) not in _COMPANION_COLUMNS
            and any(_is_image(table, table.peek(row, name)) for row in table.rows)
        ),
        table.columns[table.columns.index(first) + 1 :],
    )
    return [first, *further]


def _first_named(table: Table, row: Row, columns: Sequence[str]) -> str:
    texts = (table.peek(row, column) for column in columns)
    return next((text for text in texts if text.casefold() not in MISSING), "")


def _ids_of_images(names: Sequence[str]) -> dict[str, str]:
    """Without an id column: the ``sub-`` label, else the file's name, with its folders where those repeat."""
    parts = {name: IMAGE_SUFFIX.sub("", name).replace("\\", "/").split("/") for name in names}
    deepest = max(map(len, parts.values()))
    depth = next(
        (n for n in range(1, deepest) if len({(*p[-n:],) for p in parts.values()}) == len(parts)), deepest
    )
    # Files with one sub- label are one subject's, and so is a file listed with and without its extension.
    stems = {name: "/".join(parts[name][-depth:]) for name in parts if not named_subject(name)}
    plain = {stems[name]: as_label(stems[name]) or str(n) for n, name in enumerate(parts, 1) if name in stems}
    labels = dict(zip(plain, distinct_labels(list(plain), list(plain.values())), strict=True))
    return {name: named_subject(name) or labels[stems[name]] for name in parts}


def _row_id(cell: Cell, image: Cell) -> str:
    name = bare_id(cell.text)
    if cell.missing:
        raise InputError(f"{cell.place}: the id is missing. Give it on each of a subject's rows.")
    if not as_label(name) or any(char.isalnum() and not as_label(char) for char in name):
        raise InputError(f"{cell.place}: {cell.text!r} cannot name files. Use Latin letters and digits.")
    in_file = named_subject(image.text)
    return in_file if in_file and loose(in_file) == loose(name) else name


def _entities(file: Cell, session: Cell | None = None) -> dict[str, str]:
    entities = entities_of(file.text)
    if "seg" in entities:
        entities.setdefault("atlas", entities["seg"])
    label = session_label(session.text) if session and not session.missing else ""
    if session and not session.missing and not label:
        raise InputError(
            f"{session.place}: {session.text!r} cannot name files. Use Latin letters and digits."
        )
    if label and loose(label) != loose(entities.get("ses", "")):
        entities["ses"] = label
    return entities


def select_entries(
    entries: list[Entry], asked: Selection, scan_of: Callable[[Entry], Hashable] = acquisition_of
) -> tuple[list[Entry], list[Entry]]:
    """The runs that the selection options leave, and the excluded. Tasks and spaces come from the files' names."""
    problems = Problems()
    source = entries[0].image.path
    kept = entries
    is_atlas_name = bool(asked.atlas) and not os.path.lexists(asked.atlas or "")
    if is_atlas_name and not any("atlas" in entry.entities for entry in entries):
        raise InputError(f"--atlas {asked.atlas}: no such file. Give the path of the parcels' labels.")
    options = [
        ("sub", "--participant-label", asked.participant_labels),
        ("ses", "--session", asked.sessions),
        ("task", "--task", [asked.task] if asked.task else []),
        # Surfaces are often named otherwise than in BIDS, and the space then only says which mesh they are on.
        (
            "space",
            "--space",
            [asked.space] if asked.space and not _only_names_a_mesh(entries, asked.space) else [],
        ),
        ("atlas", "--atlas", [str(asked.atlas)] if is_atlas_name else []),
    ]

    def value(entry: Entry, key: str) -> str:
        return entry.entities.get(key, "")

    for key, option, wanted in (each for each in options if each[2]):
        with problems.collect():
            chosen = select_labels(wanted, {value(entry, key) for entry in entries} - {""}, key, option)
            alike = {loose(label) for label in chosen}
            kept = [entry for entry in kept if value(entry, key) and loose(value(entry, key)) in alike]
    if not kept:
        problems.add("No run fits all of the selection options. Leave one out.")
    if problems.found:
        raise InputError(*(f"{source}: {problem}" for problem in problems.found))
    kept = filtered(kept, asked.filter, source)
    gone = set(map(_image_of, without_excluded(entries, asked.exclude, source)[1]))
    kept = _one_row_an_image(kept)
    excluded = [entry for entry in kept if _image_of(entry) in gone]
    kept = [entry for entry in kept if _image_of(entry) not in gone]
    check_exclusions(asked.exclude, entries, kept, excluded, source, scan_of)
    if asked.sessions:
        check_sessions_apart(entry.session for entry in kept if entry.session)
    is_seg_the_atlas = all(value(entry, "seg") in ("", value(entry, "atlas")) for entry in kept)
    check_versions(kept, source, ignored=("hemi", "seg") if is_seg_the_atlas else ("hemi",), scan_of=scan_of)
    _check_alignment(kept, asked, source)
    return kept, excluded


def _only_names_a_mesh(entries: Sequence[Entry], space: str) -> bool:
    return space.lower().startswith(("fslr", "fsaverage")) and not any(
        "space" in one.entities for one in entries
    )


def _files_of(entry: Entry) -> tuple[Path, ...]:
    return hemisphere_files(entry.path) or pair_files(entry.path) or (entry.path,)


def _image_of(entry: Entry) -> tuple[str, Path]:
    return entry.label, _files_of(entry)[0]


def _one_row_an_image(entries: Sequence[Entry]) -> list[Entry]:
    """Two hemispheres, or a header and its data, may each have a row."""
    listed = {(entry.label, entry.path) for entry in entries}
    return [entry for entry in entries if entry.path == _files_of(entry)[0] or _image_of(entry) not in listed]


def _check_alignment(entries: Sequence[Entry], asked: Selection, source: Path) -> None:
    atlases = sorted({entry.entities["atlas"] for entry in entries if "atlas" in entry.entities})
    if len(atlases) > 1:
        raise InputError(f"{source}: mixes the atlases {comma_list(atlases)}. Choose one with --atlas.")
    for entry in entries if not (asked.space or atlases) else ():
        if (space := entry.entities.get("space", "")).lower() in INDIVIDUAL_SPACES:
            raise InputError(
                f"{entry.image.place}: {entry.path.name} is in the space {space}, where subjects are not aligned. List "
                f"images in a standard space; or, if they are aligned in spite of their names, give --space {space}."
            )


def _subjects(table: Table, entries: Sequence[Entry], problems: Problems) -> tuple[Unit, ...]:
    """Return the subjects in the order of their labels. A run whose files are not there is one of the `problems`."""
    companions = Companions()
    runs: dict[str, list[Run]] = {entry.label: [] for entry in entries}
    columns = {name: column for name in _COMPANION_COLUMNS if (column := table.find(name))}
    for entry in entries:
        with problems.collect():
            bold = _existing(entry.image, "", ".nii", ".nii.gz", ".img")
            cells = {name: table.cell(entry.row, column) for name, column in columns.items()}
            files: dict[str, Any] = {
                name: _existing(cell, "") for name, cell in cells.items() if not cell.missing
            }
            if "confounds" in files:
                check_own_confounds(entry.image.text, cells["confounds"].text, cells["confounds"].place)
            run = Run(bold, entities=_of_run(entry.entities), line=entry.row.line, **files)
            runs[entry.label].append(companions.complete(run))
    return tuple(Unit(label, _named_apart(runs[label])) for label in sorted(runs))


def _of_run(entities: dict[str, str]) -> dict[str, str]:
    """Return the entities that name a run's outputs, in BIDS's order."""
    return {key: entities[key] for key in _RUN_ENTITIES if key in entities}


def _existing(cell: Cell, *suffixes: str) -> Path:
    """The file that a cell names, also with Windows' slashes or macOS's accents. A link is not followed."""
    forms = [
        cell.text,
        *(unicodedata.normalize(form, cell.text.replace("\\", "/")) for form in ("NFC", "NFD")),
    ]
    for text in (form + suffix for suffix in suffixes for form in forms):
        path = cell.path.parent / os.path.expanduser(text)
        if is_there(path):
            return absolute(path)
    raise InputError(f"{cell.place}: there is no file {cell.text}. Paths start at the table's folder.")


def _named_apart(runs: list[Run]) -> tuple[Run, ...]:
    """Runs in an order that the rows' order cannot change, numbered where their entities do not differ."""
    runs = sorted(runs, key=lambda run: (run.entities.get("ses", ""), len(str(run.bold)), run.bold))
    if len({str(run.entities).casefold() for run in runs}) == len(runs):
        return tuple(runs)
    return tuple(
        replace(run, entities=_of_run(run.entities | {"run": str(n)})) for n, run in enumerate(runs, 1)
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
    """Leave out the files that join other runs. Such a file still contains the runs that were `excluded`."""
    wholes = find_concatenations({entry.path: entry.entities for entry in [*entries, *excluded]})
    used = {entry.path for entry in entries}
    notices += concatenation_notices({whole: parts for whole, parts in wholes.items() if whole in used})
    return [entry for entry in entries if entry.path not in wholes]


def find_in_table(path: Path, wanted: Selection, formula: str, problems: Problems) -> Found:
    notices: list[str] = []
    table = read_table(path, ID_COLUMNS)
    everything = list_entries(table, notices)
    entries, excluded = select_entries(everything, wanted, _scans_of(table, formula))
    entries = _without_concatenations(entries, excluded, notices)
    if not entries:
        raise InputError(f"{path}: --exclude leaves no run. Exclude fewer.")
    notices += _version_notices(path, entries)
    records = Records(table, {}, table.find(*SESSION_COLUMNS), lists_runs=True)
    for label, row in dict.fromkeys((entry.label, entry.row) for entry in entries):
        records.rows.setdefault(label, []).append(row)
    shared = {}
    for key in ("task", "space"):
        values = {entry.entities.get(key) for entry in entries}
        if len(named := sorted(filter(None, values))) > 1:
            notices.append(
                f"{path} mixes {key}s {comma_list(named)}. Choose one with --{key} unless that is meant."
            )
        shared[key] = values.pop() if len(values) == 1 else None
    space = shared["space"] or wanted.space
    if (space or "").lower() in INDIVIDUAL_SPACES and "atlas" not in entries[0].entities:
        notices.append(
            f"{path}: the runs are in the space {space}. The results hold only if all subjects are aligned."
        )
    return Found(
        _subjects(table, entries, problems),
        {entry.label for entry in everything},
        shared["task"],
        space,
        [records],
        anatomy=Anatomy(atlas=given_atlas(wanted), name=space),
        exclusions=tuple(Exclusion(entry.label, str(entry.path), ON_REQUEST) for entry in excluded),
        notices=tuple(notices),
    )
