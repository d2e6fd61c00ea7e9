"""Write and read uncompressed .npz files that have a JSON header, and whose large arrays can be memory-mapped."""

import json
import os
import struct
import zipfile
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, Literal

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from hcica_nipype.errors import InputError
from hcica_nipype.model.layout.chunks import in_long_reads

_LOCAL_HEADER = 30
_ZIP64_FIELD = 20
_ALIGN = 64


@dataclass(frozen=True)
class Streamed:
    """This class describes an array that is written in pieces along its first axis, to limit memory use."""

    shape: tuple[int, ...]
    dtype: np.dtype
    pieces: Iterable[NDArray]


def plain(value: Any) -> Any:
    """Convert a value to the plain types of JSON: NumPy's numbers to Python's, and paths to text."""

    def convert(other: Any) -> Any:
        return other.item() if hasattr(other, "item") else str(other)

    return json.loads(json.dumps(value, default=convert))


def _write_members(file: BinaryIO, members: Mapping[str, NDArray | Streamed]) -> None:
    """Write each array as a .npy member of an uncompressed zip file, with its data aligned to 64 bytes."""
    with zipfile.ZipFile(file, "w") as archive:
        for name, array in members.items():
            entry = zipfile.ZipInfo(f"{name}.npy")
            # A padding field puts the data on a boundary at which vector loads are quick.
            gap = -(file.tell() + _LOCAL_HEADER + len(entry.filename) + _ZIP64_FIELD + 4) % _ALIGN
            entry.extra = struct.pack("<HH", 0xD935, gap) + bytes(gap)
            with archive.open(entry, "w", force_zip64=True) as member:
                shape = tuple(map(int, array.shape))
                description = {
                    "descr": npy.dtype_to_descr(array.dtype),
                    "fortran_order": False,
                    "shape": shape,
                }
                npy.write_array_header_1_0(member, description)
                for piece in array.pieces if isinstance(array, Streamed) else [array]:
                    member.write(np.ascontiguousarray(piece, array.dtype).reshape(-1).view(np.uint8).data)
                    del piece


def write_archive(
    path: str | Path,
    kind: str,
    header: Mapping[str, Any],
    arrays: Mapping[str, NDArray | Streamed],
    preface: Callable[[BinaryIO], None] | None = None,
) -> None:
    """Write a JSON `header` and named `arrays` to an .npz file. `kind` says what the file holds, for `read_archive`.

    The file is written under a temporary name and then renamed, so it is never left half written. Equal content gives
    equal bytes. If `preface` is given, it is called to write raw data at the start of the file, and the archive follows
    them. NumPy cannot open such a file.
    """
    text = json.dumps({"kind": kind, **plain(header)}).encode()
    members: dict[str, NDArray | Streamed] = {"header": np.frombuffer(text, np.uint8), **arrays}
    partial = Path(f"{path}.partial")
    try:
        with partial.open("wb") as file:
            if preface:
                preface(file)
                file.seek(0, os.SEEK_END)
            _write_members(file, members)
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def read_archive(
    path: str | Path, kind: str, *, mapped: Collection[str] = ()
) -> tuple[dict[str, Any], dict[str, NDArray]]:
    """Read a file that `write_archive` wrote, and return its header and its arrays by name.

    The arrays named in `mapped` are memory-mapped instead of loaded. Raise an `InputError` if the file is damaged,
    holds pickled objects, or is not of this `kind`.
    """
    arrays: dict[str, NDArray] = {}
    try:
        with open(path, "rb") as file, zipfile.ZipFile(file) as archive:
            for entry in archive.infolist():
                name = entry.filename.removesuffix(".npy")
                if name in mapped and entry.compress_type == zipfile.ZIP_STORED:
                    file.seek(entry.header_offset + _LOCAL_HEADER - 4)
                    file.seek(sum(struct.unpack("<HH", file.read(4))), os.SEEK_CUR)
                    npy.read_magic(file)
                    shape, fortran, dtype = npy.read_array_header_1_0(file)
                    if dtype.hasobject:
                        raise ValueError("it holds pickled objects")
                    order: Literal["F", "C"] = "F" if fortran else "C"
                    arrays[name] = in_long_reads(np.memmap(path, dtype, "r", file.tell(), shape, order))
                else:
                    with archive.open(entry) as member:
                        arrays[name] = npy.read_array(member, allow_pickle=False)
        header = json.loads(arrays.pop("header").tobytes())
        found = header["kind"]
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise InputError(f"{path}: {error.strerror}. Give the path of a stored {kind}.") from None
    except (zipfile.BadZipFile, ValueError, KeyError, TypeError, EOFError) as error:
        raise InputError(
            f"{path}: is not a stored {kind}, or is damaged ({error}). Copy or make it again."
        ) from None
    if found != kind:
        raise InputError(f"{path}: holds a {found}, not a {kind}. Give the file of the right stage.")
    return header, arrays
