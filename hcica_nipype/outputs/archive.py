"""Write and read uncompressed .npz files that have a JSON header, and whose large arrays can be memory-mapped."""

import io
import json
import math
import os
import struct
import uuid
import zipfile
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from tokenize import TokenError
from typing import Any, BinaryIO, Literal

import numpy as np
from isal.isal_zlib import crc32
from numpy.lib import format as npy
from numpy.typing import NDArray

from hcica_nipype.errors import InputError
from hcica_nipype.files import crc_of
from hcica_nipype.model.layout.chunks import in_long_reads

_LOCAL_HEADER = 30
_ZIP64_FIELD = 20
_ALIGN = 64
_NPY_START = 10  # bytes, which end with the length of the rest of a .npy file's header
_DAMAGE = (
    zipfile.BadZipFile,
    struct.error,
    TokenError,
    SyntaxError,
    RuntimeError,
    ValueError,
    KeyError,
    TypeError,
    EOFError,
)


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


@contextmanager
def replacing(path: str | Path) -> Iterator[BinaryIO]:
    """Yield a new file that takes the place of `path` once it is whole. Several processes may do this at once."""
    partial = Path(f"{path}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with partial.open("wb") as file:
            yield file
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def write_archive(
    path: str | Path, kind: str, header: Mapping[str, Any], arrays: Mapping[str, NDArray | Streamed]
) -> None:
    """Write a JSON `header` and named `arrays` to an .npz file. `kind` says what the file holds, for `read_archive`.

    The file is never left half written, and equal content gives equal bytes.
    """
    text = json.dumps({"kind": kind, **plain(header)}).encode()
    with replacing(path) as file:
        _write_members(file, {"header": np.frombuffer(text, np.uint8), **arrays})


@lru_cache(maxsize=256)
def _layout(description: bytes) -> tuple[tuple[int, ...], Literal["F", "C"], np.dtype]:
    """Parse the header of a .npy file into the array's shape, order and type. Many subjects' files share one."""
    stream = io.BytesIO(description)
    npy.read_magic(stream)
    shape, fortran, dtype = npy.read_array_header_1_0(stream)
    if dtype.hasobject:
        raise ValueError("it holds pickled objects")
    return shape, "F" if fortran else "C", dtype


def _read_member(file: BinaryIO, entry: zipfile.ZipInfo, *, is_mapped: bool) -> NDArray:
    """Read or map one uncompressed array, after checking all its bytes against the archive's checksum."""
    file.seek(entry.header_offset + _LOCAL_HEADER - 4)
    name_length, extra_length = struct.unpack("<HH", file.read(4))
    if file.read(name_length) != entry.filename.encode():
        raise ValueError("the list of its arrays is wrong")
    file.seek(extra_length, os.SEEK_CUR)
    start = file.read(_NPY_START)
    description = start + file.read(int.from_bytes(start[-2:], "little"))
    shape, order, dtype = _layout(description)
    n_bytes = entry.file_size - len(description)
    if n_bytes != math.prod(shape) * dtype.itemsize or n_bytes > os.fstat(file.fileno()).st_size:
        raise ValueError(f"{entry.filename} has the wrong length")
    offset = file.tell()
    if is_mapped and n_bytes:
        found = crc_of(file, n_bytes, crc32(description))
        array = in_long_reads(np.memmap(file, dtype, "r", offset, shape, order))
    else:
        content = np.empty(n_bytes, np.uint8)
        file.readinto(content)  # type: ignore[attr-defined]
        found = crc32(content.data, crc32(description))
        array = content.view(dtype).reshape(shape, order=order)  # type: ignore[assignment]
    if found != entry.CRC:
        raise ValueError(f"{entry.filename} does not match its checksum")
    return array


def read_archive(
    path: str | Path, kind: str, *, mapped: Collection[str] = (), only: Collection[str] | None = None
) -> tuple[dict[str, Any], dict[str, NDArray]]:
    """Read a file that `write_archive` wrote, and return its header and its arrays by name, or `only` some.

    The arrays named in `mapped` are memory-mapped instead of loaded. The header gains the ``checksum`` of all arrays.
    Raise an `InputError` if the file is damaged, holds pickled objects, or is not of this `kind`.
    """
    arrays: dict[str, NDArray] = {}
    try:
        with open(path, "rb") as file, zipfile.ZipFile(file) as archive:
            entries = archive.infolist()
            for entry in entries:
                name = entry.filename.removesuffix(".npy")
                if only is not None and name not in ("header", *only):
                    continue
                if entry.compress_type == zipfile.ZIP_STORED:
                    arrays[name] = _read_member(file, entry, is_mapped=name in mapped)
                else:
                    with archive.open(entry) as member:
                        arrays[name] = npy.read_array(member, allow_pickle=False)
        header = json.loads(arrays.pop("header").tobytes())
        found = header["kind"]
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise InputError(f"{path}: {error.strerror}. Give the path of a stored {kind}.") from None
    except _DAMAGE as error:
        raise InputError(
            f"{path}: is not a stored {kind}, or is damaged ({error}). Copy or make it again."
        ) from None
    if found != kind:
        raise InputError(f"{path}: holds a {found}, not a {kind}. Give the file of the right stage.")
    return header | {"checksum": crc32(np.array([entry.CRC for entry in entries]).tobytes())}, arrays


def check_format(path: str | Path, header: Mapping[str, Any], newest: int) -> None:
    """Refuse a stored file whose format is later than the `newest` that this version reads."""
    if header["format_version"] > newest:
        raise InputError(
            f"{path}: has format {header['format_version']}, from {header['written_by']}; this version reads up "
            f"to format {newest}. Upgrade hcica-nipype."
        )
