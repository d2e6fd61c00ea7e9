"""Putting results in the output folder: all of them or none, and never at the cost of the earlier ones.

New files are staged in ``.hcica/new``. A journal then lists the renames that take the earlier files out
to ``.hcica/old`` and bring the new ones in. For as long as the journal exists, they can be undone.
"""

import json
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any

from hcica_nipype.errors import InputError, RunError
from hcica_nipype.outputs.locks import hold_lock

GENERATOR = "hcica-nipype"
DESCRIPTION = "dataset_description.json"
PRIVATE = ".hcica"
NEW = f"{PRIVATE}/new"
OLD = f"{PRIVATE}/old"
JOURNAL = f"{PRIVATE}/journal.json"
# The hidden copy still tells our files from the user's after logs/ was deleted.
MANIFESTS = (f"{PRIVATE}/manifest.json", "logs/manifest.json")
CHUNK_BYTES = 2**20


def check_output_folder(output: Path) -> None:
    """Refuse a place that results cannot go to. Changes nothing."""
    output = Path(output).absolute()
    nearest = next(path for path in (output, *output.parents) if os.path.lexists(path))
    if not nearest.is_dir():
        raise InputError(f"Cannot put results in {output}: {nearest} is not a folder. Choose another place.")
    try:
        tempfile.TemporaryFile(dir=nearest).close()
        foreign = _foreign_content(output)
    except OSError as error:
        raise InputError(
            f"Cannot write in the output folder {output}: {error.strerror}. Choose another folder."
        ) from None
    if foreign:
        raise InputError(
            f"The output folder {output} already holds {foreign}. Choose a new folder, such as "
            f"{output.parent / 'hcica'}."
        )


@contextmanager
def lock_output_folder(output: Path) -> Iterator[None]:
    """Keep other runs from publishing in a folder, and undo what a killed one left half done. Re-entrant."""
    output = Path(output).resolve()
    check_output_folder(output)
    with hold_lock(output / PRIVATE / "lock", f"output folder {output}"):
        try:
            _undo(output)
        except OSError as error:
            raise RunError(
                f"Could not bring back the earlier results from {output / OLD}: {error.strerror}. "
                "Free some space or fix the permissions, then run the same command again."
            ) from None
        yield


def publish(sources: list[Path], output: Path) -> bool:
    """Make the files under `sources` the results in `output`, and say whether anything had to change.

    Files that an earlier call wrote are replaced or removed. Other files stay; one that has the name of a
    result is renamed to NAME.bak.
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
                f"Could not write the results to {output}: {error.strerror}. Any earlier results are kept. "
                "Free some space or choose another folder, then run the same command again."
            ) from None
    return True


def _read_json(path: Path) -> Any:
    try:
        return json.loads(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError, ValueError):
        return None


def _published(output: Path) -> set[str]:
    """The names of the files that the last complete run wrote."""
    for name in MANIFESTS:
        manifest = _read_json(output / name)
        if isinstance(manifest, dict) and manifest.get("generator") == GENERATOR:
            names = [Path(name) for name in manifest.get("bytes", ())]
            inside = {str(name) for name in names if not name.is_absolute() and ".." not in name.parts}
            return inside | set(MANIFESTS)
    return set()


def _foreign_content(output: Path) -> str | None:
    if _published(output) or (output / JOURNAL).exists():
        return None
    if os.path.lexists(output / DESCRIPTION):
        try:
            maker = str(_read_json(output / DESCRIPTION)["GeneratedBy"][0]["Name"])
        except (LookupError, TypeError):
            return "another dataset"
        return "results without their manifest" if "hcica" in maker.lower() else f"a dataset made by {maker}"
    subject = next((path for path in output.glob("sub-*") if path.is_dir()), None)
    return f"another program's data ({subject.name})" if subject else None


def _gather(sources: Iterable[Path]) -> dict[str, Path]:
    files: dict[str, Path] = {}
    for source in map(Path, sources):
        if not source.is_dir():
            raise RunError(f"The results in {source} are gone. Run the same command again.")
        for path in source.rglob("*"):
            if not path.is_dir() and files.setdefault(str(path.relative_to(source)), path) != path:
                raise ValueError(f"Two sources hold {path.relative_to(source)}")
    return files


def _same(source: Path | bytes, target: Path) -> bool:
    if not target.is_file():
        return False
    if isinstance(source, bytes):
        return target.read_bytes() == source
    ours = source.stat()
    theirs = target.stat()
    if ours.st_size != theirs.st_size:
        return False
    if ours.st_size > CHUNK_BYTES and ours.st_mtime_ns == theirs.st_mtime_ns:
        return True
    with source.open("rb") as first, target.open("rb") as second:
        return all(chunk == second.read(CHUNK_BYTES) for chunk in iter(lambda: first.read(CHUNK_BYTES), b""))


def _write(source: Path | bytes, target: Path, *, sync: bool) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(source, bytes):
        target.write_bytes(source)
    else:
        shutil.copyfile(source, target)
        status = source.stat()
        with suppress(PermissionError):  # Some shared drives refuse; `_same` then reads the file.
            os.utime(target, ns=(status.st_atime_ns, status.st_mtime_ns))
    if sync:
        with target.open("r+b") as stream:
            os.fsync(stream.fileno())


def _spare_name(output: Path, name: str) -> str:
    candidates = (f"{name}.bak{number or ''}" for number in count())
    return next(spare for spare in candidates if not os.path.lexists(output / spare))


def _replace(output: Path, wanted: dict[str, Path | bytes], changed: set[str]) -> None:
    ours = _published(output)
    leaving = [name for name in changed | (ours - wanted.keys()) if os.path.lexists(output / name)]
    moves = []
    for name in sorted(leaving, key=lambda name: (name != DESCRIPTION, name)):
        is_ours = name in ours and not (output / name).is_dir()
        moves.append((name, f"{OLD}/{name}" if is_ours else _spare_name(output, name)))
    moves += [
        (f"{NEW}/{name}", name) for name in sorted(changed, key=lambda name: (name == DESCRIPTION, name))
    ]
    try:
        for name in changed:
            # Earlier results go only once the new ones would survive a power cut.
            _write(wanted[name], output / NEW / name, sync=bool(ours))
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
    """Take back the renames of a journal, if there is one, and clear the staging folders."""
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
    """Remove the folders that were left empty when these files went."""
    for folder in sorted({parent for name in names for parent in Path(name).parents[:-1]}, reverse=True):
        with suppress(OSError):
            (output / folder).rmdir()
