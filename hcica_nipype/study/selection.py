"""Apply ``--exclude`` and ``--filter`` to a study's files, and refuse to pool several versions of the same scan.

Versions of a scan are files from the same acquisition that were processed differently.
"""

import os
import re
import shlex
from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from pathlib import Path, PurePath
from typing import Protocol, TypeVar

from hcica_nipype.design.units import Unit
from hcica_nipype.design.words import comma_list, grouped
from hcica_nipype.errors import InputError, Problems
from hcica_nipype.files import brief_list, hemisphere_files, read_json, without_extension
from hcica_nipype.runs import ON_REQUEST, Exclusion
from hcica_nipype.settings import Selection
from hcica_nipype.study.concatenations import find_concatenations
from hcica_nipype.study.entities import ACQUISITION, entities_of
from hcica_nipype.tables.ids import as_label, bare_id, loose

_LONG_KEYS = {
    "subject": "sub",
    "session": "ses",
    "acquisition": "acq",
    "reconstruction": "rec",
    "direction": "dir",
    "description": "desc",
    "ceagent": "ce",
    "resolution": "res",
    "density": "den",
}
# In a filter file, these keys only say that the files are BOLD images.
_NOT_ENTITIES = ("datatype", "suffix", "extension")
_NONE = "none"
VERSIONS = {"rec", "reg", "filt", "proc", "desc", "variant", "pipeline", "hash", "echo", "part"}
VERSIONS |= {"space", "cohort", "res", "den", "atlas", "seg", "stat"}
"""The file-name entities that always distinguish versions of one scan, even if a table has a column of that name."""


class Candidate(Protocol):
    """A candidate is a file that may be selected as a run. It needs only a path and BIDS entities."""

    @property
    def path(self) -> Path:
        """Return the file's path."""

    @property
    def entities(self) -> Mapping[str, str]:
        """Return the file's BIDS entities, which always include ``sub``."""


AnyCandidate = TypeVar("AnyCandidate", bound=Candidate)


def acquisition_of(candidate: Candidate) -> Hashable:
    """Return a key that identifies the scan a file came from, and is equal for all processed versions of that scan."""
    return candidate.entities["sub"], *(_value(candidate, key) for key in ACQUISITION)


def label_options(
    selection: Selection, space: str | None, atlas: str | None = None
) -> list[tuple[str, str, Sequence[str]]]:
    """Return the entity, the flag and the values of each given option that selects runs by their labels."""
    options = [
        ("sub", "--participant-label", selection.participant_labels),
        ("ses", "--session", selection.sessions),
        ("task", "--task", [selection.task] if selection.task else []),
        ("space", "--space", [] if space is None else [space]),
        ("atlas", "--atlas", [] if atlas is None else [atlas]),
    ]
    return [(key, flag, values) for key, flag, values in options if values]


def select_labels(
    requested: Iterable[str], candidates: Iterable[Candidate], key: str, option: str, place: object
) -> set[str]:
    """Return the files' values of the entity `key` that an `option` selects, and refuse those that `place` lacks.

    A prefix (such as ``ses-``), case and leading zeros may differ.
    """
    labels = {file.entities.get(key, "") for file in candidates} - {""}
    chosen = set()
    unknown = []
    for word in requested:
        name = bare_id(word, key)
        found = [name] if name in labels else [label for label in labels if loose(label) == loose(name)]
        if len(found) == 1:
            chosen.add(found[0])
        else:
            unknown.append(word)
    if unknown:
        choices = comma_list(sorted(labels), 30) or "(none)"
        raise InputError(f"{option} {comma_list(unknown)} is not in {place}. Choose from: {choices}.")
    return chosen


def _by_path(item: str, candidates: Sequence[AnyCandidate]) -> list[AnyCandidate]:
    """Return the files whose path ends with the ``--exclude`` argument `item`, ignoring file extensions."""
    parts = PurePath(without_extension(item)).parts
    found = [
        file for file in candidates if PurePath(without_extension(file.path)).parts[-len(parts) :] == parts
    ]
    if found or not os.path.isabs(item):
        return found
    # An absolute path may reach the same folder through a symbolic link.
    folder = os.path.realpath(os.path.dirname(item))
    namesakes = _by_path(os.path.basename(item), candidates)
    return [file for file in namesakes if os.path.realpath(file.path.parent) == folder]


def _by_entities(item: str, candidates: Sequence[AnyCandidate]) -> list[AnyCandidate]:
    """Return the files that have all the entities of an ``--exclude`` argument such as ``sub-03_run-2``.

    An argument without a key, such as ``03``, is taken as a subject label.
    """
    if re.match("[a-z]+-", item):
        words = re.split(r"[_/](?=[a-z]+-)", item)
        pairs = [word.partition("-")[::2] for word in words]
    else:
        pairs = [("sub", item)]

    def has_all(file: Candidate) -> bool:
        """Return whether a file has every entity of the ``--exclude`` argument."""
        # A name such as sub-03_run-2.nii is not valid BIDS, as it has no suffix, but its entities still count.
        in_name = dict(word.partition("-")[::2] for word in without_extension(file.path.name).split("_"))
        entities = {**in_name, **file.entities}
        return all(loose(entities.get(key, "")) == loose(as_label(value)) for key, value in pairs)

    found = list(filter(has_all, candidates))
    # If both sub-1 and sub-01 exist, the exact spelling decides.
    return [file for file in found if ("sub", file.entities["sub"]) in pairs] or found


def _matching(item: str, candidates: Sequence[AnyCandidate], source: object) -> list[AnyCandidate]:
    """Return the files that one ``--exclude`` argument refers to, by their path or by their BIDS entities.

    An argument with a folder or an extension is tried as a path first. Any other is tried as entities first, and is
    refused if it also equals the name of a different file. `source` is the study's folder or table, for the error.
    """
    text = item.replace("\\", "/").strip().rstrip("/")
    by_path = _by_path(text, candidates)
    by_entities = _by_entities(text.lstrip("/"), candidates)
    if "/" in text or without_extension(text) != text:
        return by_path or by_entities
    paths = {file.path for file in by_entities}
    others = [file for file in by_path if file.path not in paths]
    if by_entities and others:
        label = by_entities[0].entities["sub"]
        files = shlex.join(os.path.join(file.path.parent.name, file.path.name) for file in by_entities[:3])
        remedy = files if text.startswith("sub-") else f"sub-{label}"
        raise InputError(
            f"{source}: --exclude {item} may mean runs of sub-{label}, or the file {others[0].path} of "
            f"sub-{others[0].entities['sub']}. Give --exclude {remedy} for the former, or --exclude "
            f"{shlex.quote(others[0].path.name)} for all files of that name."
        )
    return by_entities or by_path


def without_excluded(
    selected: Sequence[AnyCandidate],
    candidates: Sequence[AnyCandidate],
    items: Sequence[str],
    source: object,
    image_of: Callable[[AnyCandidate], Hashable] = lambda file: file.path,
) -> tuple[list[AnyCandidate], list[AnyCandidate]]:
    """Split the `selected` files into those that are kept and those that the ``--exclude`` arguments leave out.

    Each of these `items` may name any of the `candidates`. One that matches none is refused, because it is probably a
    typing error. Files with the same `image_of`, such as a run's two hemispheres, are left out together.
    """
    matches = {item: _matching(item, candidates, source) for item in items}
    if unknown := [item for item, found in matches.items() if not found]:
        raise InputError(
            f"{source}: --exclude {brief_list(unknown)} matches no run. Give entities such as sub-03 or "
            "sub-07_ses-2_run-1, or a file's name."
        )
    unwanted = {image_of(file) for found in matches.values() for file in found}
    kept = [file for file in selected if image_of(file) not in unwanted]
    excluded = [file for file in selected if image_of(file) in unwanted]
    return kept, excluded


def exclusions_of(files: Iterable[Candidate]) -> list[Exclusion]:
    """Return the records of the files that ``--exclude`` left out."""
    return [Exclusion(file.entities["sub"], str(file.path), ON_REQUEST) for file in files]


def check_exclusions(
    items: Sequence[str],
    candidates: Sequence[AnyCandidate],
    kept: Sequence[AnyCandidate],
    excluded: Sequence[AnyCandidate],
    source: object,
    scan_of: Callable[[AnyCandidate], Hashable] = acquisition_of,
) -> None:
    """Refuse an ``--exclude`` argument that would have no effect because its scan is analysed through another file.

    That file may be another version of the scan, or a concatenation that contains it. Excluding a selected version of
    a scan while keeping another is allowed, as a way to choose between them.
    """
    problems = Problems()
    kept_by_scan = {scan_of(file): file for file in kept}
    excluded_paths = {path for file in excluded for path in hemisphere_files(file.path) or [file.path]}
    for item in items:
        matches = _matching(item, candidates, source)
        excluded_scans = {scan_of(file) for file in matches if file.path in excluded_paths}
        missed = [file for file in matches if scan_of(file) not in excluded_scans]
        analysed = [file for file in missed if scan_of(file) in kept_by_scan]
        still_in = {file.path: kept_by_scan[scan_of(file)].path for file in analysed}
        still_in = still_in or _concatenations_containing(missed, candidates, kept)
        if still_in:
            named, used = min(still_in.items())
            problems.add(
                f"{source}: --exclude {item} names {named.name}, which is not analysed, but the same scan is analysed "
                f"in {used.name}. To leave the scan out, give --exclude {shlex.quote(str(used))} in its place; to "
                "keep it, remove this argument."
            )
    problems.raise_any()


def _concatenations_containing(
    parts: Sequence[Candidate], candidates: Sequence[Candidate], kept: Sequence[Candidate]
) -> dict[Path, Path]:
    """Map each of the files `parts` that is contained in a `kept` concatenated file to that file."""
    paths = {file.path for file in parts}
    labels = {file.entities["sub"] for file in parts} & {file.entities["sub"] for file in kept}
    entities = {file.path: file.entities for file in candidates if file.entities["sub"] in labels}
    concatenations = find_concatenations(entities)
    analysed = concatenations.keys() & {file.path for file in kept}
    return {part: whole for whole in analysed for part in concatenations[whole] if part in paths}


def how_to_exclude(files: Sequence[Path], stems: Mapping[str, int]) -> str:
    """Return the ``--exclude`` option that leaves out exactly these files, for use in a message.

    `stems` counts how often each file name (without extension) occurs in the study. A name that is not unique is
    given as a full path.
    """
    words = (path.name if stems[without_extension(path.name)] == 1 else str(path) for path in files)
    return f"--exclude {shlex.join(words)}"


def how_to_exclude_unit(unit: Unit, stems: Mapping[str, int]) -> str:
    """Return the ``--exclude`` option that leaves out one subject or visit, for use in a message.

    A visit whose session label is not in its file names is excluded by listing its files.
    """
    if not unit.session or all(entities_of(run.bold).get("ses") == unit.session for run in unit.runs):
        return f"--exclude sub-{unit.label}"
    return how_to_exclude([run.bold for run in unit.runs], stems)


def parse_filter(items: Sequence[str]) -> dict[str, set[str]]:
    """Parse ``--filter`` arguments such as ``acq=mb,sb`` into the allowed values of each BIDS entity.

    The value ``none`` also allows the empty string, which stands for a file name without that entity.
    """
    allowed: dict[str, set[str]] = defaultdict(set)
    for item in items:
        match = re.fullmatch(r"([a-z]+)[=-]([A-Za-z0-9+,]+)", item.strip())
        if not match:
            raise InputError(
                f"--filter {item}: give ENTITY=VALUE, such as acq=mb; or rec=none for names without it."
            )
        if match[1] == "hemi":
            raise InputError(
                f"--filter {item}: a run's two hemispheres are read together. Leave it out; to analyse one, give "
                "a --mask of that hemisphere."
            )
        key = _LONG_KEYS.get(match[1], match[1])
        for value in match[2].split(","):
            allowed[key].add(loose(value))
            if value.lower() == _NONE:
                allowed[key].add("")
    return allowed


def _value(candidate: Candidate, key: str) -> str:
    """Return a file's value of one entity, ignoring case and leading zeros. It is empty if the file has none."""
    return loose(candidate.entities.get(key, ""))


def read_filter_file(path: str | Path | None) -> dict[str, set[str]]:
    """Read the allowed values of each BIDS entity from the ``bold`` entry of a ``--bids-filter-file``.

    As in fMRIPrep, a list allows any of its values, ``"*"`` allows any value, and null allows the entity's absence.
    """
    query = read_json(Path(path)).get("bold") if path else {}
    if not isinstance(query, dict):
        raise InputError(f'{path}: has no "bold" entry. Write it like {{"bold": {{"session": "1"}}}}.')
    listed = {key: values if isinstance(values, list) else [values] for key, values in query.items()}
    return {
        _LONG_KEYS.get(key, key): {"" if value is None else loose(str(value)) for value in values}
        for key, values in listed.items()
        if key not in _NOT_ENTITIES
    }


def filtered(candidates: Sequence[AnyCandidate], selection: Selection, source: object) -> list[AnyCandidate]:
    """Return the files that pass ``--bids-filter-file`` and all ``--filter`` arguments.

    A value of ``--filter`` that no file has is refused as a typing error. A filter file may list such values, because
    it was written for the raw data.
    """
    kept = list(candidates)
    for key, allowed in read_filter_file(selection.bids_filter_file).items():
        present = sorted({file.entities.get(key, "null") for file in kept})
        kept = [
            file for file in kept if _value(file, key) in allowed or ("*" in allowed and _value(file, key))
        ]
        if not kept:
            raise InputError(
                f"{selection.bids_filter_file}: its {key} leaves no run of {source}. Choose from: {', '.join(present)}."
            )
    for key, allowed in parse_filter(selection.filter).items():
        present = sorted({file.entities.get(key, _NONE) for file in kept})
        unknown = allowed - {"", _NONE, *(_value(file, key) for file in kept)}
        kept = [file for file in kept if _value(file, key) in allowed]
        if unknown or not kept:
            raise InputError(
                f"{source}: no run is left with {key}={brief_list(sorted(unknown) or [_NONE])}. Choose --filter "
                f"{key}= from: {', '.join(present)}."
            )
    return kept


def differing_versions(
    candidates: Sequence[AnyCandidate],
    ignored: Collection[str] = (),
    scan_of: Callable[[AnyCandidate], Hashable] = acquisition_of,
) -> dict[str, tuple[str, str]]:
    """Find the entities, such as ``desc``, in which several files of the same scan differ.

    Each such entity is mapped to two texts for a message: the names of two of these files, and the ``--filter``
    options that would choose between them.
    """
    values: dict[str, set[str]] = defaultdict(set)
    examples: dict[str, str] = {}
    for versions in grouped(candidates, scan_of).values():
        for key in {key for file in versions for key in file.entities} - {*ACQUISITION, *ignored}:
            if len({_value(file, key) for file in versions}) > 1:
                values[key] |= {file.entities.get(key, _NONE) for file in versions}
                other = next(file for file in versions if _value(file, key) != _value(versions[0], key))
                examples.setdefault(key, f"{versions[0].path.name} and {other.path.name}")
    return {
        key: (examples[key], " or ".join(f"--filter {key}={value}" for value in sorted(choices)))
        for key, choices in sorted(values.items())
    }


def check_versions(
    candidates: Sequence[AnyCandidate],
    source: object,
    ignored: Collection[str] = (),
    scan_of: Callable[[AnyCandidate], Hashable] = acquisition_of,
) -> None:
    """Refuse a selection with several versions of the same scan, unless they differ only in `ignored` entities."""
    problems = Problems()
    for key, (example, options) in differing_versions(candidates, ignored, scan_of).items():
        otherwise = ""
        if key not in VERSIONS:
            otherwise = " If they are different scans, number them in a study table's run column."
        problems.add(
            f"{source}: has versions of one scan that differ in {key}-, such as {example}. Pooling them "
            f"would count it twice. Choose {options}.{otherwise}"
        )
    problems.raise_any()
