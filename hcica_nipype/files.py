"""Helpers that open input files, find the files that belong together, and list things in messages."""

import hashlib
import json
import os
import re
from collections.abc import Iterable, Iterator
from importlib.util import find_spec
from io import BufferedReader
from pathlib import Path
from typing import Any, BinaryIO

from hcica_nipype.errors import InputError

_PIECE = 2**18  # bytes
_NOT_DOWNLOADED = "its content was never downloaded. Fetch it with"
_EXTENSION = re.compile(
    r"(\.([dp](tseries|scalar|label)\.nii|(func|shape|label|time)\.gii|nii|gii|img|hdr|HEAD|BRIK|npy|[tc]sv|1D|txt))(\.gz)?$",
    re.IGNORECASE,
)
# The words for the left hemisphere in file names, each with its word for the right.
_LEFT_TO_RIGHT = {
    "L": "R",
    "l": "r",
    "lh": "rh",
    "LH": "RH",
    "left": "right",
    "Left": "Right",
    "LEFT": "RIGHT",
}
_OTHER_SIDE = _LEFT_TO_RIGHT | {right: left for left, right in _LEFT_TO_RIGHT.items()}
_SIDE = "|".join(_OTHER_SIDE)
_JOINED_SIDE = re.compile(rf"(?:[0-9]|[Hh]emi)({_SIDE})(?![A-Za-z0-9])")
_FOLDER_SIDE = re.compile(rf"^(?:[Hh]emi[-_]?)?({_SIDE})$")


def absolute(path: str | os.PathLike[str]) -> Path:
    """Make a path absolute without following its symbolic links.

    A run's other files are found by its name. In a DataLad dataset, following the link would lose that name.
    """
    parts = Path(path).absolute().parts
    # ".." means the parent of a link's target, so the path is resolved up to its last "..".
    end = max((place for place, part in enumerate(parts, 1) if part == ".."), default=1)
    return Path(*parts[:end]).resolve().joinpath(*parts[end:])


def is_there(path: str | os.PathLike[str]) -> bool:
    """Tell whether a file exists. A link whose content was never downloaded counts as existing."""
    return os.path.lexists(path) and not os.path.isdir(path)


def open_input(path: Path) -> BufferedReader:
    """Open a file for binary reading.

    Raises `InputError` if the file is missing, unreadable or empty, or is a placeholder of DataLad or Git LFS.
    """
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: is not a file. Give the path of the file itself.")
        file = path.open("rb")
        start = file.peek(64)
    except FileNotFoundError:
        if not path.is_symlink():
            raise InputError(f"{path}: no such file. Check the path.") from None
        if "annex/objects" in path.readlink().as_posix():
            raise InputError(f"{path}: is a link, and {_NOT_DOWNLOADED} `datalad get`.") from None
        raise InputError(
            f"{path}: is a link to {path.readlink()}, which does not exist. Download or restore that file."
        ) from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path and access.") from None
    if start.startswith(b"version https://git-lfs"):
        problem = f"is a Git LFS pointer: {_NOT_DOWNLOADED} `git lfs pull`."
    elif start.startswith(b"/annex/objects/") or start.lstrip(b"./").startswith(b"git/annex/objects/"):
        problem = f"is a git-annex pointer: {_NOT_DOWNLOADED} `datalad get`."
    elif not start:
        problem = "is empty. Copy or download it again."
    else:
        return file
    file.close()
    raise InputError(f"{path}: {problem}")


def read_json(path: Path) -> dict[str, Any]:
    """Read a JSON file that holds one object, such as a BIDS sidecar."""
    with open_input(path) as file:
        try:
            content = json.loads(file.read())
        except ValueError as error:
            raise InputError(f"{path}: is not valid JSON ({error}). Fix it or copy it again.") from None
    if not isinstance(content, dict):
        raise InputError(f"{path}: is not a JSON object. Fix it or copy it again.")
    return content


def without_extension(name: str | os.PathLike[str]) -> str:
    """Remove the extension of a data file. Both ``x.nii.gz`` and ``x.dtseries.nii`` give ``x``."""
    return _EXTENSION.sub("", str(name))


def without_hash(column: str) -> str:
    """Remove the ``_hash-...`` ending that XCP-D's multiverse layout adds to a column's name."""
    return re.sub(r"_hash-[A-Za-z0-9+]+$", "", column)


def _candidate_hemispheres(path: Path) -> Iterator[tuple[Path, Path]]:
    """Yield possible (left, right) paths for a file whose side is not a separate word of its name.

    The side may end a word of the name, as in ``s1L`` or ``hemiL``, or it may be the name of a folder.
    """
    parts = path.parts
    for place in reversed(range(len(parts))):
        part = parts[place]
        pattern = _JOINED_SIDE if place == len(parts) - 1 else _FOLDER_SIDE
        for match in pattern.finditer(part):
            swapped = part[: match.start(1)] + _OTHER_SIDE[match[1]] + part[match.end(1) :]
            other = Path(*parts[:place], swapped, *parts[place + 1 :])
            yield _left_first(path, other, side=match[1])


def _left_first(path: Path, other: Path, side: str) -> tuple[Path, Path]:
    """Order two hemispheres' files as (left, right), given the word for the `side` that `path` holds."""
    if side in _LEFT_TO_RIGHT:
        return path, other
    return other, path


def hemisphere_files(path: str | os.PathLike[str]) -> tuple[Path, Path] | None:
    """Return the paths of the left and the right hemisphere, given one of them.

    Returns None unless this is a GIFTI file whose path tells its side. A side that is not a separate word of the
    file's name could be there by chance, so it counts only if both files exist.
    """
    path = Path(path)
    if path.suffix.lower() != ".gii":
        return None
    words = re.split(r"([^A-Za-z0-9]+)", path.name)  # words and separators alternate
    places = [place for place, word in enumerate(words) if word in _OTHER_SIDE]
    if not places:
        for files in _candidate_hemispheres(path):
            if all(map(os.path.lexists, files)):
                return files
        return None
    # Of several words that could be the side, the one after "hemi" is taken, or else the last.
    place = max(places, key=lambda place: (words[place - 2] == "hemi", place))
    other = path.with_name("".join([*words[:place], _OTHER_SIDE[words[place]], *words[place + 1 :]]))
    return _left_first(path, other, side=words[place])


def pair_files(path: str | os.PathLike[str]) -> tuple[Path, Path] | None:
    """Return the paths of the ``.hdr`` and the ``.img`` file of a NIfTI pair, or None for any other file.

    AFNI's ``.HEAD`` and ``.BRIK`` are such a pair too. Its ``.BRIK`` alone may be gzipped.
    """
    path = Path(path)
    if ending := re.search(r"\.(HEAD|BRIK(\.gz)?)$", path.name):
        head, *bricks = (
            path.with_name(path.name[: ending.start()] + end) for end in (".HEAD", ".BRIK", ".BRIK.gz")
        )
        return head, path if path in bricks else next(filter(os.path.lexists, bricks), bricks[0])
    if not (ending := re.search(r"\.(img|hdr)((?:\.gz)?)$", path.name, re.IGNORECASE)):
        return None
    kinds = ("HDR", "IMG") if ending[1].isupper() else ("hdr", "img")
    header, data = (path.with_name(f"{path.name[: ending.start()]}.{kind}{ending[2]}") for kind in kinds)
    return header, data


def partners_of(path: str | Path) -> list[Path]:
    """Return the existing files that hold the rest of an image: its other hemisphere, or its .hdr or .img file."""
    both = hemisphere_files(path) or pair_files(path) or ()
    return [candidate for candidate in both if candidate != Path(path) and os.path.isfile(candidate)]


def sidecars_beside(path: str | Path) -> list[Path]:
    """Return the existing JSON files that are named after a file. For ``x.csv``: ``x.csv.json``, then ``x.json``."""
    path = Path(path)
    without_gz = path.with_suffix("") if path.suffix.lower() == ".gz" else path
    candidates = [
        without_gz.with_suffix(".json"),
        path.with_suffix(".json"),
        Path(f"{without_extension(path)}.json"),
    ]
    # BIDS files have only the sidecar that replaces their extension.
    if not path.name.endswith((".nii", ".nii.gz", ".tsv")):
        candidates.insert(0, path.with_name(f"{path.name}.json"))
    return [candidate for candidate in dict.fromkeys(candidates) if candidate != path and is_there(candidate)]


def checksum(path: str | Path) -> str:
    """Return the SHA-256 digest of a file's content, in hexadecimal."""
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def crc_of(file: BinaryIO, n_bytes: int, before: int = 0) -> int:
    """Return the CRC-32 of a file's next `n_bytes`, going on from that of the bytes `before`."""
    from isal.isal_zlib import crc32

    for first in range(0, n_bytes, _PIECE):
        before = crc32(file.read(min(_PIECE, n_bytes - first)), before)
    return before


def brief_list(names: Iterable[object], most: int = 5) -> str:
    """List at most `most` names for a message, and count the rest, as in "a, b and 3 more"."""
    words = [str(name) for name in names]
    text = ", ".join(words[:most])
    if len(words) > most:
        text += f" and {len(words) - most} more"
    return text


def plural(noun: str) -> str:
    """Return the plural of a noun that our messages use."""
    return {"vertex": "vertices", "atlas": "atlases"}.get(noun, f"{noun}s")


def counted(count: int, noun: str) -> str:
    """Return a number with its noun, as in "1 run" or "1,200 voxels"."""
    return f"{count:,} {noun if count == 1 else plural(noun)}"


def package_file(package: str, pattern: str) -> Path | None:
    """Find a file inside an installed package by a glob `pattern`, or return None if there is none.

    The package is not imported, because that can take seconds.
    """
    spec = find_spec(package)
    folders = (spec and spec.submodule_search_locations) or ()
    return next((path for folder in folders for path in Path(folder).rglob(pattern)), None)


def nilearn_file(pattern: str) -> Path:
    """Find a data file that comes with nilearn. It is searched for, because its folder differs between versions."""
    if path := package_file("nilearn", pattern):
        return path
    raise FileNotFoundError(f"nilearn's {pattern} is missing. Reinstall nilearn.")
