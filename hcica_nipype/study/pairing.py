"""Check that lists which are paired by position, such as subjects and their files, agree with the file names."""

import os
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate, chain

from hcica_nipype.design.units import Unit
from hcica_nipype.errors import InputError
from hcica_nipype.files import brief_list
from hcica_nipype.study.entities import entities_of
from hcica_nipype.tables.ids import as_label, bare_id, id_key, id_words, is_id_name, loose, named_subject

_RUN_ENTITIES = ("sub", "ses", "task", "acq", "dir", "run")
_MOST_ID_WORDS = 12
_SHORT_KEY = re.compile(r"[0-9]{0,2}\.?|\w{1,2}")

Names = Sequence[Sequence[str | None]]
"""The paths of the runs of each item in a list, with None for a run that has no file."""


@dataclass(frozen=True)
class FoundLabel:
    """This class records a subject, session or contrast label that was found in one item of a list."""

    position: int
    """The item's position in the list."""
    source: str
    """Where the label was found, such as a file's path. Messages show this."""
    name: str
    """The label itself, such as ``01`` for a file that is named ``sub-01_bold.nii``."""


def _labels_in(files: Names, label_of: Callable[[str], str | None]) -> list[FoundLabel]:
    """Return the label of every path that has one."""
    paths = ((position, path) for position, own in enumerate(files) for path in own if path)
    return [FoundLabel(position, path, name) for position, path in paths if (name := label_of(path))]


def subject_labels_in(files: Names) -> list[FoundLabel]:
    """Return the ``sub-`` label of every path that has one, given a list of paths for each subject."""
    return _labels_in(files, named_subject)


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
    what = "with the pairing of inputs and subjects"
    return _report(what, wrong, remedy, refuse=are_same_ids and refuse) if wrong else []


def _report(what: str, wrong: Sequence[str], remedy: str, *, refuse: bool) -> list[str]:
    """Refuse the pairings that are `wrong`, or return a notice about them. `what` says what they disagree with."""
    description = f"The inputs' names disagree {what}: {brief_list(wrong, 3)}."
    if refuse:
        raise InputError(f"{description} {remedy}")
    return [f"{description} They are used as given: check that this is meant."]


def _stretches(paths: Sequence[str]) -> set[str]:
    """Return the `id_key` of every stretch of words in these paths that could be an id."""
    found: set[str] = set()
    for words in map(id_words, paths):
        for start in range(len(words)):
            found.update(accumulate(words[start : start + _MOST_ID_WORDS]))
    return found


def check_order(
    names: Names, columns: Mapping[str, Sequence[str]], remedy: str, *, refuse: bool = True
) -> list[str]:
    """Check the order of a list against any column whose values are found in its items' names, and return any notice.

    `names` has the paths, or the key in an index, of each item, and `columns` has the texts that are paired with the
    items. The first, with an empty name, holds the ids. A mismatch is an error only if the names hold exactly these
    ids, and the ids are too long to be there by chance.
    """
    paths = [list(filter(None, own)) for own in names]
    if len(paths) < 3 or not all(paths):
        return []
    folder = os.path.dirname(os.path.commonprefix([*chain(*paths)]))  # noqa: RUF071, as dirname ends it at a folder
    stretches = [_stretches([path.removeprefix(folder) for path in own]) for own in paths]
    is_confirmed = False
    for column, texts in columns.items():
        keys = [id_key(os.path.basename(text)) for text in texts]
        if not column and not stretches[0] & set(keys):  # the files of P001 may be named 001 or subject001
            keys = [re.sub("^[^0-9]+", "", key) for key in keys]
        known = set(keys)
        held = [own & known for own in stretches]
        are_long = not any(map(_SHORT_KEY.fullmatch, known))
        are_all_held = all(held) and set().union(*held) == known
        # Short numbers may count the files or the runs, so they are the last resort.
        is_telling = are_long or (is_id_name(column) and not is_confirmed)
        are_most_held = are_long and not column and 2 * sum(map(bool, held)) > len(held)
        if not (is_telling and (are_all_held or are_most_held)):
            continue
        rows = zip(paths, texts, keys, held, strict=True)
        wrong = [
            f"{own[0]} is paired with {text}" for own, text, key, found in rows if found and key not in found
        ]
        if wrong:
            what = f"with the order of {column or 'the ids'} in the covariates"
            return _report(what, wrong, remedy, refuse=refuse and are_long and are_all_held and not column)
        is_confirmed |= len(known) ** 2 > len(keys)
    firsts = [own[0] for own in paths]
    padded = [re.sub("[0-9]+", lambda digits: digits[0].zfill(20), path) for path in firsts]
    are_numbered = len({re.sub("[0-9]+", "", path) for path in firsts}) == 1
    if are_numbered and not is_confirmed and firsts == sorted(firsts) and padded != sorted(padded):
        return [
            f"The inputs are sorted as text and not by their numbers ({brief_list(firsts, 3)}), and are paired with "
            f"the rows in that order. {remedy}"
        ]
    return []


def check_unmixed(found_labels: Sequence[FoundLabel]) -> None:
    """Refuse input in which one subject's list of runs includes files that are named for another listed subject."""
    places = {(found.position, _key(found.name)) for found in found_labels}
    names_at = Counter(position for position, _ in places)
    uses = Counter(name for _, name in places)
    among_others = [found for found in found_labels if names_at[found.position] > 1]
    if mixed := [found.source for found in among_others if uses[_key(found.name)] > 1]:
        raise InputError(
            f"{brief_list(mixed, 3)}: runs of different subjects are given as one subject's. "
            "Give one list of runs for each subject."
        )


def session_labels_in(files: Names) -> list[FoundLabel]:
    """Return the ``ses-`` label of every path that has one, given a list of paths for each visit."""
    return _labels_in(files, lambda path: entities_of(path).get("ses"))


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
        _report("with the pairing of inputs and visits", wrong, remedy, refuse=True)


def check_same_run(bold: str, companion: str, kind: str, place: str) -> None:
    """Refuse a file of some `kind`, such as events, whose name shows that it is of another run than the BOLD file."""
    ours = entities_of(bold)
    theirs = entities_of(companion)
    for key in _RUN_ENTITIES:
        if key in ours and key in theirs and loose(ours[key]) != loose(theirs[key]):
            raise InputError(
                f"{place}: the {kind} are of {key}-{theirs[key]} but the image is of {key}-{ours[key]}. "
                f"Give each run its own {kind}."
            )


def check_confounds_pairing(bold: str, confounds: str, place: str) -> None:
    """Refuse a confounds file whose name shows that it belongs to a different run than the BOLD file."""
    check_same_run(bold, confounds, "confounds", place)
