"""Check that lists which are paired by position, such as subjects and their files, agree with the file names."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from hcica_nipype.design.units import Unit
from hcica_nipype.errors import InputError
from hcica_nipype.files import brief_list
from hcica_nipype.study.entities import entities_of
from hcica_nipype.tables.ids import as_label, bare_id, loose, named_subject

_RUN_ENTITIES = ("sub", "ses", "task", "acq", "dir", "run")


@dataclass(frozen=True)
class FoundLabel:
    """This class records a subject, session or contrast label that was found in one item of a list."""

    position: int
    """The item's position in the list."""
    source: str
    """Where the label was found, such as a file's path. Messages show this."""
    name: str
    """The label itself, such as ``01`` for a file that is named ``sub-01_bold.nii``."""


def subject_labels_in(files: Sequence[Sequence[str | None]]) -> list[FoundLabel]:
    """Return the ``sub-`` label of every path that has one, given a list of paths for each subject."""
    return [
        FoundLabel(position, path, name)
        for position, paths in enumerate(files)
        for path in paths
        if path and (name := named_subject(path))
    ]


def contrast_labels_in(files: Sequence[str]) -> list[FoundLabel]:
    """Return the ``contrast-`` or ``subgroup-`` label of every map file whose name has one."""
    return [
        FoundLabel(position, path, match[1])
        for position, path in enumerate(files)
        if (match := re.search(r"(?:^|[/\\])(?:contrast|subgroup)-([A-Za-z0-9]+)_[^/\\]*$", path))
    ]


def _key(name: str) -> str:
    """Return a key for comparing subject ids, ignoring ``sub-``, any session, punctuation, case and leading zeros."""
    label = as_label(bare_id(Unit.from_label(name).subject))
    return loose(label) if label else name


def check_pairing(
    ids: Sequence[str], found_labels: Sequence[FoundLabel], remedy: str, *, refuse: bool = True
) -> list[str]:
    """Check that the label found in each file name matches the id at the same position, and return any notices.

    A mismatch is an error, ending with `remedy`, if the labels clearly are these ids in another order. That is so if
    the two sets are equal, or if most labels are among the ids and none occurs at two positions. Otherwise a label
    may equal an id by chance, so a mismatch gives only a notice, as it always does if `refuse` is false.
    """
    keys = [_key(name) for name in ids]
    known = set(keys)
    places = {(found.position, _key(found.name)) for found in found_labels}
    uses = Counter(name for _, name in places)
    mostly_ids = 2 * len(known & uses.keys()) > len(uses) and max(uses.values()) == 1
    are_same_ids = mostly_ids or known == uses.keys()
    wrong = [
        f"{found.source} is paired with {ids[found.position]}"
        for found in found_labels
        if _key(found.name) != keys[found.position] and (are_same_ids or _key(found.name) in known)
    ]
    if not wrong:
        return []
    description = (
        f"The inputs' names disagree with the pairing of inputs and subjects: {brief_list(wrong, 3)}."
    )
    if are_same_ids and refuse:
        raise InputError(f"{description} {remedy}")
    return [f"{description} They are used as given: check that this is meant."]


def check_unmixed(found_labels: Sequence[FoundLabel]) -> None:
    """Refuse input in which one subject's list of runs includes files that are named for another listed subject."""
    places = {(found.position, _key(found.name)) for found in found_labels}
    names_at = Counter(position for position, _ in places)
    uses = Counter(name for _, name in places)
    mixed = [
        found.source for found in found_labels if names_at[found.position] > 1 and uses[_key(found.name)] > 1
    ]
    if mixed:
        raise InputError(
            f"{brief_list(mixed, 3)}: runs of different subjects are given as one subject's. "
            "Give one list of runs for each subject."
        )


def session_labels_in(files: Sequence[Sequence[str | None]]) -> list[FoundLabel]:
    """Return the ``ses-`` label of every path that has one, given a list of paths for each visit."""
    found_labels = []
    for position, paths in enumerate(files):
        for path in filter(None, paths):
            if session := entities_of(path).get("ses"):
                found_labels.append(FoundLabel(position, path, session))
    return found_labels


def check_session_pairing(visits: Sequence[Unit], found_labels: Sequence[FoundLabel], remedy: str) -> None:
    """Refuse a file that is paired with one visit although its name has the session label of another visit."""
    sessions = [loose(visit.session) for visit in visits]
    known = set(sessions) - {""}
    wrong = [
        f"{found.source} is paired with sub-{visits[found.position].label}"
        for found in found_labels
        if sessions[found.position] and loose(found.name) in known - {sessions[found.position]}
    ]
    if wrong:
        raise InputError(
            f"The inputs' names disagree with the pairing of inputs and visits: {brief_list(wrong, 3)}. {remedy}"
        )


def other_run(bold: str, companion: str) -> tuple[str, str] | None:
    """Return the first entity that shows two files to be of different runs, such as ``("run-1", "run-2")``.

    Return None if their names do not contradict each other.
    """
    ours = entities_of(bold)
    theirs = entities_of(companion)
    for key in _RUN_ENTITIES:
        if key in ours and key in theirs and loose(ours[key]) != loose(theirs[key]):
            return f"{key}-{ours[key]}", f"{key}-{theirs[key]}"
    return None


def check_confounds_pairing(bold: str, confounds: str, place: str) -> None:
    """Refuse a confounds file whose name shows that it belongs to a different run than the BOLD file."""
    if differing := other_run(bold, confounds):
        ours, theirs = differing
        raise InputError(
            f"{place}: the confounds are of {theirs} but the image is of {ours}. Give each run its own confounds."
        )
