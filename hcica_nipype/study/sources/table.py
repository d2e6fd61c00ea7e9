"""Read a study's runs from a study table, which has one row per run with its subject, image and covariates.

The covariate file of the HINT toolbox, whose first columns name the image of each visit, is accepted too.
"""

import os
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from hcica_nipype.design.units import Unit
from hcica_nipype.design.words import comma_list, fold
from hcica_nipype.errors import InputError, Problems
from hcica_nipype.files import absolute, hemisphere_files, is_there, pair_files, without_extension
from hcica_nipype.runs import Run
from hcica_nipype.settings import Selection
from hcica_nipype.spaces.space import Anatomy
from hcica_nipype.study.companions import Companions
from hcica_nipype.study.concatenations import concatenation_notices, find_concatenations
from hcica_nipype.study.covariates import MatchedTable, are_few, check_sessions_apart, session_label
from hcica_nipype.study.entities import INDIVIDUAL_SPACES, comparable, entities_of
from hcica_nipype.study.pairing import check_confounds_pairing
from hcica_nipype.study.selection import (
    VERSIONS,
    acquisition_of,
    check_exclusions,
    check_versions,
    differing_versions,
    exclusions_of,
    filtered,
    label_options,
    select_labels,
    without_excluded,
)
from hcica_nipype.study.sources import FoundRuns, given_atlas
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
)
from hcica_nipype.tables.sheets import Row
from hcica_nipype.tables.table import Table, read_table

_RUN_ENTITIES = ("ses", "task", "acq", "ce", "rec", "dir", "run", "echo", "part")
_RUN_COLUMNS = ("run", "runid", "runnumber")
_COMPANION_COLUMNS = ("confounds", "mask", "events")
_SHARED_ENTITIES = {"task": "tasks", "space": "spaces", "cohort": "cohorts", "res": "resolutions"}
_AROUND_BIDS_NAME = re.compile(r"([a-z][a-z0-9]*_?|)sub-.*_bold((?:[_.-]?(?!run|hemi)[a-z]+)*+)")


@dataclass(frozen=True)
class Entry:
    """An entry is one image that a study table names, with its row, its subject's label and its BIDS entities.

    The entities come from the file name, except that the subject and the session in the row take priority.
    """

    row: Row
    label: str
    image: Cell
    entities: dict[str, str]
    session: Cell | None = None

    @property
    def path(self) -> Path:
        """Return the image's absolute path as the table gives it, without checking that the file exists."""
        return absolute(self.image.path.parent / self.image.text.replace("\\", "/"))


def list_entries(table: Table, notices: list[str]) -> list[Entry]:
    """Return an entry for every image that a study table names, with its subject and session. No image is opened."""
    id_column = table.find(*ID_COLUMNS)
    assert id_column is not None  # `read_table` recognised the header by this column
    bold = _bold_column(table, id_column)
    session_column = table.find(*SESSION_COLUMNS)
    problems = Problems()
    entries = []
    skipped = []
    spellings_by_id: dict[str, dict[str, str]] = defaultdict(dict)
    image_columns = [bold] if bold else _hint_columns(table, id_column)
    first_images = [_first_named(table, row, image_columns) for row in table.rows]
    hint_ids = {} if bold else _ids_of_images(list(filter(None, first_images)))
    for row, first_image in zip(table.rows, first_images, strict=True):
        is_comment = sum(map(bool, row.cells)) == 1 and not IMAGE_SUFFIX.search("".join(row.cells))
        with problems.collect():
            cells = [] if is_comment else [table.cell(row, column) for column in image_columns]
            images = {visit: cell for visit, cell in enumerate(cells, 1) if not cell.missing}
            if not images:
                skipped.append(row.line)
            for visit, image in images.items():
                name = _row_id(table.cell(row, id_column), image) if bold else hint_ids[first_image]
                spellings_by_id[loose(as_label(name))].setdefault(name, f"{name!r} on line {row.line}")
                session = table.cell(row, session_column) if session_column else None
                entities = _entities(image, session)
                if len(image_columns) > 1:
                    entities.setdefault("ses", str(visit))
                entries.append(Entry(row, as_label(name), image, entities, session))
    for spellings in (spellings for spellings in spellings_by_id.values() if len(spellings) > 1):
        problems.add(
            f"{table.path}: ids {comma_list(spellings.values())} are nearly the same. Spell them alike if they "
            "are one subject. Otherwise give them different letters or digits."
        )
    with problems.collect():
        check_sessions_apart((entry.session for entry in entries if entry.session), signs=False)
    problems.raise_any()
    if not entries:
        raise InputError(f"{table.path} names no images. Add a row for each run.")
    if skipped:
        notices.append(f"{table.path}: lines {comma_list(skipped)} name no image and are left out.")
    mismatched = [
        entry.row.line
        for entry in entries
        if loose(entry.entities.get("sub", entry.label)) != loose(entry.label)
    ]
    if mismatched:
        notices.append(
            f"{table.path}: on lines {comma_list(mismatched)} the id is not the sub- label of the image. The "
            "table's id is used: check that this is meant."
        )
    notices += _session_mismatch_notices(table, entries)
    return [replace(entry, entities=entry.entities | {"sub": entry.label}) for entry in entries]


def _bold_column(table: Table, id_column: str) -> str | None:
    """Return the column that names the runs: ``bold``, or else the only column of images, whatever it is called.

    Return None for HINT's covariate file, in which the images take the place of the ids.
    """
    if (bold := table.find("bold")) or _names_images(table, id_column):
        return bold
    companions = ["", *map(table.find, _COMPANION_COLUMNS)]
    others = [name for name in table.columns if name not in companions and table.columns.count(name) == 1]
    found = [name for name in others if _names_images(table, name)]
    # Parcel series may be text files, whose endings do not show that they are runs.
    found = found or [name for name in others if _names_text_files(table, name)]
    if len(found) > 1:
        raise InputError(f"{table.path}: columns {comma_list(found)} could each be the runs. Call one bold.")
    if not found:
        raise InputError(
            f"{table.path} has no {'bold column' if table.rows else 'rows'}. A study table has the columns "
            "participant_id and bold, and one row per run. For an fMRIPrep folder, give the folder as INPUT and its "
            "table as --covariates."
        )
    return found[0]


def _names_text_files(table: Table, column: str) -> bool:
    """Return whether a column names an existing file with the extension of a data file, such as ``.tsv``."""
    folder = table.path.parent
    return any(without_extension(text) != text and is_there(folder / text) for text in table.texts(column))


def _session_mismatch_notices(table: Table, entries: Sequence[Entry]) -> Iterator[str]:
    """Yield a notice about rows whose session contradicts the ``ses-`` label in the image's file name.

    Renaming a session consistently, such as ``ses-1`` to ``pre`` in every row, gives no notice.
    """
    pairs = {
        entry.row.line: (loose(in_name), loose(entry.entities["ses"]))
        for entry in entries
        if (in_name := entities_of(entry.image.text).get("ses"))
    }
    renamed: dict[str, Counter[str]] = defaultdict(Counter)
    for in_name, in_cell in pairs.values():
        renamed[in_name][in_cell] += 1

    def is_mismatch(in_name: str, in_cell: str) -> bool:
        """Return whether a row's session is another session's label, or is a rare exception to the usual renaming."""
        uses = renamed[in_name]
        names_other_session = in_cell in renamed and (len(uses) > 1 or in_name in renamed[in_cell])
        return in_cell != in_name and (names_other_session or are_few(uses[in_cell], uses.total()))

    if lines := [line for line, pair in pairs.items() if is_mismatch(*pair)]:
        yield (
            f"{table.path}: on lines {comma_list(lines)} the session disagrees with the ses- label of the image. The "
            "table's is used: check that this is meant."
        )


def _names_images(table: Table, column: str) -> bool:
    """Return whether a cell of a column has an image extension, or names a file if ``.nii`` is appended."""
    paths = (table.path.parent / f"{text}.nii" for text in table.texts(column))
    return any(map(IMAGE_SUFFIX.search, table.texts(column))) or any(map(os.path.isfile, paths))


def _hint_columns(table: Table, first: str) -> list[str]:
    """Return the image columns of a HINT covariate file: `first`, and the adjacent ones that hold further visits."""
    columns = [first]
    for name in table.columns[table.columns.index(first) + 1 :]:
        if not name or fold(name) in _COMPANION_COLUMNS or not _names_images(table, name):
            break
        columns.append(name)
    return columns


def _first_named(table: Table, row: Row, columns: Sequence[str]) -> str:
    """Return the first image that a row names in these columns, or an empty string if it names none."""
    texts = (table.peek(row, column) for column in columns)
    return next((text for text in texts if text.casefold() not in MISSING), "")


def _ids_of_images(names: Sequence[str]) -> dict[str, str]:
    """Derive a subject label from each image path, for a table that has no id column.

    The label is the path's ``sub-`` label if it has one. Otherwise it is made from the file name, together with as
    many parent folders as are needed to tell the paths apart.
    """
    parts = {name: IMAGE_SUFFIX.sub("", name).replace("\\", "/").split("/") for name in names}
    deepest = max(map(len, parts.values()))
    depth = 1
    while depth < deepest and len({tuple(path[-depth:]) for path in parts.values()}) < len(parts):
        depth += 1
    # Files with one sub- label are one subject's, and so is a file listed with and without its extension.
    stems = {name: "/".join(parts[name][-depth:]) for name in parts if not named_subject(name)}
    plain = {stems[name]: as_label(stems[name]) or str(n) for n, name in enumerate(parts, 1) if name in stems}
    labels = dict(zip(plain, distinct_labels(list(plain), list(plain.values())), strict=True))
    return {name: named_subject(name) or labels[stems[name]] for name in parts}


def _unusable_in_names(cell: Cell) -> InputError:
    """Return the error for an id or a session from which no BIDS label can be made."""
    return InputError(
        f"{cell.place}: {cell.text!r} cannot be used in file names. Use Latin letters and digits."
    )


def _row_id(cell: Cell, image: Cell) -> str:
    """Check a row's id cell and return the subject's id, spelt as in the image's ``sub-`` label if that matches."""
    name = bare_id(cell.text)
    if cell.missing:
        raise InputError(f"{cell.place}: the id is missing. Give it on each of a subject's rows.")
    if not as_label(name) or any(char.isalnum() and not as_label(char) for char in name):
        raise _unusable_in_names(cell)
    in_file = named_subject(image.text)
    return in_file if in_file and loose(in_file) == loose(name) else name


def _entities(file: Cell, session: Cell | None) -> dict[str, str]:
    """Return the BIDS entities of the image that a cell names. The row's session replaces that of the file name."""
    entities = entities_of(file.text)
    if "seg" in entities:
        entities.setdefault("atlas", entities["seg"])
    if session is None or session.missing:
        return entities
    label = session_label(session.text)
    if not label:
        raise _unusable_in_names(session)
    if loose(label) != loose(entities.get("ses", "")):
        entities["ses"] = label
    return entities


def select_entries(
    entries: list[Entry], selection: Selection, scan_of: Callable[[Entry], Hashable] = acquisition_of
) -> tuple[list[Entry], list[Entry]]:
    """Apply the selection options to a study table's runs, and return the selected and the excluded runs.

    The second list holds the runs that only ``--exclude`` removed. Tasks, spaces and atlases are taken from the file
    names. `scan_of` returns a key that is equal for the versions of one scan.
    """
    problems = Problems()
    source = entries[0].image.path
    kept = entries
    atlas_name = str(selection.atlas) if selection.atlas and not given_atlas(selection) else None
    if atlas_name and not any("atlas" in entry.entities for entry in entries):
        raise InputError(f"--atlas {selection.atlas}: no such file. Give the path of the parcels' labels.")
    space = selection.space if selection.space and not _only_names_a_mesh(entries, selection.space) else None
    for key, option, requested in label_options(selection, space, atlas_name):
        with problems.collect():
            alike = set(map(loose, select_labels(requested, entries, key, option, "the table")))
            kept = [entry for entry in kept if loose(entry.entities.get(key, "")) in alike]
    if not kept:
        problems.add(
            "No run fits all of the options that select runs, such as --task and --space. Leave one option out."
        )
    if problems.found:
        raise InputError(*(f"{source}: {problem}" for problem in problems.found))
    kept = _one_row_an_image(filtered(kept, selection, source))
    kept, excluded = without_excluded(kept, entries, selection.exclude, source, _image_of)
    check_exclusions(selection.exclude, entries, kept, excluded, source, scan_of)
    if selection.sessions:
        check_sessions_apart(entry.session for entry in kept if entry.session)
    is_seg_the_atlas = all(entry.entities.get("seg") in (None, entry.entities.get("atlas")) for entry in kept)
    check_versions(kept, source, ignored=("hemi", "seg") if is_seg_the_atlas else ("hemi",), scan_of=scan_of)
    _check_alignment(kept, selection, source)
    return kept, excluded


def _only_names_a_mesh(entries: Sequence[Entry], space: str) -> bool:
    """Return whether ``--space`` only says which surface mesh the files are on, and so selects no files.

    This is so for fsLR or fsaverage if no file name has a ``space-`` entity, as is common for surface files.
    """
    is_mesh = space.lower().startswith(("fslr", "fsaverage"))
    return is_mesh and not any("space" in entry.entities for entry in entries)


def _files_of(entry: Entry) -> tuple[Path, ...]:
    """Return the files that make up an entry's image: two hemispheres, a header and its data, or a single file."""
    return hemisphere_files(entry.path) or pair_files(entry.path) or (entry.path,)


def _image_of(entry: Entry) -> tuple[str, Path]:
    """Return a key that is equal for entries of the same image, such as the rows of its two hemispheres."""
    return entry.label, _files_of(entry)[0]


def _one_row_an_image(entries: Sequence[Entry]) -> list[Entry]:
    """Keep one entry for each image whose two files (hemispheres, or header and data) are listed in separate rows."""
    listed = {(entry.label, entry.path) for entry in entries}
    return [entry for entry in entries if entry.path == _files_of(entry)[0] or _image_of(entry) not in listed]


def _check_alignment(entries: Sequence[Entry], selection: Selection, source: Path) -> None:
    """Refuse runs that cannot be compared across subjects, because they mix atlases or are in a native space.

    A native space is accepted for parcel series, or if the user names it with ``--space``.
    """
    atlases = sorted({entry.entities["atlas"] for entry in entries if "atlas" in entry.entities})
    if len(atlases) > 1:
        raise InputError(f"{source}: mixes the atlases {comma_list(atlases)}. Choose one with --atlas.")
    if selection.space or atlases:
        return
    for entry in entries:
        space = entry.entities.get("space", "")
        if space.lower() in INDIVIDUAL_SPACES:
            raise InputError(
                f"{entry.image.place}: {entry.path.name} is in the space {space}, where subjects are not aligned. List "
                f"images in a standard space; or, if they are aligned in spite of their names, give --space {space}."
            )


def _subjects(table: Table, entries: Sequence[Entry], problems: Problems) -> tuple[Unit, ...]:
    """Find the files of each entry, and return the runs grouped by subject. Missing files are added to `problems`."""
    companions = Companions()
    runs: dict[str, list[Run]] = {entry.label: [] for entry in entries}
    columns = {name: column for name in _COMPANION_COLUMNS if (column := table.find(name))}
    for entry in entries:
        with problems.collect():
            bold = _existing_file(entry.image, "", ".nii", ".nii.gz", ".img", ".HEAD")
            cells = {name: table.cell(entry.row, column) for name, column in columns.items()}
            files: dict[str, Any] = {
                name: _existing_file(cell, "") for name, cell in cells.items() if not cell.missing
            }
            if "confounds" in files:
                check_confounds_pairing(entry.image.text, cells["confounds"].text, cells["confounds"].place)
            run = Run(bold, entities=_run_entities(entry.entities), line=entry.row.line, **files)
            runs[entry.label].append(companions.complete(run))
    return tuple(Unit(label, _with_distinct_entities(runs[label])) for label in sorted(runs))


def _run_entities(entities: dict[str, str]) -> dict[str, str]:
    """Return the BIDS entities that go into the names of a run's output files, in BIDS order."""
    return {key: entities[key] for key in _RUN_ENTITIES if key in entities}


def _existing_file(cell: Cell, *suffixes: str) -> Path:
    """Return the path of the file that a table cell names, or raise an error if it does not exist.

    Each of `suffixes` is tried as an ending. Windows backslashes and macOS's encoding of accents are accepted.
    Symbolic links are not resolved.
    """
    normal_forms = [unicodedata.normalize(form, cell.text.replace("\\", "/")) for form in ("NFC", "NFD")]
    for text in (form + suffix for suffix in suffixes for form in (cell.text, *normal_forms)):
        path = cell.path.parent / os.path.expanduser(text)
        if is_there(path):
            return absolute(path)
    raise InputError(
        f"{cell.place}: there is no file {cell.text}. Relative paths start at the table's folder."
    )


def _with_distinct_entities(runs: list[Run]) -> tuple[Run, ...]:
    """Sort a subject's runs independently of the row order, and number them if their entities are not distinct."""
    runs = sorted(runs, key=lambda run: (run.entities.get("ses", ""), len(str(run.bold)), run.bold))
    if len({str(run.entities).casefold() for run in runs}) == len(runs):
        return tuple(runs)
    return tuple(
        replace(run, entities=_run_entities(run.entities | {"run": str(n)})) for n, run in enumerate(runs, 1)
    )


def _scan_identifier(table: Table, formula: str) -> Callable[[Entry], Hashable]:
    """Return a function that maps a study table's entry to a key that is equal only for versions of the same scan.

    Scans are told apart by their BIDS entities, by a run column, and by the covariates in `formula`. A non-standard
    entity in the file names counts too if the table has a column of the same name.
    """
    keys = {column: as_label(column).lower() for column in table.columns if column}
    custom_entities = sorted(set(keys.values()) - VERSIONS - {"hemi"})
    numbering = [column for column, key in keys.items() if key in _RUN_COLUMNS]
    covariates = [
        name for name in keys if re.search(rf"(?<![\w.]){re.escape(fold(name))}(?![\w.])", fold(formula))
    ]

    def scan_of(entry: Entry) -> Hashable:
        columns = covariates if "run" in entry.entities else [*numbering, *covariates]
        in_row = [table.peek(entry.row, column) for column in columns]
        in_name = [entry.entities.get(key, "") for key in custom_entities]
        return acquisition_of(entry), *map(loose, [*in_row, *in_name])

    return scan_of


def _version_notices(path: Path, entries: Sequence[Entry]) -> list[str]:
    """Return notices about files that are named like versions of one scan, but whose rows describe different scans."""
    return [
        f"{path}: {example} count as different scans, since their rows differ. If they are versions of one scan, "
        f"that counts it twice: choose {options}."
        for key, (example, options) in differing_versions(entries).items()
        if key in VERSIONS
    ]


def mixture_notices(
    path: Path | str, files: Mapping[Path, Mapping[str, str]], space: str | None = None
) -> Iterator[str]:
    """Yield a notice for each way in which the files' names show that the runs are not of one kind.

    They may differ in their task, in their space (of which a template's cohort is a part), in their resolution, or in
    what later steps such as smoothing added before or after a BIDS name. `files` has each run's entities. Runs in a
    native space get a notice too; `space` is the one that the user named.
    """
    names = list(map(comparable, files.values()))
    for native in sorted({name.get("space", space or "") for name in names if "atlas" not in name}):
        if native.lower() in INDIVIDUAL_SPACES:
            yield f"{path}: the runs are in the space {native}. The results hold only if all subjects are aligned."
    for key, noun in _SHARED_ENTITIES.items():
        # A name without a task may be of the same task, but one without a space is usually in the native space.
        values = {name.get(key, "none") for name in names if key in name or key != "task"}
        if len(values) > 1:
            option = f"--{key}" if key in ("task", "space") else f"--filter {key}=VALUE"
            yield f"{path} mixes {noun} {comma_list(sorted(values))}. Choose one with {option} unless that is meant."
    matches = (_AROUND_BIDS_NAME.match(without_extension(file.name)) for file in files)
    forms = {match.groups(): match.string for match in matches if match}
    if 1 < len(forms) <= len(files) // 2:  # an addition that differs for each run only tells them apart
        yield (
            f"{path}: the runs seem not to have been processed alike, as they have names like "
            f"{comma_list(forms.values(), 3)}. List the same version of each."
        )


def _without_concatenations(
    entries: Sequence[Entry], excluded: Sequence[Entry], notices: list[str]
) -> list[Entry]:
    """Leave out the files that are concatenations of other runs in the table, and add a notice about them.

    The `excluded` runs are considered too, because a concatenated file still contains them.
    """
    concatenations = find_concatenations({entry.path: entry.entities for entry in [*entries, *excluded]})
    used = {entry.path for entry in entries}
    notices += concatenation_notices({whole: concatenations[whole] for whole in used & concatenations.keys()})
    return [entry for entry in entries if entry.path not in concatenations]


def find_in_table(path: Path, selection: Selection, formula: str, problems: Problems) -> FoundRuns:
    """Read a study table, and return the runs that `selection` chooses with the table as their covariates.

    Files that do not exist are added to `problems`. Other faults raise an `InputError` at once.
    """
    notices: list[str] = []
    table = read_table(path, ID_COLUMNS)
    everything = list_entries(table, notices)
    entries, excluded = select_entries(everything, selection, _scan_identifier(table, formula))
    entries = _without_concatenations(entries, excluded, notices)
    if not entries:
        raise InputError(f"{path}: --exclude leaves no run. Exclude fewer.")
    notices += _version_notices(path, entries)
    matched = MatchedTable(table, {}, table.find(*SESSION_COLUMNS), lists_runs=True)
    for label, row in dict.fromkeys((entry.label, entry.row) for entry in entries):
        matched.rows.setdefault(label, []).append(row)
    notices += mixture_notices(path, {entry.path: entry.entities for entry in entries}, selection.space)
    tasks, spaces = ({entry.entities.get(key) for entry in entries} for key in ("task", "space"))
    space = (spaces.pop() if len(spaces) == 1 else None) or selection.space
    return FoundRuns(
        _subjects(table, entries, problems),
        {entry.label for entry in everything},
        tasks.pop() if len(tasks) == 1 else None,
        space,
        [matched],
        anatomy=Anatomy(atlas=given_atlas(selection), name=space),
        exclusions=tuple(exclusions_of(excluded)),
        notices=tuple(notices),
    )
