"""--exclude and --filter, and versions of one scan, which are never pooled."""

import os
import re
import shlex
from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from pathlib import Path, PurePath
from typing import Protocol, TypeVar

from hcica_nipype.design.units import Unit
from hcica_nipype.errors import InputError, Problems
from hcica_nipype.files import brief_list, hemisphere_files, without_extension
from hcica_nipype.study.concatenations import find_concatenations
from hcica_nipype.study.entities import ACQUISITION, entities_of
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
VERSIONS = {"rec", "reg", "filt", "proc", "desc", "variant", "pipeline", "hash", "echo", "part"}
"""The entities that are known to name a version of a scan, whatever a table says of them."""
VERSIONS |= {"space", "cohort", "res", "den", "atlas", "seg", "stat"}


class Candidate(Protocol):
    """A file that may be a run."""

    @property
    def path(self) -> PurePath: ...

    @property
    def entities(self) -> Mapping[str, str]:
        """With its subject's."""


AnyCandidate = TypeVar("AnyCandidate", bound=Candidate)


def acquisition_of(candidate: Candidate) -> Hashable:
    """Equal for the versions of one scan."""
    return candidate.entities["sub"], *(_value(candidate, key) for key in ACQUISITION)


def _by_path(item: str, candidates: Sequence[AnyCandidate]) -> list[AnyCandidate]:
    """Those whose path ends so, with any extension."""
    parts = PurePath(without_extension(item)).parts
    found = [one for one in candidates if PurePath(without_extension(one.path)).parts[-len(parts) :] == parts]
    if found or not os.path.isabs(item):
        return found
    folder = os.path.realpath(os.path.dirname(item))
    namesakes = _by_path(os.path.basename(item), candidates)
    return [one for one in namesakes if os.path.realpath(one.path.parent) == folder]


def _by_entities(item: str, candidates: Sequence[AnyCandidate]) -> list[AnyCandidate]:
    """Those with all of an item's entities. A word without a key is a subject's label."""
    words = re.split(r"[_/](?=[a-z]+-)", item)
    pairs = [word.partition("-")[::2] for word in words] if re.match("[a-z]+-", item) else [("sub", item)]

    def has_all(one: Candidate) -> bool:
        # A name such as sub-03_run-2.nii is not BIDS, for want of a suffix, but its words mean the same.
        in_name = dict(word.partition("-")[::2] for word in without_extension(one.path.name).split("_"))
        own = {**in_name, **one.entities}
        return all(loose(own.get(key, "")) == loose(as_label(value)) for key, value in pairs)

    found = list(filter(has_all, candidates))
    # Subjects 1 and 01 may both be there.
    return [one for one in found if ("sub", one.entities["sub"]) in pairs] or found


def _matching(item: str, candidates: Sequence[AnyCandidate], source: object) -> list[AnyCandidate]:
    """An item with a folder or an extension is first taken for a path, and any other for entities."""
    text = item.replace("\\", "/").strip().rstrip("/")
    named = _by_path(text, candidates)
    described = _by_entities(text.lstrip("/"), candidates)
    if "/" in text or without_extension(text) != text:
        return named or described
    paths = {one.path for one in described}
    if described and (others := [one for one in named if one.path not in paths]):
        label = described[0].entities["sub"]
        files = shlex.join(os.path.join(one.path.parent.name, one.path.name) for one in described[:3])
        remedy = files if text.startswith("sub-") else f"sub-{label}"
        raise InputError(
            f"{source}: --exclude {item} may mean runs of sub-{label}, or the file {others[0].path} of "
            f"sub-{others[0].entities['sub']}. Give --exclude {remedy} for the one, or --exclude "
            f"{shlex.quote(others[0].path.name)} for all files of that name."
        )
    return described or named


def without_excluded(
    candidates: Sequence[AnyCandidate], items: Sequence[str], source: object
) -> tuple[list[AnyCandidate], list[AnyCandidate]]:
    """Those that stay, and those that are left out. An item that matches nothing is taken for a mistake."""
    matches = {item: _matching(item, candidates, source) for item in items}
    if unknown := [item for item, found in matches.items() if not found]:
        raise InputError(
            f"{source}: --exclude {brief_list(unknown)} matches no run. Give entities such as sub-03 or "
            "sub-07_ses-2_run-1, or a file's name."
        )
    gone = {id(one) for found in matches.values() for one in found}
    return [one for one in candidates if id(one) not in gone], [one for one in candidates if id(one) in gone]


def check_exclusions(
    items: Sequence[str],
    candidates: Sequence[AnyCandidate],
    kept: Sequence[AnyCandidate],
    excluded: Sequence[AnyCandidate],
    source: object,
    scan_of: Callable[[AnyCandidate], Hashable] = acquisition_of,
) -> None:
    """Refuse an item whose scan stays in the study, as another version or inside a concatenation.

    One that leaves out a version and keeps another chooses between them.
    """
    problems = Problems()
    staying = {scan_of(one): one for one in kept}
    gone = {path for one in excluded for path in hemisphere_files(one.path) or [one.path]}
    for item in items:
        matches = _matching(item, candidates, source)
        reached = {scan_of(one) for one in matches if one.path in gone}
        missed = [one for one in matches if scan_of(one) not in reached]
        holders = {
            Path(one.path): Path(staying[scan_of(one)].path) for one in missed if scan_of(one) in staying
        }
        if holders := holders or _wholes_holding(missed, candidates, kept):
            named, used = min(holders.items())
            problems.add(
                f"{source}: --exclude {item} names {named.name}, which is not analysed, but its scan is, in "
                f"{used.name}. To leave the scan out, give --exclude {shlex.quote(str(used))} in its place; to keep "
                "it, take the item out."
            )
    problems.raise_any()


def _wholes_holding(
    parts: Sequence[Candidate], candidates: Sequence[Candidate], kept: Sequence[Candidate]
) -> dict[Path, Path]:
    """For those of the `parts` that are inside a file that is `kept`, that file."""
    paths = {Path(one.path) for one in parts}
    kept_paths = {Path(one.path) for one in kept}
    labels = {one.entities["sub"] for one in parts} & {one.entities["sub"] for one in kept}
    wholes = find_concatenations(
        {Path(one.path): one.entities for one in candidates if one.entities["sub"] in labels}
    )
    return {part: whole for whole in kept_paths & wholes.keys() for part in wholes[whole] if part in paths}


def how_to_exclude(files: Sequence[Path], stems: Mapping[str, int]) -> str:
    """The option that leaves out these runs and no others. `stems` counts the study's names, without extensions."""
    words = (path.name if stems[without_extension(path.name)] == 1 else str(path) for path in files)
    return f"--exclude {shlex.join(words)}"


def how_to_exclude_unit(unit: Unit, stems: Mapping[str, int]) -> str:
    """A visit may have its name from a covariate's value, which --exclude does not know."""
    if not unit.session or all(entities_of(run.bold).get("ses") == unit.session for run in unit.runs):
        return f"--exclude sub-{unit.label}"
    return how_to_exclude([run.bold for run in unit.runs], stems)


def parse_filter(items: Sequence[str]) -> dict[str, set[str]]:
    """The values that each entity may have. An empty one stands for its absence."""
    allowed: dict[str, set[str]] = defaultdict(set)
    for item in items:
        if not (match := re.fullmatch(r"([a-z]+)[=-]([A-Za-z0-9+,]+)", item.strip())):
            raise InputError(
                f"--filter {item}: give ENTITY=VALUE, such as acq=mb; or rec=none for names without it."
            )
        if match[1] == "hemi":
            raise InputError(
                f"--filter {item}: a run's two hemispheres are read together. Leave it out; to analyse one, give "
                "a --mask of that hemisphere."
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


def differing_versions(
    candidates: Sequence[AnyCandidate],
    ignored: Collection[str] = (),
    scan_of: Callable[[AnyCandidate], Hashable] = acquisition_of,
) -> dict[str, tuple[str, str]]:
    """For each entity in which the files of one scan differ: two such files, and the options that choose."""
    scans = defaultdict(list)
    for one in candidates:
        scans[scan_of(one)].append(one)
    values: dict[str, set[str]] = defaultdict(set)
    examples: dict[str, str] = {}
    for versions in scans.values():
        for key in {key for one in versions for key in one.entities} - {*ACQUISITION, *ignored}:
            if len({_value(one, key) for one in versions}) > 1:
                values[key] |= {one.entities.get(key, _NONE) for one in versions}
                other = next(one for one in versions if _value(one, key) != _value(versions[0], key))
                examples.setdefault(key, f"{versions[0].path.name} and {other.path.name}")
    return {
        key: (examples[key], " or ".join(f"--filter {key}={value}" for value in sorted(own)))
        for key, own in sorted(values.items())
    }


def check_versions(
    candidates: Sequence[AnyCandidate],
    source: object,
    ignored: Collection[str] = (),
    scan_of: Callable[[AnyCandidate], Hashable] = acquisition_of,
) -> None:
    """Refuse files of one scan that differ in any entity but the `ignored` ones."""
    problems = Problems()
    for key, (example, options) in differing_versions(candidates, ignored, scan_of).items():
        otherwise = (
            ""
            if key in VERSIONS
            else " If they are different scans, number them in a study table's run column."
        )
        problems.add(
            f"{source}: has versions of one scan that differ in {key}-, such as {example}. Pooling them "
            f"would count it twice. Choose {options}.{otherwise}"
        )
    problems.raise_any()
