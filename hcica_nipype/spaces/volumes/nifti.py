"""NIfTI files as streams: a checked header, then one volume at a time."""

import hashlib
import io
import logging
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from math import prod
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from isal import igzip, igzip_lib
from nibabel.spatialimages import HeaderDataError, SpatialImage

from hcica_nipype.errors import InputError
from hcica_nipype.files import open_input
from hcica_nipype.spaces.volumes import limits
from hcica_nipype.spaces.volumes.grid import Grid

ImageSource = str | os.PathLike[str] | SpatialImage

_PIECE = 1 << 20
_MAX_DEFLATE_RATIO = 1032
_SECONDS = {16: 1e-3, 24: 1e-6}  # by the time bits of xyzt_units
_SILENT = logging.Logger("nifti", logging.CRITICAL + 1)  # nibabel logs each harmless repair of a header


@dataclass(frozen=True)
class Header:
    """What a header says, once it has been found sound and within the limits."""

    grid: Grid
    n_volumes: int
    dtype: np.dtype
    slope: float = 1.0
    intercept: float = 0.0
    offset: int = 0
    repetition_time: float | None = None
    """Seconds."""
    doubt: str | None = None
    """Why left and right may be swapped, if they may."""

    @property
    def n_bytes(self) -> int:
        """The length of the whole file, inflated."""
        return self.offset + self.grid.size * self.n_volumes * self.dtype.itemsize

    def scaled(self, stored: np.ndarray) -> np.ndarray:
        if (self.slope, self.intercept) == (1, 0):
            return stored
        return stored * np.float64(self.slope) + self.intercept


def _geometry(name: object, shape: tuple[int, ...], affine: Any, dtype: np.dtype) -> tuple[Grid, int]:
    if len(shape) < 2 or min(shape) < 1 or sum(n > 1 for n in shape[3:]) > 1:
        raise InputError(f"{name}: has the shape {shape}. Give a 3D or 4D image.")
    if dtype.kind not in "biuf":
        raise InputError(f"{name}: holds complex or colour values. Give an image of real numbers.")
    x, y, z = (*shape, 1)[:3]
    limits.check_grid(name, (x, y, z), prod(shape[3:]))
    if affine is None or not np.isfinite(affine).all() or np.linalg.matrix_rank(affine[:3, :3]) < 3:
        raise InputError(f"{name}: its affine does not place the voxels in space. Fix the sform or qform.")
    return Grid((x, y, z), np.array(affine, dtype=np.float64)), prod(shape[3:])


def _orientation_doubt(raw: nib.Nifti1Header) -> str | None:
    if not raw["sform_code"]:
        return None if raw["qform_code"] else "the header has neither sform nor qform, so LAS is assumed"
    if raw["qform_code"] and np.linalg.det(raw.get_sform()) * raw["pixdim"][0] < 0:
        return "the sform and the qform are mirror images, and the sform is used"
    return None


class _HashingFile(io.RawIOBase):
    def __init__(self, file: io.BufferedReader) -> None:
        self.file = file
        self.hash = hashlib.sha256()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        n = self.file.readinto(buffer)
        self.hash.update(memoryview(buffer)[:n])
        return n


class NiftiStream:
    """One pass over a .nii or .nii.gz file. Make it with `open_nifti`."""

    def __init__(self, path: Path, file: io.BufferedReader) -> None:
        self.path = path
        self._size = os.fstat(file.fileno()).st_size
        self._stored = _HashingFile(file)
        self._gzipped = file.peek(2).startswith(b"\x1f\x8b")
        self._stream: Any = (
            igzip.IGzipFile(fileobj=self._stored, mode="rb") if self._gzipped else self._stored
        )
        self._position = 0
        try:
            self.header = self._read_header()
        except (HeaderDataError, KeyError, OverflowError, ValueError) as error:
            if isinstance(error, InputError):
                raise
            raise InputError(f"{path}: the header is damaged ({error}). Copy or make it again.") from None
        if self.header.n_bytes > self._size * (_MAX_DEFLATE_RATIO if self._gzipped else 1):
            raise self._cut()

    def _cut(self) -> InputError:
        return InputError(
            f"{self.path}: is cut short: it ends before its data do. Copy or download it again."
        )

    def _read_some(self, n: int) -> bytes:
        try:
            data = self._stream.read(n)
        except EOFError:
            raise self._cut() from None
        except (OSError, igzip_lib.IsalError) as error:  # type: ignore[misc]
            raise InputError(f"{self.path}: is damaged ({error}). Copy or download it again.") from None
        self._position += len(data)
        return data

    def _read(self, n: int) -> bytes:
        data = self._read_some(n)
        if len(data) < n:
            raise self._cut()
        return data

    def _read_header(self) -> Header:
        not_nifti = InputError(f"{self.path}: is not a NIfTI image. Give a .nii or .nii.gz file.")
        start = self._read_some(4)
        for kind, order in [(k, o) for k in (nib.Nifti1Header, nib.Nifti2Header) for o in "<>"]:
            if start == np.array(kind.sizeof_hdr, f"{order}i4").tobytes():
                raw = kind(start + self._read(kind.sizeof_hdr - 4), order, check=False)
                break
        else:
            raise not_nifti
        if raw["magic"].item() != raw.single_magic:
            raise not_nifti
        if 3000 <= raw["intent_code"] < 3100:
            raise InputError(f"{self.path}: is a CIFTI file. Give the volume (.nii.gz) of this run.")
        raw.check_fix(logger=_SILENT)
        shape = tuple(int(n) for n in raw.get_data_shape())
        dtype = raw.get_data_dtype()
        grid, n_volumes = _geometry(self.path, shape, raw.get_best_affine(), dtype)
        slope, intercept = raw.get_slope_inter()
        step = float(raw["pixdim"][4]) * _SECONDS.get(int(raw["xyzt_units"]) & 56, 1.0)
        if step >= 100:  # milliseconds, whatever the header calls them
            step /= 1000
        return Header(
            grid,
            n_volumes,
            dtype,
            slope=1.0 if slope is None else float(slope),
            intercept=float(intercept or 0),
            offset=max(raw.get_data_offset(), raw.single_vox_offset),
            repetition_time=round(step, 6) if shape[3:4] > (1,) and 1e-6 < step < np.inf else None,
            doubt=_orientation_doubt(raw),
        )

    def _skip_to(self, position: int) -> None:
        while self._position < position:
            self._read(min(_PIECE, position - self._position))

    def volumes(self) -> Iterator[np.ndarray]:
        """Yield each volume flat (x fastest) and as stored; after the last, verify gzip's checksum."""
        header = self.header
        self._skip_to(header.offset)
        for _ in range(header.n_volumes):
            yield np.frombuffer(self._read(header.grid.size * header.dtype.itemsize), header.dtype)
        self._drain()

    def _drain(self) -> None:
        while self._read_some(_PIECE):
            pass

    def sha256(self) -> str:
        """Read to the end, and give the checksum of the file as stored."""
        self._skip_to(self.header.n_bytes)
        self._drain()
        return self._stored.hash.hexdigest()

    def check_length(self) -> None:
        """Refuse a cut file, inflating it only if gzip's trailer does not vouch for its length."""
        if not self._gzipped:
            return
        with self.path.open("rb") as file:
            file.seek(-4, os.SEEK_END)
            length = int.from_bytes(file.read(), "little")
        # A file of several members, or with padding, is sound and yet has another length there.
        if length != self.header.n_bytes % 2**32:
            self.sha256()


@contextmanager
def open_nifti(path: str | os.PathLike[str]) -> Iterator[NiftiStream]:
    with open_input(Path(path)) as file:
        yield NiftiStream(Path(path), file)


def read_header(source: ImageSource) -> Header:
    """Of a file or of a nibabel image, whose data are not loaded."""
    if isinstance(source, SpatialImage):
        dtype = source.dataobj.dtype  # type: ignore[attr-defined]
        grid, n_volumes = _geometry(name_of(source), source.shape, source.affine, dtype)
        raw = source.header
        doubt = _orientation_doubt(raw) if isinstance(raw, nib.Nifti1Header) else None
        return Header(grid, n_volumes, dtype, doubt=doubt)
    with open_nifti(source) as stream:
        return stream.header


def name_of(source: ImageSource) -> str:
    """What to call an image in a message."""
    return (source.get_filename() or "the image") if isinstance(source, SpatialImage) else str(source)


@contextmanager
def open_volumes(source: ImageSource) -> Iterator[tuple[Header, Iterator[np.ndarray]]]:
    """The header and the flat volumes of a file or of a nibabel image."""
    if isinstance(source, SpatialImage):
        header = read_header(source)
        data = np.asanyarray(source.dataobj).reshape(*header.grid.shape, header.n_volumes)
        yield replace(header, dtype=data.dtype), (data[..., t].ravel("F") for t in range(header.n_volumes))
    else:
        with open_nifti(source) as stream:
            yield stream.header, stream.volumes()


def new_image(data: np.ndarray, affine: np.ndarray) -> nib.Nifti1Image:
    """An image in millimetres with the affine in both forms; NIfTI-2 if an axis is too long for NIfTI-1."""
    kind = nib.Nifti2Image if max(data.shape) > np.iinfo(np.int16).max else nib.Nifti1Image
    image = kind(data, affine, dtype=data.dtype)
    image.set_qform(affine, "aligned")
    image.set_sform(affine, "aligned")
    # The BIDS validator wants a unit for any fourth axis, even one that counts networks.
    image.header.set_xyzt_units("mm", "sec" if data.ndim == 4 else None)
    return image


def write_nifti(
    path: str | os.PathLike[str],
    shape: tuple[int, ...],
    affine: np.ndarray,
    dtype: np.dtype,
    volumes: Iterable[np.ndarray],
    repetition_time: float | None = None,
) -> None:
    """Write flat volumes (x fastest), gzipped if the name ends in .gz. Equal input gives equal bytes."""
    header = new_image(np.broadcast_to(np.zeros((), dtype), shape), affine).header
    header.set_slope_inter(1, 0)
    if repetition_time:
        header.set_zooms((*header.get_zooms()[:3], repetition_time))
    header.set_data_offset(header.single_vox_offset)
    with open(path, "wb") as file:
        gzipped = os.fspath(path).endswith(".gz")
        with igzip.IGzipFile("", "wb", compresslevel=1, fileobj=file, mtime=0) if gzipped else file as stream:
            stream.write(header.binaryblock + bytes(4))
            for volume in volumes:
                stream.write(volume.data.cast("B"))
