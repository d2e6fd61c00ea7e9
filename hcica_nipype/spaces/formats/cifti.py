"""Read and write CIFTI-2 files of grayordinates or parcels. nibabel parses the XML; the values are streamed."""

import hashlib
import os
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel import cifti2
from nibabel.cifti2.parse_cifti2 import Cifti2Parser
from numpy.typing import NDArray

from hcica_nipype.errors import InputError
from hcica_nipype.spaces import limits
from hcica_nipype.spaces.formats.stream import Stream, open_stream
from hcica_nipype.spaces.grayordinates.axis import GrayAxis, Structure
from hcica_nipype.spaces.listed.reader import Reader, Take
from hcica_nipype.spaces.parcels.axis import ParcelAxis

_PREFIX = "CIFTI_STRUCTURE_"
_EXTENSION_CODE = 32
_PIECE_BYTES = 1 << 20
_DENSE = "CIFTI_INDEX_TYPE_BRAIN_MODELS"
_PARCELS = "CIFTI_INDEX_TYPE_PARCELS"
_NO_LABEL = "???"


def _parse(xml: bytes) -> cifti2.Cifti2Header:
    parser = Cifti2Parser()
    parser.parse(string=xml)
    return parser.header


def _gray_axis(mapping: Any) -> GrayAxis:
    """Convert a CIFTI brain-models mapping into a `GrayAxis`, which lists each structure's vertices or voxels."""
    structures = []
    for model in sorted(mapping.brain_models, key=lambda model: model.index_offset):
        name = model.brain_structure.removeprefix(_PREFIX)
        if model.model_type == "CIFTI_MODEL_TYPE_SURFACE":
            vertices = np.fromiter(model.vertex_indices or range(model.index_count), np.int64)
            structures.append(Structure(name, vertices, int(model.surface_number_of_vertices)))
        else:
            structures.append(Structure(name, np.array(list(model.voxel_indices_ijk), np.int64)))
    if all(structure.n_vertices for structure in structures):
        return GrayAxis(structures)
    transform = mapping.volume.transformation_matrix_voxel_indices_ijk_to_xyz
    scale = 10.0 ** (transform.meter_exponent + 3)
    affine = np.diag([scale, scale, scale, 1]) @ transform.matrix
    np.linalg.inv(affine)  # raises an error if the affine is singular
    return GrayAxis(structures, affine, tuple(mapping.volume.volume_dimensions))


def _parcel_axis(header: cifti2.Cifti2Header) -> ParcelAxis:
    """Return the parcels of a CIFTI header, with their XML so that results can be written on the same parcels."""
    parcels = header.get_axis(1)
    alone = cifti2.Cifti2Header.from_axes((cifti2.ScalarAxis(["map"]), parcels))
    return ParcelAxis(tuple(name.strip() for name in parcels.name.tolist()), cifti=alone.to_xml())


def _unread(take: Take) -> str:
    """Stand in for a reader's function that reads the values, until the real one is known."""
    raise NotImplementedError


def _describe(header: cifti2.Cifti2Header) -> Reader:
    """Return a `Reader` with what a CIFTI file's XML says: its columns, and its repetition time or map names.

    The file's name, its number of volumes and the function that reads its values are filled in later.
    """
    rows, columns = map(header.matrix.get_index_map, (0, 1))
    kinds = rows.indices_map_to_data_type, columns.indices_map_to_data_type
    if kinds[0] in (_DENSE, _PARCELS) or kinds[1] not in (_DENSE, _PARCELS):
        raise InputError("is not a CIFTI file of series or maps. Give a dtseries or a ptseries file.")
    reader = Reader("", _gray_axis(columns) if kinds[1] == _DENSE else _parcel_axis(header), 0, _unread)
    if kinds[0] == "CIFTI_INDEX_TYPE_SERIES":
        step = rows.series_step * 10.0**rows.series_exponent
        step = step / 1000 if step >= 100 else step  # milliseconds, whatever the header calls them
        is_time = rows.series_unit.upper() == "SECOND" and step > 0
        return replace(reader, repetition_time=round(step, 6) if is_time else None)
    maps = list(rows.named_maps)
    if kinds[0] == "CIFTI_INDEX_TYPE_LABELS":
        names = {key: entry.label for key, entry in maps[0].label_table.items() if entry.label != _NO_LABEL}
        reader = replace(reader, label_names=names)
    return replace(reader, map_names=tuple(named_map.map_name or "" for named_map in maps))


@lru_cache(maxsize=4)
def _describe_xml(xml: bytes) -> Reader:
    """Parse and describe a CIFTI file's XML. The result is cached, because a study's runs usually have the same XML."""
    return _describe(_parse(xml))


def _checked(name: str, described: Reader, shape: Sequence[int]) -> Reader:
    """Check that a CIFTI file's data `shape` matches its XML and the size limits, and add its name and length."""
    axis = described.axis
    if len(shape) != 2 or shape[1] != axis.size or shape[0] < 1:
        raise InputError(f"{name}: its XML lists {axis}, but its data have the shape {shape}. Make it again.")
    if isinstance(axis, GrayAxis):
        limits.check_count(name, max(axis.surfaces.values(), default=0), limits.MAX_GRAYORDINATES, "vertices")
        limits.check_count(name, int(np.prod(axis.shape, dtype=object)), limits.MAX_GRID_VOXELS, "voxels")
        axis.check(name)
    return replace(described, name=name, n_volumes=int(shape[0]))


def _xml_of(stream: Stream, raw: nib.Nifti1Header) -> bytes:
    """Read the XML from the CIFTI extension that follows the NIfTI header."""
    length = int(raw["vox_offset"]) - raw.sizeof_hdr
    limits.check_count(stream.path, length, limits.MAX_CIFTI_HEADER_BYTES, "bytes of header")
    extensions = stream.read(max(length, 0))[4:]
    while len(extensions) >= 8:
        size, code = np.frombuffer(extensions[:8], f"{raw.endianness}i4").tolist()
        if code == _EXTENSION_CODE:
            return extensions[8:size].rstrip(b"\0")
        extensions = extensions[max(size, 8) :]
    raise ValueError("it has no CIFTI extension")


def open_cifti(path: str | os.PathLike[str]) -> Reader:
    """Open and check a CIFTI-2 file, and return a `Reader` for it. Only the header and the first values are read.

    The repetition time comes from the XML, because HCP files leave the NIfTI header's pixdim at 0.
    """
    with open_stream(path) as stream:
        raw = stream.nifti_header()
        assert raw is not None
        shape = tuple(raw["dim"][5 : raw["dim"][0] + 1].tolist())
        if len(shape) == 2:
            limits.check_grayordinates(path, *shape)
        try:
            xml = _xml_of(stream, raw)
            dtype = raw.get_data_dtype()
            slope, intercept = raw.get_slope_inter()
            if dtype.kind not in "iuf":
                raise ValueError("its values are not real numbers")
            described = _describe_xml(xml)
        except InputError as error:
            raise InputError(f"{path}: {str(error).removeprefix(f'{path}: ')}") from None
        except Exception as error:  # nibabel and expat fail in many ways
            raise InputError(
                f"{path}: is not a valid CIFTI-2 file ({error}). Copy it again or, if it is CIFTI-1, convert it with "
                "wb_command -file-convert."
            ) from None
        reader = _checked(str(path), described, shape)
        offset = int(raw["vox_offset"])
        n_bytes = shape[0] * shape[1] * dtype.itemsize
        start = hashlib.sha256(stream.read(min(n_bytes, _PIECE_BYTES))).digest()
        stream.check_length(offset + n_bytes)

    def read(take: Take) -> str:
        """Read the values in pieces, pass each piece to `take`, and return the checksum.

        The file stores each column's whole time series together, so a piece is (volumes, some columns).
        """
        n_volumes, n_columns = shape
        column_bytes = n_volumes * dtype.itemsize
        width = max(1, _PIECE_BYTES // column_bytes)
        with open_stream(path) as stream:
            stream.skip_to(offset)
            for first in range(0, n_columns, width):
                stored = np.frombuffer(stream.read(min(width, n_columns - first) * column_bytes), dtype)
                if (slope or 1, intercept or 0) != (1, 0):
                    stored = stored * np.float64(slope or 1) + float(intercept or 0)
                take(first, stored.reshape(-1, n_volumes).T)
            return stream.sha256()

    return replace(reader, read=read, start=start)


def cifti_in_memory(image: cifti2.Cifti2Image) -> Reader:
    """Check a nibabel CIFTI image, and return a `Reader` for it."""
    name = image.get_filename() or "the CIFTI image"
    try:
        reader = _checked(name, _describe(image.header), image.shape)
    except InputError as error:
        raise InputError(f"{name}: {str(error).removeprefix(f'{name}: ')}") from None

    def read(take: Take) -> str:
        take(0, np.asanyarray(image.dataobj))
        return ""

    return replace(reader, read=read)


def parcels_of(axis: ParcelAxis) -> cifti2.ParcelsAxis:
    """Return nibabel's description of the parcels, for a parcel axis that was read from a CIFTI file."""
    return _parse(axis.cifti).get_axis(1)


def _dense_mapping(axis: GrayAxis) -> cifti2.Cifti2MatrixIndicesMap:
    """Convert a `GrayAxis` into the brain-models mapping of a CIFTI header."""
    mapping = cifti2.Cifti2MatrixIndicesMap([1], _DENSE)
    if not all(structure.n_vertices for structure in axis.structures):
        transform = cifti2.Cifti2TransformationMatrixVoxelIndicesIJKtoXYZ(-3, axis.affine)
        mapping.append(cifti2.Cifti2Volume(axis.shape, transform))
    for structure, first in zip(axis.structures, axis.starts.tolist(), strict=False):
        indices = structure.indices.tolist()
        kind = "SURFACE" if structure.n_vertices else "VOXELS"
        model = cifti2.Cifti2BrainModel(
            first, len(indices), f"CIFTI_MODEL_TYPE_{kind}", _PREFIX + structure.name
        )
        if structure.n_vertices:
            model.surface_number_of_vertices = structure.n_vertices
            model.vertex_indices = cifti2.Cifti2VertexIndices(indices)
        else:
            model.voxel_indices_ijk = cifti2.Cifti2VoxelIndicesIJK(indices)
        mapping.append(model)
    return mapping


def _header(axis: GrayAxis | ParcelAxis, names: Sequence[str]) -> cifti2.Cifti2Header:
    """Build the CIFTI header of a scalar file that has one map for each of `names`."""
    matrix = cifti2.Cifti2Matrix()
    matrix.append(cifti2.ScalarAxis(names).to_mapping(0))
    matrix.append(_dense_mapping(axis) if isinstance(axis, GrayAxis) else parcels_of(axis).to_mapping(1))
    return cifti2.Cifti2Header(matrix)


def _set_intent(raw: nib.Nifti2Header, axis: GrayAxis | ParcelAxis) -> None:
    """Give a NIfTI header the intent code and name of a dscalar file, or of a pscalar file for parcels."""
    code, name = (3006, "ConnDenseScalar") if isinstance(axis, GrayAxis) else (3008, "ConnParcelScalr")
    raw.set_intent(code, name=name)


def cifti_image(axis: GrayAxis | ParcelAxis, maps: NDArray, names: Sequence[str]) -> cifti2.Cifti2Image:
    """Return `maps` (maps, columns) as a nibabel dscalar or pscalar image, with a name for each map."""
    image = cifti2.Cifti2Image(maps, _header(axis, names))
    _set_intent(image.nifti_header, axis)
    return image


@lru_cache(maxsize=2)
def _scalar_xml(axis: GrayAxis | ParcelAxis, names: tuple[str, ...]) -> bytes:
    """Return the XML header of a scalar file.

    It is cached, because building it takes longer than writing the values.
    """
    return _header(axis, names).to_xml()


def write_scalars(path: Path, axis: GrayAxis | ParcelAxis, maps: NDArray, names: Sequence[str]) -> None:
    """Write `maps` (maps, columns) as a dscalar or pscalar file, with a name for each map.

    The file consists of the NIfTI-2 header, the XML extension, and the values as float32.
    """
    xml = _scalar_xml(axis, tuple(names))
    xml += bytes(-(len(xml) + 8) % 16)
    raw = nib.Nifti2Header(endianness="<")
    raw.set_data_dtype(np.float32)
    raw.set_data_shape((1, 1, 1, 1, *maps.shape))
    raw.set_slope_inter(1, 0)
    _set_intent(raw, axis)
    raw.set_data_offset(raw.single_vox_offset + 8 + len(xml))
    extension = np.array([1, 8 + len(xml), _EXTENSION_CODE], "<i4").tobytes() + xml
    with path.open("wb") as file:
        file.write(raw.binaryblock + extension)
        file.write(np.ascontiguousarray(maps.T, "<f4").data)
