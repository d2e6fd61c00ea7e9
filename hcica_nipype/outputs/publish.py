"""Copy results into the output folder so that either all of them arrive, or the earlier results stay as they were.

New files are first written to ``.hcica/new``. A journal then lists the renames that move the earlier files out to
``.hcica/old`` and bring the new ones in. For as long as the journal exists, these renames can be undone.
"""

import json
import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any

from hcica_nipype.errors import InputError, RunError
from hcica_nipype.outputs.derivatives import DESCRIPTION, REDUCED_DATASET, reduced_files_in
from hcica_nipype.outputs.locks import cause_and_remedy, check_writable, hold_lock

GENERATOR = "hcica-nipype"
PRIVATE = ".hcica"
NEW = f"{PRIVATE}/new"
OLD = f"{PRIVATE}/old"
JOURNAL = f"{PRIVATE}/journal.json"
# The hidden copy still tells our files from the user's after logs/ was deleted.
MANIFESTS = (f"{PRIVATE}/manifest.json", "logs/manifest.json")
_FOLDERS = (PRIVATE, "group", "logs")  # every analysis writes in these
CHUNK_BYTES = 2**20
_WORTH_A_LINK = 2**18  # bytes; smaller files, such as the tables that people edit, are copied


def check_output_folder(output: Path) -> None:
    """Raise an `InputError` if the output folder is not writable, or holds another dataset. Nothing is changed."""
    output = Path(output).absolute()
    check_writable(output, f"output folder {output}")
    try:
        foreign = _foreign_content(output)
        # The folders of earlier results may be another user's, or may have been made read-only.
        inside = {*_FOLDERS, *(str(parent) for name in _published(output) for parent in Path(name).parents)}
    except OSError as error:
        raise InputError(f"Cannot read the output folder {output}: {cause_and_remedy(error)}.") from None
    if foreign:
        raise InputError(
            f"The output folder {output} already holds {foreign}. Choose a new folder, such as "
            f"{output.parent / 'hcica'}."
        )
    for name in sorted(inside):
        check_writable(output / name, f"output folder {output / name}")


def check_reduced_folder(output: Path) -> None:
    """Raise an `InputError` if the participant level cannot write in a folder, or if it holds another dataset."""
    check_writable(output, f"output folder {output}")
    foreign = "a group's results" if _published(output) else _foreign_content(output)
    if foreign and not _holds_reduced(output):
        raise InputError(
            f"The output folder {output} already holds {foreign}. Choose a new folder, such as "
            f"{output.parent / 'reduced'}."
        )


def _holds_reduced(output: Path) -> bool:
    """Tell whether a folder is the participant level's. It is described before its first subject is written."""
    has_subjects = bool(reduced_files_in(output))
    description = _read_json(output / DESCRIPTION)
    return has_subjects or (isinstance(description, dict) and description.get("Name") == REDUCED_DATASET)


@contextmanager
def lock_output_folder(output: Path) -> Iterator[None]:
    """Lock the output folder against other runs, and undo any copying that a killed run left half done.

    The same process may take the lock again.
    """
    output = Path(output).resolve()
    check_output_folder(output)
    with hold_lock(output / PRIVATE / "lock", f"output folder {output}"):
        try:
            _undo(output)
        except OSError as error:
            raise RunError(
                f"Could not bring back the earlier results from {output / OLD}: {cause_and_remedy(error)}, "
                "then run the same command again."
            ) from None
        yield


def publish(sources: list[Path], output: Path) -> bool:
    """Copy the files under the `sources` folders into `output`, and return whether anything had to change.

    Files that an earlier call wrote are replaced or removed. Other files stay, but one that has the name of a result is
    renamed to NAME.bak.
    """
    output = Path(output).resolve()
    with lock_output_folder(output):
        try:
            files = _gather(sources)
            sizes = {name: path.stat().st_size for name, path in sorted(files.items())}
            manifest = json.dumps({"generator": GENERATOR, "bytes": sizes}, indent=1).encode() + b"\n"
            wanted: dict[str, Path | bytes] = {**files, **dict.fromkeys(MANIFESTS, manifest)}
            changed = {name for name, source in wanted.items() if not _same(source, output / name)}
            if not changed:
                return False
            _replace(output, wanted, changed | ({DESCRIPTION} & wanted.keys()))
        except OSError as error:
            raise RunError(
                f"Could not write the results to {output}: {cause_and_remedy(error)}, then run the same command "
                "again. Any earlier results are kept."
            ) from None
    return True


def _read_json(path: Path) -> Any:
    """Return the content of a JSON file, or None if the file is missing or damaged."""
    try:
        return json.loads(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError, ValueError):
        return None


def _published(output: Path) -> set[str]:
    """Return the relative paths of the files that the last complete run wrote, from the output folder's manifest."""
    for name in MANIFESTS:
        manifest = _read_json(output / name)
        if isinstance(manifest, dict) and manifest.get("generator") == GENERATOR:
            names = [Path(name) for name in manifest.get("bytes", ())]
            inside = {str(name) for name in names if not name.is_absolute() and ".." not in name.parts}
            return inside | set(MANIFESTS)
    return set()


def _foreign_content(output: Path) -> str | None:
    """Describe any other dataset that the output folder holds, for an error message. Return None if there is none."""
    if _published(output) or (output / JOURNAL).exists():
        return None
    if _holds_reduced(output):
        return "reduced subjects, which the group level takes as its INPUT"
    if os.path.lexists(output / DESCRIPTION):
        try:
            maker = str(_read_json(output / DESCRIPTION)["GeneratedBy"][0]["Name"])
        except (LookupError, TypeError):
            return "another dataset"
        return "results without their manifest" if "hcica" in maker.lower() else f"a dataset made by {maker}"
    subject = next((path for path in output.glob("sub-*") if path.is_dir()), None)
    return f"another program's data ({subject.name})" if subject else None


def _gather(sources: Iterable[Path]) -> dict[str, Path]:
    """Return every file under the `sources` folders, keyed by its path relative to its folder."""
    files: dict[str, Path] = {}
    for source in map(Path, sources):
        if not source.is_dir():
            raise RunError(f"The results in {source} are gone. Run the same command again.")
        for path in source.rglob("*"):
            if not path.is_dir() and files.setdefault(str(path.relative_to(source)), path) != path:
                raise ValueError(f"Two sources hold {path.relative_to(source)}")
    return files


def _same(source: Path | bytes, target: Path) -> bool:
    """Return whether `target` already has the content of `source`."""
    if not target.is_file():
        return False
    if isinstance(source, bytes):
        return target.read_bytes() == source
    if source.samefile(target):
        return True
    if source.stat().st_size != target.stat().st_size:
        return False
    with source.open("rb") as first, target.open("rb") as second:
        return all(chunk == second.read(CHUNK_BYTES) for chunk in iter(lambda: first.read(CHUNK_BYTES), b""))


def _linked(source: Path, target: Path) -> bool:
    """Let the work folder and the output folder share a file's bytes, and return whether the file system could."""
    with suppress(OSError):
        if source.stat().st_nlink == 1:  # or else an edit in one output folder would change another
            os.link(source, target)
            return True
    return False


def _write(source: Path | bytes, target: Path, *, sync: bool) -> None:
    """Write bytes, or link or copy a file, to `target`. With `sync`, wait until the data have reached the disk."""
    target.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(source, bytes):
        target.write_bytes(source)
    elif not (source.stat().st_size > _WORTH_A_LINK and _linked(source, target)):
        shutil.copyfile(source, target)
    if sync:
        with target.open("r+b") as stream:
            os.fsync(stream.fileno())


def _spare_name(output: Path, name: str) -> str:
    """Return the first of NAME.bak, NAME.bak1, NAME.bak2, ... that does not exist in the output folder."""
    candidates = (f"{name}.bak{number or ''}" for number in count())
    return next(spare for spare in candidates if not os.path.lexists(output / spare))


def _replace(output: Path, wanted: dict[str, Path | bytes], changed: set[str]) -> None:
    """Bring the `changed` files into the output folder, and remove earlier results that are no longer `wanted`.

    The renames are written to a journal first, so that they can be undone after a failure. dataset_description.json
    leaves first and arrives last, so a half-changed folder does not look like a complete dataset.
    """
    published = _published(output)
    leaving = [name for name in changed | (published - wanted.keys()) if os.path.lexists(output / name)]
    moves = []
    for name in sorted(leaving, key=lambda name: (name != DESCRIPTION, name)):
        was_published = name in published and not (output / name).is_dir()
        moves.append((name, f"{OLD}/{name}" if was_published else _spare_name(output, name)))
    moves += [
        (f"{NEW}/{name}", name) for name in sorted(changed, key=lambda name: (name == DESCRIPTION, name))
    ]
    try:
        for name in changed:
            # Earlier results go only once the new ones would survive a power cut.
            _write(wanted[name], output / NEW / name, sync=bool(published))
        _write(json.dumps(moves).encode(), output / JOURNAL, sync=True)
        for origin, destination in moves:
            _move(output / origin, output / destination)
        (output / JOURNAL).unlink()
    finally:
        _undo(output)
    _prune(output, leaving)


def _move(origin: Path, destination: Path) -> None:
    destination.parent.mkdir(parents=True, exist_ok=True)
    os.rename(origin, destination)


def _undo(output: Path) -> None:
    """Reverse the renames that an interrupted run's journal lists, if there is one, and delete the staging folders."""
    moves = _read_json(output / JOURNAL) or []  # A journal that was cut short precedes every rename.
    for origin, destination in reversed(moves):
        if os.path.lexists(output / destination) and not os.path.lexists(output / origin):
            _move(output / destination, output / origin)
    _prune(output, [destination for _, destination in moves])
    (output / JOURNAL).unlink(missing_ok=True)
    for folder in (NEW, OLD):
        if (output / folder).exists():
            shutil.rmtree(output / folder)


def _prune(output: Path, names: Iterable[str]) -> None:
    """Remove the folders that became empty when the files with these `names` were moved away."""
    for folder in sorted({parent for name in names for parent in Path(name).parents[:-1]}, reverse=True):
        with suppress(OSError):
            (output / folder).rmdir()
