"""Read and write NIfTI files one volume at a time, after checking their headers."""

import logging
import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from math import prod
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from isal import igzip
from nibabel.affines import voxel_sizes
from nibabel.spatialimages import HeaderDataError, SpatialImage

from hcica_nipype.errors import InputError
from hcica_nipype.files import pair_files
from hcica_nipype.spaces import limits
from hcica_nipype.spaces.formats.stream import Stream, is_cifti, open_stream
from hcica_nipype.spaces.space import FilePath
from hcica_nipype.spaces.volumes.afni import read_head
from hcica_nipype.spaces.volumes.grid import ALIGNED, SCANNER, Grid

ImageSource = FilePath | SpatialImage

_MILLIMETRES = {1: 1e3, 3: 1e-3}  # by the space bits of xyzt_units: metres and microns
_LEAST_VOXEL = 0.01  # mm
_LARGEST_VOXEL = 100
_SECONDS = {16: 1e-3, 24: 1e-6}  # by the time bits of xyzt_units
_SILENT = logging.Logger("nifti", logging.CRITICAL + 1)  # nibabel logs each harmless repair of a header


@dataclass(frozen=True)
class Header:
    """This class holds what is needed from an image's header, after the header has passed the checks."""

    grid: Grid
    n_volumes: int
    dtype: np.dtype
    slope: float = 1.0
    intercept: float = 0.0
    offset: int = 0
    repetition_time: float | None = None
    """The time between volumes in seconds, or None if the header gives none."""
    orientation_warning: str | None = None
    """The reason why left and right may be swapped in this image, or None if its orientation is clear."""
    factors: np.ndarray | None = None
    """AFNI's scale factor for each volume. Unlike the slope, it is applied as soon as a volume is read."""
    is_native: bool = False
    """True for AFNI's +orig and +acpc views. NIfTI's scanner code says less: tools leave it on registered images."""

    @property
    def n_bytes(self) -> int:
        """Return the expected length of the whole file in bytes, after decompression."""
        return self.offset + self.grid.size * self.n_volumes * self.dtype.itemsize

    def scaled(self, stored: np.ndarray) -> np.ndarray:
        """Convert stored values to real ones with the header's slope and intercept."""
        if (self.slope, self.intercept) == (1, 0):
            return stored
        return stored * np.float64(self.slope) + self.intercept


def _geometry(name: object, shape: tuple[int, ...], affine: Any, dtype: np.dtype) -> tuple[Grid, int]:
    """Check an image's shape, data type and affine, and return its grid and its number of volumes."""
    if len(shape) < 2 or min(shape) < 1 or sum(n > 1 for n in shape[3:]) > 1:
        raise InputError(f"{name}: has the shape {shape}. Give a 3D or 4D image.")
    if dtype.kind not in "biuf":
        raise InputError(f"{name}: holds complex or colour values. Give an image of real numbers.")
    x, y, z = (*shape, 1)[:3]
    limits.check_count(name, x * y * z, limits.MAX_GRID_VOXELS, "voxels")
    limits.check_count(name, prod(shape[3:]), limits.MAX_VOLUMES, "volumes")
    if affine is None or not np.isfinite(affine).all() or np.linalg.matrix_rank(affine[:3, :3]) < 3:
        raise InputError(f"{name}: its affine does not place the voxels in space. Fix the sform or qform.")
    return Grid((x, y, z), np.array(affine, dtype=np.float64)), prod(shape[3:])


def _placed(grid: Grid, raw: nib.Nifti1Header) -> Grid:
    """Return the grid with its affine converted to millimetres, and with the header's sform or qform code."""
    scale = _MILLIMETRES.get(int(raw["xyzt_units"]) & 7, 1.0)
    size = scale * voxel_sizes(grid.affine).min()
    if not _LEAST_VOXEL < size < _LARGEST_VOXEL:  # the unit is a mistake, and the numbers are millimetres
        scale = 1.0
    code = int(raw["sform_code"] or raw["qform_code"]) or ALIGNED
    return Grid(grid.shape, np.diag([scale, scale, scale, 1]) @ grid.affine, code)


def _orientation_warning(raw: nib.Nifti1Header) -> str | None:
    """Return the reason why left and right may be swapped according to this header, or None."""
    if not raw["sform_code"]:
        return None if raw["qform_code"] else "the header has neither sform nor qform, so LAS is assumed"
    if raw["qform_code"] and np.linalg.det(raw.get_sform()) * raw["pixdim"][0] < 0:
        return "the sform and the qform are mirror images, and the sform is used"
    return None


def _header_of(path: Path, raw: nib.Nifti1Header | None, *, is_pair: bool) -> Header:
    """Check that a raw header is that of a usable NIfTI volume, and return it as a `Header`.

    `is_pair` says that it comes from the .hdr file of an .img and .hdr pair.
    """
    if raw is not None and is_cifti(raw):
        raise InputError(
            f"{path}: is a CIFTI file, where a volume is needed. Give a NIfTI image in the runs' space."
        )
    if raw is not None and is_pair and not raw["magic"].item().startswith(b"n"):
        raise InputError(
            f"{path}: is an Analyze 7.5 image, whose header does not tell left from right. Convert it to NIfTI with "
            "the program that wrote it."
        )
    if raw is None or raw["magic"].item() not in (raw.single_magic, raw.pair_magic if is_pair else None):
        raise InputError(
            f"{path}: is not a NIfTI image. Give a .nii or .nii.gz file, an .img with its .hdr, or AFNI's .HEAD."
        )
    raw.check_fix(logger=_SILENT)
    shape = tuple(int(n) for n in raw.get_data_shape())
    dtype = raw.get_data_dtype()
    grid, n_volumes = _geometry(path, shape, raw.get_best_affine(), dtype)
    slope, intercept = raw.get_slope_inter()
    step = float(raw["pixdim"][4]) * _SECONDS.get(int(raw["xyzt_units"]) & 56, 1.0)
    if step >= 100:  # milliseconds, whatever the header calls them
        step /= 1000
    return Header(
        _placed(grid, raw),
        n_volumes,
        dtype,
        slope=1.0 if slope is None else float(slope),
        intercept=float(intercept or 0),
        offset=max(raw.get_data_offset(), 0 if is_pair else raw.single_vox_offset),
        repetition_time=round(step, 6) if shape[3:4] > (1,) and 1e-6 < step < np.inf else None,
        orientation_warning=_orientation_warning(raw),
    )


def stored_volumes(header: Header, stream: Stream) -> Iterator[np.ndarray]:
    """Yield each volume as a flat array (x varies fastest) of unscaled values. Then verify gzip's checksum."""
    stream.skip_to(header.offset)
    for t in range(header.n_volumes):
        volume = np.frombuffer(stream.read(header.grid.size * header.dtype.itemsize), header.dtype)
        yield volume if header.factors is None else volume * np.float32(header.factors[t])
    stream.sha256()


@contextmanager
def open_nifti(path: FilePath) -> Iterator[tuple[Header, Stream]]:
    """Open a .nii or .nii.gz file, or either file of a pair (.hdr and .img, or .HEAD and .BRIK).

    Yield the checked header, and the stream from which `stored_volumes` reads the data once, from start to end.
    """
    pair = pair_files(path)
    with ExitStack() as files:
        stream = files.enter_context(open_stream(pair[0] if pair else path))
        try:
            is_afni = stream.path.suffix.upper() == ".HEAD"
            raw, factors = read_head(stream) if is_afni else (stream.nifti_header(), None)
            header = _header_of(stream.path, raw, is_pair=bool(pair))
            header = replace(header, factors=factors, is_native=is_afni and header.grid.code == SCANNER)
        except InputError:
            raise
        except (HeaderDataError, KeyError, OverflowError, ValueError) as error:
            raise InputError(
                f"{stream.path}: the header is damaged ({error}). Copy or make it again."
            ) from None
        data = files.enter_context(open_stream(pair[1])) if pair else stream
        data.check_room(header.n_bytes)
        yield header, data


def read_header(source: ImageSource) -> Header:
    """Return the checked header of a NIfTI file or of a nibabel image, without loading its data."""
    if isinstance(source, SpatialImage):
        dtype = source.dataobj.dtype  # type: ignore[attr-defined]
        grid, n_volumes = _geometry(name_of(source), source.shape, source.affine, dtype)
        raw = source.header
        if not isinstance(raw, nib.Nifti1Header):
            return Header(grid, n_volumes, dtype)
        return Header(_placed(grid, raw), n_volumes, dtype, orientation_warning=_orientation_warning(raw))
    with open_nifti(source) as (header, _):
        return header


def name_of(source: ImageSource) -> str:
    """Return the name by which messages refer to an image: its path, or "the image" if it has none."""
    if isinstance(source, SpatialImage):
        return source.get_filename() or "the image"
    return str(source)


@contextmanager
def open_volumes(source: ImageSource) -> Iterator[tuple[Header, Iterator[np.ndarray]]]:
    """Open a NIfTI file or a nibabel image, and yield its header and an iterator over its flattened volumes."""
    if isinstance(source, SpatialImage):
        header = read_header(source)
        data = np.asanyarray(source.dataobj).reshape(*header.grid.shape, header.n_volumes)
        yield replace(header, dtype=data.dtype), (data[..., t].ravel("F") for t in range(header.n_volumes))
    else:
        with open_nifti(source) as (header, stream):
            yield header, stored_volumes(header, stream)


def new_image(data: np.ndarray, affine: np.ndarray, code: int = ALIGNED) -> nib.Nifti1Image:
    """Make a NIfTI image in millimetres, with `affine` as both its sform and its qform.

    It is NIfTI-2 if an axis is too long for NIfTI-1.
    """
    kind = nib.Nifti2Image if max(data.shape) > np.iinfo(np.int16).max else nib.Nifti1Image
    image = kind(data, affine, dtype=data.dtype)
    image.set_qform(affine, code)
    image.set_sform(affine, code)
    # The BIDS validator wants a unit for any fourth axis, even one that counts networks.
    image.header.set_xyzt_units("mm", "sec" if data.ndim == 4 else None)
    return image


def new_header(shape: tuple[int, ...], dtype: np.dtype, affine: np.ndarray, code: int) -> nib.Nifti1Header:
    """Return the header that `new_image` would give to data of this shape and type, without allocating them."""
    return new_image(np.broadcast_to(np.zeros((), dtype), shape), affine, code).header


def write_nifti(path: FilePath, header: nib.Nifti1Header, volumes: Iterable[np.ndarray]) -> None:
    """Write a NIfTI file from flattened `volumes` (x varies fastest), gzipped if the name ends in .gz.

    The gzip header holds no file name or time, so equal data give equal files.
    """
    header.set_slope_inter(1, 0)
    header.set_data_offset(header.single_vox_offset)
    with open(path, "wb") as file:
        gzipped = os.fspath(path).endswith(".gz")
        with igzip.IGzipFile("", "wb", compresslevel=1, fileobj=file, mtime=0) if gzipped else file as stream:
            stream.write(header.binaryblock + bytes(4))
            for volume in volumes:
                stream.write(volume.data.cast("B"))
