"""Read a file that may be gzipped in one pass, computing its checksum and reporting any damage in plain words."""

import hashlib
import io
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from isal import igzip, igzip_lib

from hcica_nipype.errors import InputError
from hcica_nipype.files import open_input

_PIECE = 1 << 20
_WORTH_CACHING = 1 << 28  # bytes, up to which a file may stay in the system's cache
# gzip cannot compress data by more than this factor.
_MAX_DEFLATE_RATIO = 1032


class _HashingFile(io.RawIOBase):
    """This wrapper of a binary file computes the SHA-256 hash of the bytes as they are read.

    A large run is read only once, so the system is told to read far ahead and to keep none of it. It then reuses the
    same few pages of memory, which is faster than finding new ones, and leaves the work files in its cache.
    """

    def __init__(self, file: io.BufferedReader, size: int) -> None:
        self.file = file
        self.hash = hashlib.sha256()
        self._is_large = size > _WORTH_CACHING
        self._advise("POSIX_FADV_SEQUENTIAL", size)

    def _advise(self, advice: str, length: int) -> None:
        """Tell the system how the first `length` bytes of a large file are used. Not every system takes advice."""
        if self._is_large:
            with suppress(AttributeError, OSError):
                os.posix_fadvise(self.file.fileno(), 0, length, getattr(os, advice))

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        n = self.file.readinto(buffer)
        self.hash.update(memoryview(buffer)[:n])
        self._advise("POSIX_FADV_DONTNEED", self.file.tell())
        return n


class Stream:
    """A stream reads a file forwards, decompressing it if it is gzipped. Make one with `open_stream`.

    Positions and lengths count bytes after decompression.
    """

    def __init__(self, path: Path, file: io.BufferedReader) -> None:
        self.path = path
        self._size = os.fstat(file.fileno()).st_size
        self._stored = _HashingFile(file, self._size)
        self._gzipped = file.peek(2).startswith(b"\x1f\x8b")
        self._stream: Any = (
            igzip.IGzipFile(fileobj=self._stored, mode="rb") if self._gzipped else self._stored
        )
        self._position = 0

    def _cut(self) -> InputError:
        """Return the error for a file that is truncated."""
        return InputError(
            f"{self.path}: is cut short: it ends before its data do. Copy or download it again."
        )

    def read_some(self, n: int) -> bytes:
        """Read up to `n` bytes, or fewer at the end of the file."""
        try:
            data = self._stream.read(n)
        except EOFError:
            raise self._cut() from None
        except (OSError, igzip_lib.IsalError) as error:  # type: ignore[misc]
            raise InputError(f"{self.path}: is damaged ({error}). Copy or download it again.") from None
        self._position += len(data)
        return data

    def read(self, n: int) -> bytes:
        """Read exactly `n` bytes, or raise an `InputError` if the file ends first."""
        data = self.read_some(n)
        if len(data) < n:
            raise self._cut()
        return data

    def pieces(self) -> Iterator[bytes]:
        """Yield the rest of the file in pieces. Reading to the end also verifies gzip's checksum."""
        while piece := self.read_some(_PIECE):
            yield piece

    def skip_to(self, position: int) -> None:
        """Read and discard bytes until the given `position` is reached."""
        while self._position < position:
            self.read(min(_PIECE, position - self._position))

    def sha256(self) -> str:
        """Read to the end, and return the SHA-256 checksum of the file as it is stored on disk."""
        for _ in self.pieces():
            pass
        return self._stored.hash.hexdigest()

    def check_room(self, length: int) -> None:
        """Raise an `InputError` if the file is too small to hold `length` bytes, even at gzip's best compression."""
        if length > self._size * (_MAX_DEFLATE_RATIO if self._gzipped else 1):
            raise self._cut()

    def check_length(self, length: int) -> None:
        """Raise an `InputError` if the file holds fewer than `length` bytes.

        A gzipped file is decompressed for this only if the length recorded at its end differs from `length`.
        """
        self.check_room(length)
        if not self._gzipped:
            return
        with self.path.open("rb") as file:
            file.seek(-4, os.SEEK_END)
            recorded = int.from_bytes(file.read(), "little")
        # A valid file with several gzip members, or with padding, also records a different length, so it is read to
        # be sure.
        if recorded != length % 2**32:
            self.skip_to(length)
            self.sha256()

    def nifti_header(self) -> nib.Nifti1Header | None:
        """Read a NIfTI-1 or NIfTI-2 header from the start of the file, without checking it.

        Return None if there is none.
        """
        start = self.read_some(4)
        for kind in (nib.Nifti1Header, nib.Nifti2Header):
            for order in "<>":
                if start == np.array(kind.sizeof_hdr, f"{order}i4").tobytes():
                    return kind(start + self.read(kind.sizeof_hdr - 4), order, check=False)
        return None


@contextmanager
def open_stream(path: str | os.PathLike[str]) -> Iterator[Stream]:
    """Open a file, gzipped or not, as a `Stream` for the duration of the ``with`` block."""
    with open_input(Path(path)) as file:
        yield Stream(Path(path), file)


def is_cifti(header: nib.Nifti1Header) -> bool:
    """Return whether a NIfTI header's intent code marks the file as CIFTI."""
    return bool(3000 <= header["intent_code"] < 3100)
