"""Checks of lists that are paired by position, against what the names in them say."""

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
class Claim:
    """`source`, such as a file, stands at `position` and says that it belongs to `name`."""

    position: int
    source: str
    name: str


def subject_claims(files: Sequence[Sequence[str | None]]) -> list[Claim]:
    """From each subject's files, those with a ``sub-`` label."""
    return [
        Claim(position, path, name)
        for position, own in enumerate(files)
        for path in own
        if path and (name := named_subject(path))
    ]


def contrast_claims(files: Sequence[str]) -> list[Claim]:
    """From maps, those whose file is named for a contrast or a subgroup."""
    return [
        Claim(position, path, found[1])
        for position, path in enumerate(files)
        if (found := re.search(r"(?:^|[/\\])(?:contrast|subgroup)-([A-Za-z0-9]+)_[^/\\]*$", path))
    ]


def _key(name: str) -> str:
    label = as_label(bare_id(Unit.from_label(name).subject))
    return loose(label) if label else name


def check_pairing(
    ids: Sequence[str], claims: Sequence[Claim], remedy: str, *, refuse: bool = True
) -> list[str]:
    """Compare each claim with the id at its position, and give notices.

    Claims that disagree are refused if the names clearly are these ids: they are all of them, or most of them
    with none in two places. Names of another scheme may equal an id by chance, which earns only a notice.
    """
    keys = [_key(name) for name in ids]
    known = set(keys)
    places = {(claim.position, _key(claim.name)) for claim in claims}
    uses = Counter(name for _, name in places)
    mostly_ids = 2 * len(known & uses.keys()) > len(uses) and max(uses.values()) == 1
    clear = mostly_ids or known == uses.keys()
    wrong = [
        f"{claim.source} is paired with {ids[claim.position]}"
        for claim in claims
        if _key(claim.name) != keys[claim.position] and (clear or _key(claim.name) in known)
    ]
    if not wrong:
        return []
    finding = f"The names disagree with the pairing: {brief_list(wrong, 3)}."
    if clear and refuse:
        raise InputError(f"{finding} {remedy}")
    return [f"{finding} They are used as given: check that this is meant."]


def check_unmixed(claims: Sequence[Claim]) -> None:
    """Refuse a subject that has its own runs and some of another subject's."""
    places = {(claim.position, _key(claim.name)) for claim in claims}
    names_at = Counter(position for position, _ in places)
    uses = Counter(name for _, name in places)
    if mixed := [c.source for c in claims if names_at[c.position] > 1 and uses[_key(c.name)] > 1]:
        raise InputError(
            f"{brief_list(mixed, 3)}: runs of different subjects are given as one subject's. "
            "Give one list of runs for each subject."
        )


def session_claims(files: Sequence[Sequence[str | None]]) -> list[Claim]:
    """From each visit's files, those with a ``ses-`` label."""
    named = (
        (position, path, entities_of(path)) for position, own in enumerate(files) for path in own if path
    )
    return [Claim(position, path, entities["ses"]) for position, path, entities in named if "ses" in entities]


def check_own_sessions(visits: Sequence[Unit], claims: Sequence[Claim], remedy: str) -> None:
    """Refuse what stands at one visit's position, and names the session of another."""
    sessions = [loose(visit.session) for visit in visits]
    known = set(sessions) - {""}
    wrong = [
        f"{claim.source} is paired with sub-{visits[claim.position].label}"
        for claim in claims
        if sessions[claim.position] and loose(claim.name) in known - {sessions[claim.position]}
    ]
    if wrong:
        raise InputError(f"The names disagree with the pairing: {brief_list(wrong, 3)}. {remedy}")


def other_run(bold: str, companion: str) -> tuple[str, str] | None:
    """The first entity in which two files' names disagree, as each has it: ``("run-1", "run-2")``."""
    ours = entities_of(bold)
    theirs = entities_of(companion)
    for key in _RUN_ENTITIES:
        if key in ours and key in theirs and loose(ours[key]) != loose(theirs[key]):
            return f"{key}-{ours[key]}", f"{key}-{theirs[key]}"
    return None


def check_own_confounds(bold: str, confounds: str, place: str) -> None:
    if differing := other_run(bold, confounds):
        ours, theirs = differing
        raise InputError(
            f"{place}: the confounds are of {theirs} but the image is of {ours}. Give each run its own confounds."
        )
