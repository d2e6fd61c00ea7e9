"""Files that join other runs of a study, and would count those twice."""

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
    """Each whole with its parts. Their names have its entities and more, and together they are as long as it is.

    Only the headers of files with such names are read. Wholes `are_expected` of XCP-D, which also makes one of a
    single run; its names decide where the lengths cannot be read.
    """
    subjects: dict[str, dict[_Name, list[Path]]] = defaultdict(lambda: defaultdict(list))
    for path, own in entities.items():
        subjects[own["sub"]][frozenset(comparable(own).items())].append(path)
    found: dict[Path, list[Path]] = {}
    for files in subjects.values():
        # A whole may seem a part of a larger one, so the longest names are settled first.
        for name in sorted(files, key=len, reverse=True):
            others = [other for other in files if name < other and files[other][0] not in found]
            for keys, part_names in _possible_parts(name, others):
                parts = [files[other][0] for other in part_names]
                if _joins(files[name][0], parts, keys, are_expected and keys <= _USUALLY_JOINED):
                    found |= dict.fromkeys(files[name], parts)
                    break
    return found


def _possible_parts(whole: _Name, others: Sequence[_Name]) -> Iterator[tuple[set[str], list[_Name]]]:
    """Each set of runs that may have been joined, the largest first, with the entities that tell them apart."""
    further = {other: {key for key, _ in other - whole} for other in others}
    choices = [set(ACQUISITION), _USUALLY_JOINED, *further.values()]
    groups = dict.fromkeys(
        tuple(other for other in others if further[other] <= keys & set(ACQUISITION)) for keys in choices
    )
    for group in sorted(filter(None, groups), key=len, reverse=True):
        yield {key for other in group for key in further[other]}, list(group)


def _joins(whole: Path, parts: Sequence[Path], keys: set[str], is_expected: bool) -> bool:
    if len(parts) == 1 and not is_expected:
        return False
    faults = Problems()  # the checks of the runs report those of the files that are analysed
    headers = survey_runs([Unit("", tuple(map(Run, [*parts, whole])))], faults).headers
    if whole not in headers:
        return is_expected
    readable = [headers[part].n_volumes for part in parts if part in headers]
    if len(readable) < len(parts):
        return sum(readable) < headers[whole].n_volumes
    # Two sound files have a fault only if they are the same image.
    may_be_joined = len(parts) > 1 or "run" in keys or bool(faults.found)
    return may_be_joined and sum(readable) == headers[whole].n_volumes


def concatenation_notices(found: Mapping[Path, Sequence[Path]]) -> list[str]:
    if not found:
        return []
    whole = min(found)
    parts = brief_list(path.name for path in found[whole])
    more = f" ({len(found) - 1} more like this.)" if len(found) > 1 else ""
    return [f"{whole}: is left out, as it is the concatenation of {parts}.{more}"]
