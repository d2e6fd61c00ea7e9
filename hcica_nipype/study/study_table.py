"""Study tables: a row a run. HINT's covariate file, whose first column names the images, is one too."""

import os
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from hcica_nipype.design.words import listing
from hcica_nipype.errors import InputError, Problems
from hcica_nipype.files import absolute, hemisphere_files, is_there, pair_files
from hcica_nipype.runs import Run, Subject
from hcica_nipype.study.companions import Companions
from hcica_nipype.study.covariates import are_few, check_sessions_apart, session_label
from hcica_nipype.study.entities import INDIVIDUAL_SPACES, entities_of
from hcica_nipype.study.pairing import check_own_confounds
from hcica_nipype.study.selection import (
    Wanted,
    acquisition_of,
    check_exclusions,
    check_versions,
    filtered,
    without_excluded,
)
from hcica_nipype.tables.cells import Cell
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
from hcica_nipype.tables.table import Table

_RUN_ENTITIES = ("ses", "task", "acq", "ce", "rec", "dir", "run", "echo", "part")
_VISIT_ID = re.compile(r"(.+?)[\W_]+ses[-_].+", re.IGNORECASE)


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
    hint_ids = {} if bold else _ids_of_images([table.peek(row, id_column) for row in table.rows])
    for row in table.rows:
        with problems.collect():
            remark = sum(map(bool, row.cells)) == 1 and not IMAGE_SUFFIX.search("".join(row.cells))
            if remark or (image := table.cell(row, bold or id_column)).missing:
                skipped.append(row.line)
            else:
                name = hint_ids[image.text] if hint_ids else _row_id(table.cell(row, id_column), image)
                written[loose(as_label(name))].setdefault(name, f"{name!r} on line {row.line}")
                session = table.cell(row, session_column) if session_column else None
                entries.append(Entry(row, as_label(name), image, _entities(image, session), session))
    for spellings in (spellings for spellings in written.values() if len(spellings) > 1):
        problems.add(
            f"{table.path}: ids {listing(spellings.values())} are nearly the same. Spell them alike for one "
            "subject, and with other letters or digits for two."
        )
    if session_column:
        _check_sessions([table.cell(entry.row, session_column) for entry in entries], problems)
    problems.raise_any()
    if not entries:
        raise InputError(f"{table.path} names no images. Add a row for each run.")
    if skipped:
        notices.append(f"{table.path}: lines {listing(skipped)} name no image and are left out.")
    if crossed := [e.row.line for e in entries if loose(e.entities.get("sub", e.label)) != loose(e.label)]:
        notices.append(
            f"{table.path}: on lines {listing(crossed)} the id is not the sub- label of the image."
        )
    notices += _visit_id_notices(table, [name for spellings in written.values() for name in spellings])
    notices += _crossed_session_notices(table, entries)
    return [replace(entry, entities=entry.entities | {"sub": entry.label}) for entry in entries]


def _visit_id_notices(table: Table, ids: Sequence[str]) -> list[str]:
    by_subject = defaultdict(list)
    for name in ids:
        found = _VISIT_ID.fullmatch(name)
        by_subject[loose(found[1] if found else name)].append(name)
    if repeated := [name for own in by_subject.values() if len(own) > 1 for name in own]:
        return [
            f"{table.path}: the ids {listing(repeated, 4)} name visits, but each counts as an independent subject, so "
            "the p-values are wrong. Write the subject alone in participant_id, and the visit in a session column."
        ]
    return []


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
            f"{table.path}: on lines {listing(lines)} the session disagrees with the ses- label of the image. The "
            "table's is used: check that this is meant."
        ]
    return []


def _check_sessions(cells: Sequence[Cell], problems: Problems) -> None:
    """V_1 and V1 are one session, but 1.5 and 15 are two, though their labels are equal."""
    first: dict[str, tuple[list[str], Cell]] = {}
    for cell in (cell for cell in cells if not cell.missing):
        name = bare_id(cell.text, "ses")
        numbers = [loose(digits) for digits in re.findall("[0-9]+", name)]
        known, other = first.setdefault(as_label(name).casefold(), (numbers, cell))
        if known != numbers:
            problems.add(
                f"{cell.place}: sessions {cell.text!r} and {other.text!r} (line {other.line}) would both be "
                f"ses-{as_label(name)}. Spell them alike for one session, and with other letters or digits for two."
            )


def _is_image(table: Table, text: str) -> bool:
    return bool(IMAGE_SUFFIX.search(text)) or os.path.isfile(table.path.parent / f"{text}.nii")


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
    entries: list[Entry], asked: Wanted, scan_of: Callable[[Entry], Hashable] = acquisition_of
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
    gone = {entry.row.line for entry in without_excluded(entries, asked.exclude, source)[1]}
    gone_images = {
        _image_of(entry) for entry in entries if entry.row.line in gone and len(_files_of(entry)) > 1
    }
    kept = _one_row_an_image(kept)
    excluded = [entry for entry in kept if entry.row.line in gone or _image_of(entry) in gone_images]
    kept = [entry for entry in kept if entry not in excluded]
    if not kept:
        raise InputError(f"{source}: --exclude leaves no run. Exclude fewer.")
    check_exclusions(asked.exclude, entries, kept, excluded, source, scan_of)
    if asked.sessions:
        check_sessions_apart(entry.session for entry in kept if entry.session and not entry.session.missing)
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


def _check_alignment(entries: Sequence[Entry], asked: Wanted, source: Path) -> None:
    atlases = sorted({entry.entities["atlas"] for entry in entries if "atlas" in entry.entities})
    if len(atlases) > 1:
        raise InputError(f"{source}: mixes the atlases {listing(atlases)}. Choose one with --atlas.")
    for entry in entries if not (asked.space or atlases) else ():
        if (space := entry.entities.get("space", "")).lower() in INDIVIDUAL_SPACES:
            raise InputError(
                f"{entry.image.place}: {entry.path.name} is in the space {space}, where subjects are not aligned. List "
                f"images in a standard space; or, if they are aligned in spite of their names, give --space {space}."
            )


def table_subjects(
    table: Table, entries: Sequence[Entry], problems: Problems
) -> tuple[tuple[Subject, ...], dict[int, Path]]:
    """The subjects by label, and the image on each line. A run whose files are not there is one of the `problems`."""
    images = {}
    companions = Companions()
    runs: dict[str, list[Run]] = {entry.label: [] for entry in entries}
    columns = {name: table.find(name) for name in ("confounds", "mask", "events")}
    for entry in entries:
        with problems.collect():
            cells = {name: table.cell(entry.row, column) for name, column in columns.items() if column}
            run = companions.complete(
                _run(entry, {name: cell for name, cell in cells.items() if not cell.missing})
            )
            runs[entry.label].append(run)
            images[entry.row.line] = run.bold
    return tuple(Subject(label, _named_apart(runs[label])) for label in sorted(runs)), images


def _run(entry: Entry, cells: dict[str, Cell]) -> Run:
    bold = _existing(entry.image, "", ".nii", ".nii.gz", ".img")
    files = {name: _existing(cell, "") for name, cell in cells.items()}
    if "confounds" in cells:
        check_own_confounds(entry.image.text, cells["confounds"].text, cells["confounds"].place)
    entities = {key: entry.entities[key] for key in _RUN_ENTITIES if key in entry.entities}
    return Run(
        bold, files.get("confounds"), mask=files.get("mask"), events=files.get("events"), entities=entities
    )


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
    numbered = [run.entities | {"run": str(number)} for number, run in enumerate(runs, 1)]
    return tuple(
        replace(run, entities={key: entities[key] for key in _RUN_ENTITIES if key in entities})
        for run, entities in zip(runs, numbered, strict=True)
    )
