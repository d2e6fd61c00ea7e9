"""Detect files that are concatenations of other runs in the study, so that no run is analysed twice."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from hcica_nipype.design.units import Unit
from hcica_nipype.errors import Problems
from hcica_nipype.files import brief_list
from hcica_nipype.runs import Run
from hcica_nipype.spaces.kinds import survey_runs
from hcica_nipype.study.entities import ACQUISITION, comparable

_Name = frozenset[tuple[str, str]]
_USUALLY_JOINED = {"run", "dir"}


def find_concatenations(
    entities: Mapping[Path, Mapping[str, str]], *, are_expected: bool = False
) -> dict[Path, list[Path]]:
    """Return each file that is a concatenation of other runs, mapped to the list of those runs.

    `entities` holds the BIDS entities of every file. A file is a concatenation if other files have the same entities
    plus further ones (such as ``run-``), and their volumes add up to its length. Only such files' headers are read.

    Set `are_expected` for XCP-D's output. XCP-D also writes a concatenation of a single run, and its file names are
    trusted if the lengths cannot be read.
    """
    subjects: dict[str, dict[_Name, list[Path]]] = defaultdict(lambda: defaultdict(list))
    for path, file_entities in entities.items():
        subjects[file_entities["sub"]][frozenset(comparable(file_entities).items())].append(path)
    found: dict[Path, list[Path]] = {}
    for files in subjects.values():
        # One concatenation may look like a part of a larger one, so names with more entities are decided first.
        for name in sorted(files, key=len, reverse=True):
            others = [other for other in files if name < other and files[other][0] not in found]
            for keys, part_names in _possible_parts(name, others):
                parts = [files[other][0] for other in part_names]
                if _is_concatenation(files[name][0], parts, keys, are_expected and keys <= _USUALLY_JOINED):
                    found |= dict.fromkeys(files[name], parts)
                    break
    return found


def _possible_parts(whole: _Name, others: Sequence[_Name]) -> Iterator[tuple[set[str], list[_Name]]]:
    """Yield each set of runs that may have been concatenated into the file named `whole`, the largest set first.

    Each item is a pair: the entities (such as ``run``) that distinguish those runs, and the runs' names.
    """
    extra_keys = {other: {key for key, _ in other - whole} for other in others}
    choices = [set(ACQUISITION), _USUALLY_JOINED, *extra_keys.values()]
    groups = dict.fromkeys(
        tuple(other for other in others if extra_keys[other] <= keys & set(ACQUISITION)) for keys in choices
    )
    for group in sorted(filter(None, groups), key=len, reverse=True):
        yield {key for other in group for key in extra_keys[other]}, list(group)


def _is_concatenation(whole: Path, parts: Sequence[Path], keys: set[str], is_expected: bool) -> bool:
    """Return whether the file `whole` is the concatenation of the files `parts`, judging by their lengths.

    `keys` are the entities that distinguish the parts. `is_expected` says that the names are those of an XCP-D
    concatenation.
    """
    if len(parts) == 1 and not is_expected:
        return False
    faults = Problems()  # not raised here: `check_runs` reports the faults of the files that are analysed
    headers = survey_runs([Unit("", tuple(map(Run, [*parts, whole])))], faults).headers
    if whole not in headers:
        return is_expected
    readable = [headers[part].n_volumes for part in parts if part in headers]
    if len(readable) < len(parts):
        return sum(readable) < headers[whole].n_volumes
    # If both files are readable, the only possible fault is that they hold the same data.
    may_be_joined = len(parts) > 1 or "run" in keys or bool(faults.found)
    return may_be_joined and sum(readable) == headers[whole].n_volumes


def concatenation_notices(found: Mapping[Path, Sequence[Path]]) -> list[str]:
    """Return one notice that says which concatenated files are left out, or no notice if there are none."""
    if not found:
        return []
    whole = min(found)
    parts = brief_list(path.name for path in found[whole])
    more = f" ({len(found) - 1} more like this.)" if len(found) > 1 else ""
    return [f"{whole}: is left out, as it is the concatenation of {parts}.{more}"]
