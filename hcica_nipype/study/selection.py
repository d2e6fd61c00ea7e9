"""--exclude and --filter, and versions of one scan, which are never pooled."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import Protocol, TypeVar

from hcica_nipype.errors import InputError
from hcica_nipype.files import brief_list, without_extension
from hcica_nipype.study.bids import ACQUISITION, entities_of
from hcica_nipype.tables.ids import as_label, loose

_LONG_KEYS = {
    "subject": "sub",
    "session": "ses",
    "acquisition": "acq",
    "reconstruction": "rec",
    "direction": "dir",
    "description": "desc",
}
_NONE = "none"


class Candidate(Protocol):
    """A file that may be a run."""

    @property
    def path(self) -> PurePath: ...

    @property
    def entities(self) -> Mapping[str, str]:
        """With its subject's."""


AnyCandidate = TypeVar("AnyCandidate", bound=Candidate)


@dataclass(frozen=True)
class Wanted:
    """Which of a study's runs the user asks for."""

    participant_labels: Sequence[str] = ()
    sessions: Sequence[str] = ()
    task: str | None = None
    space: str | None = None
    atlas: str | None = None
    has_surfaces: bool = False
    exclude: Sequence[str] = ()
    filter: Sequence[str] = ()


def _matching(item: str, candidates: Sequence[AnyCandidate]) -> list[AnyCandidate]:
    """By all of an item's entities, by its subject's label alone, or by the end of a file's path."""
    parts = PurePath(without_extension(item.replace("\\", "/"))).parts
    if named := [
        one for one in candidates if PurePath(without_extension(one.path)).parts[-len(parts) :] == parts
    ]:
        return named
    words = re.split(r"[_/](?=[a-z]+-)", item.strip().strip("/"))
    pairs = [word.partition("-")[::2] for word in words] if re.match("[a-z]+-", item) else [("sub", item)]

    found = [
        one for one in candidates if all(_value(one, key) == loose(as_label(value)) for key, value in pairs)
    ]
    # Subjects 1 and 01 may both be there.
    return [one for one in found if ("sub", one.entities["sub"]) in pairs] or found


def without_excluded(
    candidates: Sequence[AnyCandidate], items: Sequence[str], source: object
) -> tuple[list[AnyCandidate], list[AnyCandidate]]:
    """Those that stay, and those that are left out. An item that matches nothing is taken for a mistake."""
    matches = {item: _matching(item, candidates) for item in items}
    if unknown := [item for item, found in matches.items() if not found]:
        raise InputError(
            f"{source}: --exclude {brief_list(unknown)} matches no run. Give entities such as sub-03 or "
            "sub-07_ses-2_run-1, or a file's name."
        )
    gone = {id(one) for found in matches.values() for one in found}
    return [one for one in candidates if id(one) not in gone], [one for one in candidates if id(one) in gone]


def how_to_exclude(bold: str | Path) -> str:
    """The option that leaves one run out."""
    own = entities_of(bold)
    words = [f"{key}-{own[key]}" for key in ACQUISITION if key in own]
    return f"--exclude {'_'.join(words) if 'sub' in own and 'run' in own else bold}"


def parse_filter(items: Sequence[str]) -> dict[str, set[str]]:
    """The values that each entity may have. An empty one stands for its absence."""
    allowed: dict[str, set[str]] = defaultdict(set)
    for item in items:
        if not (match := re.fullmatch(r"([a-z]+)[=-]([A-Za-z0-9+,]+)", item.strip())):
            raise InputError(
                f"--filter {item}: give ENTITY=VALUE, such as acq=mb; or rec=none for names without it."
            )
        for value in match[2].split(","):
            allowed[_LONG_KEYS.get(match[1], match[1])] |= {loose(value), *[""] * (value.lower() == _NONE)}
    return allowed


def _value(candidate: Candidate, key: str) -> str:
    return candidate.entities.get(key, "") and loose(candidate.entities[key])


def filtered(candidates: Sequence[AnyCandidate], items: Sequence[str], source: object) -> list[AnyCandidate]:
    kept = list(candidates)
    for key, allowed in parse_filter(items).items():
        present = sorted({one.entities.get(key, _NONE) for one in kept})
        unknown = allowed - {"", _NONE, *(_value(one, key) for one in kept)}
        kept = [one for one in kept if _value(one, key) in allowed]
        if unknown or not kept:
            raise InputError(
                f"{source}: no run is left with {key}={brief_list(sorted(unknown) or [_NONE])}. Choose --filter "
                f"{key}= from: {', '.join(present)}."
            )
    return kept


def check_versions(candidates: Sequence[Candidate], source: object, ignored: Sequence[str] = ()) -> None:
    """Refuse files of one scan that differ in any entity but the `ignored` ones."""
    scans = defaultdict(list)
    for one in candidates:
        scans[tuple(_value(one, key) if key != "sub" else one.entities[key] for key in ACQUISITION)].append(
            one
        )
    values: dict[str, set[str]] = defaultdict(set)
    examples: dict[str, str] = {}
    for versions in scans.values():
        for key in {key for one in versions for key in one.entities} - {*ACQUISITION, *ignored}:
            if len({_value(one, key) for one in versions}) > 1:
                values[key] |= {one.entities.get(key, _NONE) for one in versions}
                other = next(one for one in versions if _value(one, key) != _value(versions[0], key))
                examples.setdefault(key, f"{versions[0].path.name} and {other.path.name}")
    if values:
        raise InputError(
            *(
                f"{source}: has versions of one scan that differ in {key}-, such as {examples[key]}. Pooling them "
                f"would count it twice. Choose {' or '.join(f'--filter {key}={value}' for value in sorted(own))}."
                for key, own in sorted(values.items())
            )
        )
