"""Which subject or session an id in a table stands for."""

import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Sequence

from hcica_nipype.design.words import fold, listing
from hcica_nipype.errors import InputError

ID_COLUMNS = (
    "participant_id",
    "participant",
    "subject_id",
    "subject",
    "subj_id",
    "subj",
    "sub_id",
    "sub",
    "id",
)
SESSION_COLUMNS = ("session_id", "session", "ses", "sescode")
IMAGE_SUFFIX = re.compile(r"\.(([dp]tseries\.)?nii|img|hdr|(func\.)?gii|npy|1D)(\.gz)?$", re.IGNORECASE)


def bare_id(text: str, prefix: str = "sub") -> str:
    """``sub-01`` becomes ``01``, and a spreadsheet's ``7.0`` becomes ``7``."""
    text = re.sub(rf"^{prefix}[-_]", "", unicodedata.normalize("NFKC", text).strip(), flags=re.IGNORECASE)
    return re.sub(r"^([0-9]+)[.,]0$", r"\1", text)


def as_label(text: str) -> str:
    """Only letters and digits may stand in a BIDS name."""
    return re.sub(r"[^A-Za-z0-9]", "", unicodedata.normalize("NFKD", text))


def loose(label: str) -> str:
    """Equal for labels that differ only in case or, being numbers, in leading zeros."""
    return label.lstrip("0") or "0" if label.isdigit() else label.casefold()


def distinct_labels(names: Sequence[str], labels: Sequence[str]) -> list[str]:
    """The `labels` that were made from `names`, with those changed that would name one file on some system.

    Of labels that clash, one that is its name stays. The others get an x between their name's words (``1_11``
    becomes ``1x11``) and, if that is taken too, V2 or the next number. The names' order plays no part.
    """
    uses = Counter(map(fold, labels))
    chosen = {place: label for place, label in enumerate(labels) if label and uses[fold(label)] == 1}
    taken = set(map(fold, chosen.values()))
    clashing = set(range(len(labels))) - chosen.keys()
    for place in sorted(clashing, key=lambda place: (names[place] != labels[place], names[place], place)):
        stem = label = "x".join(map(as_label, re.split(r"[\W_]+", names[place]))) or "x"
        copies = itertools.count(2)
        while fold(label) in taken:
            label = f"{stem}V{next(copies)}"
        taken.add(fold(label))
        chosen[place] = label
    return [chosen[place] for place in range(len(labels))]


def named_subject(file_name: str) -> str | None:
    """The ``sub-`` label in a file's name, else the last one in its folders."""
    found = re.findall(r"(?:^|[/\\_])sub-([A-Za-z0-9]+)(?=[/\\_.]|$)", file_name)
    return found[-1] if found else None


def match_ids(ids: Iterable[str], labels: Collection[str]) -> dict[str, str]:
    """Each id's label, where it has one: the same text, or the only one that `loose` makes equal."""
    written = dict.fromkeys(ids)
    unclaimed: dict[str, list[str]] = {}
    for label in labels:
        if label not in written:
            unclaimed.setdefault(loose(label), []).append(label)
    matched = {name: name for name in written if name in labels}
    claims: dict[str, list[str]] = {}
    for name in written:
        # A spreadsheet that dropped zeros makes the row of 01 look like that of 1, so 1 has a claim on both.
        dropped = name.isdigit() and not name.startswith("0")
        if name and (name not in labels or dropped) and loose(name) in unclaimed:
            claims.setdefault(loose(name), []).append(name)
    for key, names in claims.items():
        candidates = unclaimed[key] + [name for name in names if name in labels]
        if len(names) > 1 or len(candidates) > 1:
            raise InputError(
                f"cannot tell which of ids {listing(names)} and {listing(candidates)} belong together"
            )
        matched[names[0]] = candidates[0]
    return matched


def select_labels(wanted: Iterable[str], labels: Collection[str], prefix: str, option: str) -> set[str]:
    """The labels that a command-line option asks for."""
    chosen = set()
    unknown = []
    for word in wanted:
        name = bare_id(word, prefix)
        found = [name] if name in labels else [label for label in labels if loose(label) == loose(name)]
        if len(found) == 1:
            chosen.add(found[0])
        else:
            unknown.append(word)
    if unknown:
        choices = listing(sorted(labels), 30) or "(none)"
        raise InputError(f"{option} {listing(unknown)} is not in the table. Choose from: {choices}.")
    return chosen
