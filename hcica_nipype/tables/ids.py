"""Match the subject and session ids that are written in a table with the labels in BIDS file names."""

import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from functools import lru_cache

from hcica_nipype.design.words import CATEGORY_WORDS, comma_list, fold, grouped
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
INDEX = "the index"
"""The name in messages of a DataFrame's index that has no name of its own."""
_PERSON_NAME = re.compile(
    r"(.*[\W_])?(sub(j|ject)?|participant|patient|person)[\W_]?(id|key|label|code|name|no|num|number)?"
)
_ID_NAME = re.compile(r"(.*[\W_])?(?i:[a-z]{0,2}id)|.*[a-z](ID|Id)")
IMAGE_SUFFIX = re.compile(
    r"\.(([dp]tseries\.)?nii|img|hdr|HEAD|BRIK|(func\.)?gii|npy|1D)(\.gz)?$", re.IGNORECASE
)


def bare_id(text: str, prefix: str = "sub") -> str:
    """Return an id without its prefix (``sub-01`` gives ``01``) or a spreadsheet's decimal (``7.0`` gives ``7``)."""
    text = re.sub(rf"^{prefix}[-_]", "", unicodedata.normalize("NFKC", text).strip(), flags=re.IGNORECASE)
    return re.sub(r"^([0-9]+)[.,]0$", r"\1", text)


def as_label(text: str) -> str:
    """Reduce text to the ASCII letters and digits that a BIDS label may contain."""
    return re.sub(r"[^A-Za-z0-9]", "", unicodedata.normalize("NFKD", text))


def loose(label: str) -> str:
    """Return a key for comparing labels that ignores case and, if the label is a number, leading zeros."""
    if label.isdigit():
        return label.lstrip("0") or "0"
    return label.casefold()


def id_words(text: str) -> list[str]:
    """Split an id or a path into its words and numbers, without case, punctuation, leading zeros or a first ``sub``.

    A number ends with a point, so that ``1_11`` and ``11_1`` still differ when the words are joined.
    """
    words = re.findall(r"[^\W\d_]+|\d+", fold(bare_id(text)))
    return [f"{loose(word)}." if word.isdigit() else word for word in words[words[:1] == ["sub"] :]]


@lru_cache(maxsize=4096)  # the cells of a wide table repeat
def id_key(text: str) -> str:
    """Return a key that is equal for all likely spellings of an id, such as ``P_001``, ``p1`` and ``sub-P01``."""
    return "".join(id_words(text))


def is_id_name(name: str) -> bool:
    """Return whether a column's name suggests people's ids, as ``PTID`` does and ``site_id`` does not.

    The ids themselves have no name, and an index may hold ids too.
    """
    is_other_id = _ID_NAME.fullmatch(name) and not CATEGORY_WORDS.search(fold(name))
    return bool(not name or name.startswith(INDEX) or _PERSON_NAME.fullmatch(fold(name)) or is_other_id)


def distinct_labels(names: Sequence[str], labels: Sequence[str]) -> list[str]:
    """Make labels unique even ignoring case, so that they give different file names on every file system.

    Each label was made from the name at the same position in `names`. Only labels that clash or are empty change, and
    a label that equals its name has priority. The others get an ``x`` between the words of their name (``1_11``
    becomes ``1x11``) and, if that is taken too, ``V2``, ``V3`` and so on. The result does not depend on the order of
    the names.
    """
    uses = Counter(map(fold, labels))
    taken = {fold(label) for label in labels if label and uses[fold(label)] == 1}
    clashing = [place for place, label in enumerate(labels) if fold(label) not in taken]
    chosen = list(labels)
    for place in sorted(clashing, key=lambda place: (names[place] != labels[place], names[place], place)):
        stem = label = "x".join(map(as_label, re.split(r"[\W_]+", names[place]))) or "x"
        copies = itertools.count(2)
        while fold(label) in taken:
            label = f"{stem}V{next(copies)}"
        taken.add(fold(label))
        chosen[place] = label
    return chosen


def named_subject(file_name: str) -> str | None:
    """Return the last ``sub-`` label in a path, from its file name or else its folders, or None if it has none."""
    found = re.findall(r"(?:^|[/\\_])sub-([A-Za-z0-9]+)(?=[/\\_.]|$)", file_name)
    return found[-1] if found else None


def match_ids(ids: Iterable[str], labels: Collection[str]) -> dict[str, str]:
    """Map each subject id in a table to the label of that subject's images. Ids without a match are left out.

    An exact match is preferred. Otherwise case and leading zeros are ignored, and an ambiguous match is refused.
    """
    written = dict.fromkeys(ids)
    unmatched_labels = grouped((label for label in labels if label not in written), loose)
    matched = {name: name for name in written if name in labels}
    # Spreadsheets drop leading zeros, so the id 1 is ambiguous if both sub-1 and sub-01 have images.
    may_have_lost_zeros = {name for name in written if name.isdigit() and not name.startswith("0")}
    inexact = [name for name in written if name and (name not in labels or name in may_have_lost_zeros)]
    for key, names in grouped((name for name in inexact if loose(name) in unmatched_labels), loose).items():
        candidates = unmatched_labels[key] + [name for name in names if name in labels]
        if len(names) > 1 or len(candidates) > 1:
            raise InputError(
                f"cannot tell which of ids {comma_list(names)} and {comma_list(candidates)} belong together"
            )
        matched[names[0]] = candidates[0]
    return matched
