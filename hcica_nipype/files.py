"""Opening an input file, with a plain message for each way in which it can be absent."""

import hashlib
import json
import os
import re
from collections.abc import Iterable, Iterator
from importlib.util import find_spec
from io import BufferedReader
from pathlib import Path
from typing import Any

from hcica_nipype.errors import InputError

_FETCH = "its content was never downloaded. Fetch it with"
_EXTENSION = re.compile(
    r"(\.([dp](tseries|scalar|label)\.nii|(func|shape|label|time)\.gii|nii|gii|img|hdr|npy|[tc]sv|1D|txt))(\.gz)?$",
    re.IGNORECASE,
)
_SIDES = {"L": "R", "l": "r", "lh": "rh", "LH": "RH", "left": "right", "Left": "Right", "LEFT": "RIGHT"}
_OTHER_SIDE = _SIDES | {right: left for left, right in _SIDES.items()}
_SIDE = "|".join(_OTHER_SIDE)
_JOINED_SIDE = re.compile(rf"(?:[0-9]|[Hh]emi)({_SIDE})(?![A-Za-z0-9])")
_FOLDER_SIDE = re.compile(rf"^(?:[Hh]emi[-_]?)?({_SIDE})$")


def absolute(path: str | os.PathLike[str]) -> Path:
    """Make a path absolute and keep its names, by which its companions are found, even if they are links."""
    parts = Path(path).absolute().parts
    # Only a ".." needs the links before it to be followed.
    end = max((place for place, part in enumerate(parts, 1) if part == ".."), default=1)
    return Path(*parts[:end]).resolve().joinpath(*parts[end:])


def is_there(path: str | os.PathLike[str]) -> bool:
    """Tell whether a file is there, if only as a link whose content was never downloaded."""
    return os.path.lexists(path) and not os.path.isdir(path)


def open_input(path: Path) -> BufferedReader:
    """Open a file for binary reading, refusing the placeholders that DataLad and Git LFS leave."""
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: is not a file. Give the path of the file itself.")
        file = path.open("rb")
        start = file.peek(64)
    except FileNotFoundError:
        if not path.is_symlink():
            raise InputError(f"{path}: no such file. Check the path.") from None
        if "annex/objects" in path.readlink().as_posix():
            raise InputError(f"{path}: is a link, and {_FETCH} `datalad get`.") from None
        raise InputError(
            f"{path}: is a link to {path.readlink()}, which does not exist. Download or restore that file."
        ) from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path and access.") from None
    if start.startswith(b"version https://git-lfs"):
        problem = f"is a Git LFS pointer: {_FETCH} `git lfs pull`."
    elif start.startswith(b"/annex/objects/") or start.lstrip(b"./").startswith(b"git/annex/objects/"):
        problem = f"is a git-annex pointer: {_FETCH} `datalad get`."
    elif not start:
        problem = "is empty. Copy or download it again."
    else:
        return file
    file.close()
    raise InputError(f"{path}: {problem}")


def read_json(path: Path) -> dict[str, Any]:
    """Read a sidecar."""
    with open_input(path) as file:
        try:
            content = json.loads(file.read())
        except ValueError as error:
            raise InputError(f"{path}: is not valid JSON ({error}). Fix it or copy it again.") from None
    if not isinstance(content, dict):
        raise InputError(f"{path}: is not a JSON object. Fix it or copy it again.")
    return content


def without_extension(name: str | os.PathLike[str]) -> str:
    """Of any file of series or maps: ``x`` for ``x.nii.gz`` and for ``x.dtseries.nii``."""
    return _EXTENSION.sub("", str(name))


def without_hash(column: str) -> str:
    """Remove the hash of its settings that XCP-D's multiverse layout adds to the name of each column."""
    return re.sub(r"_hash-[A-Za-z0-9+]+$", "", column)


def _possible_halves(path: Path) -> Iterator[tuple[Path, Path]]:
    """Left and right, by a side that is joined to a word of the name (``s1L``, ``hemiL``) or that names a folder."""
    parts = path.parts
    for place in reversed(range(len(parts))):
        part = parts[place]
        for found in (_JOINED_SIDE if place == len(parts) - 1 else _FOLDER_SIDE).finditer(part):
            swapped = part[: found.start(1)] + _OTHER_SIDE[found[1]] + part[found.end(1) :]
            other = Path(*parts[:place], swapped, *parts[place + 1 :])
            yield (path, other) if found[1] in _SIDES else (other, path)


def hemisphere_files(path: str | os.PathLike[str]) -> tuple[Path, Path] | None:
    """The names of the left and the right file, if this is a GIFTI file whose path tells its side.

    A side that is not a word of the file's name counts only if both files exist.
    """
    path = Path(path)
    if path.suffix.lower() != ".gii":
        return None
    words = re.split(r"([^A-Za-z0-9]+)", path.name)
    places = [place for place, word in enumerate(words) if word in _OTHER_SIDE]
    if not places:
        return next((files for files in _possible_halves(path) if all(map(os.path.lexists, files))), None)
    place = max(places, key=lambda place: (words[place - 2] == "hemi", place))
    other = path.with_name("".join([*words[:place], _OTHER_SIDE[words[place]], *words[place + 1 :]]))
    return (path, other) if words[place] in _SIDES else (other, path)


def pair_files(path: str | os.PathLike[str]) -> tuple[Path, Path] | None:
    """The names of the header and of the data, if this is a file of a NIfTI pair."""
    path = Path(path)
    if not (ending := re.search(r"\.(img|hdr)((?:\.gz)?)$", path.name, re.IGNORECASE)):
        return None
    kinds = ("HDR", "IMG") if ending[1].isupper() else ("hdr", "img")
    header, data = (path.with_name(f"{path.name[: ending.start()]}.{kind}{ending[2]}") for kind in kinds)
    return header, data


def partners_of(path: str | Path) -> list[Path]:
    """The other files that hold part of this one's image: a hemisphere, a header, or a header's data."""
    both = hemisphere_files(path) or pair_files(path) or ()
    return [one for one in both if one != Path(path) and os.path.isfile(one)]


def sidecars_beside(path: str | Path) -> list[Path]:
    """The JSON files that may describe a file of any type: ``x.csv.json``, then ``x.json``, for ``x.csv``."""
    path = Path(path)
    inflated = path.with_suffix("") if path.suffix.lower() == ".gz" else path
    candidates = [
        inflated.with_suffix(".json"),
        path.with_suffix(".json"),
        Path(f"{without_extension(path)}.json"),
    ]
    if not path.name.endswith((".nii", ".nii.gz", ".tsv")):
        candidates.insert(0, path.with_name(f"{path.name}.json"))
    return [one for one in dict.fromkeys(candidates) if one != path and is_there(one)]


def checksum(path: str | Path) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def brief_list(names: Iterable[object], most: int = 5) -> str:
    """The first few names and the count of the rest, for a message."""
    words = [str(name) for name in names]
    return ", ".join(words[:most]) + (f" and {len(words) - most} more" if len(words) > most else "")


def plural(noun: str) -> str:
    return "vertices" if noun == "vertex" else f"{noun}s"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun if count == 1 else plural(noun)}"


def package_file(package: str, pattern: str) -> Path | None:
    """A file that an installed package ships. The package is not imported, which can take seconds."""
    spec = find_spec(package)
    folders = (spec and spec.submodule_search_locations) or ()
    return next((path for folder in folders for path in Path(folder).rglob(pattern)), None)


def nilearn_file(pattern: str) -> Path:
    """A file that nilearn ships. Its folder differs between versions."""
    if path := package_file("nilearn", pattern):
        return path
    raise FileNotFoundError(f"nilearn's {pattern} is missing. Reinstall nilearn.")
