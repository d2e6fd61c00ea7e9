"""Opening an input file, with a plain message for each way in which it can be absent."""

import hashlib
import json
import os
from collections.abc import Iterable
from importlib.util import find_spec
from io import BufferedReader
from pathlib import Path
from typing import Any

from hcica_nipype.errors import InputError

_FETCH = "its content was never downloaded. Fetch it with"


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


def sidecars_beside(path: str | Path) -> list[Path]:
    """The JSON files that may describe a file of any type: ``x.csv.json``, then ``x.json``, for ``x.csv``."""
    path = Path(path)
    inflated = path.with_suffix("") if path.suffix.lower() == ".gz" else path
    candidates = [inflated.with_suffix(".json"), path.with_suffix(".json")]
    if not path.name.endswith((".nii", ".nii.gz", ".tsv")):
        candidates.insert(0, path.with_name(f"{path.name}.json"))
    return [one for one in dict.fromkeys(candidates) if one != path and os.path.isfile(one)]


def checksum(path: str | Path) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def brief_list(names: Iterable[object], most: int = 5) -> str:
    """The first few names and the count of the rest, for a message."""
    words = [str(name) for name in names]
    return ", ".join(words[:most]) + (f" and {len(words) - most} more" if len(words) > most else "")


def nilearn_file(pattern: str) -> Path:
    """A file that nilearn ships. Its folder differs between versions, and importing nilearn takes seconds."""
    spec = find_spec("nilearn")
    for folder in (spec and spec.submodule_search_locations) or ():
        for path in Path(folder).rglob(pattern):
            return path
    raise FileNotFoundError(f"nilearn's {pattern} is missing. Reinstall nilearn.")
