"""GIFTI files of series or maps, one for each hemisphere."""

import hashlib
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np
from nibabel import gifti
from numpy.typing import NDArray

from hcica_nipype.errors import InputError
from hcica_nipype.files import brief_list, checksum, hemisphere_files, open_input
from hcica_nipype.spaces import limits
from hcica_nipype.spaces.grayordinates.axis import LEFT, RIGHT, UNKNOWN_SIDE, GrayAxis, Structure
from hcica_nipype.spaces.listed.reader import Reader, Take
from hcica_nipype.spaces.space import Intent

STRUCTURE_KEY = "AnatomicalStructurePrimary"
SIDES = {"CortexLeft": LEFT, "CortexRight": RIGHT}
_TAIL_BYTES = 256
_MOST_NAMED = 200  # arrays; more are a series, whose names are not worth reading
_NOT_VALUES = ("NIFTI_INTENT_POINTSET", "NIFTI_INTENT_TRIANGLE")
_NODE_INDEX = "NIFTI_INTENT_NODE_INDEX"
_COARSEST_MESH = 642


class Hemispheres(NamedTuple):
    """One run, or one set of maps, in memory."""

    left: gifti.GiftiImage
    right: gifti.GiftiImage


@dataclass(frozen=True)
class _Half:
    name: str
    side: str | None
    """As the file itself says."""
    n_volumes: int
    n_vertices: int
    load: Callable[[], gifti.GiftiImage]
    repetition_time: float | None = None
    label_names: dict[int, str] | None = None
    start: bytes = b""
    map_names: tuple[str, ...] = ()


def load_gifti(path: Path) -> gifti.GiftiImage:
    open_input(path).close()
    try:
        return gifti.GiftiImage.from_filename(path)
    except Exception as error:  # nibabel, expat, base64 and zlib each fail in their own way
        raise _damaged(path, error) from None


def _damaged(name: object, error: object) -> InputError:
    return InputError(f"{name}: is not a sound GIFTI file ({error}). Copy or make it again.")


def _is_mesh_size(count: int) -> bool:
    """Tell whether one or two standard meshes have so many vertices. A subdivided icosahedron has 10 n² + 2."""
    sizes = (size for size in (count, count / 2) if size >= _COARSEST_MESH)
    return any(((size - 2) / 10) ** 0.5 % 1 == 0 for size in sizes)


def _has_volumes_first(name: object, dims: Sequence[int]) -> bool:
    """Tell whether a 2D array is (volumes, vertices), as micapipe writes it, and not (vertices, volumes)."""
    if len(dims) != 2 or _is_mesh_size(dims[0]):
        return False
    if _is_mesh_size(dims[1]):
        return True
    if dims[0] < dims[1]:
        raise InputError(
            f"{name}: has one array of {dims[0]:,} × {dims[1]:,} values, and neither is the size of a standard mesh, "
            "so it may be vertices × volumes or volumes × vertices. Save it with an array for each volume."
        )
    return False


def _shape(name: object, n_arrays: int, dims: Sequence[int], intent: str) -> tuple[int, int]:
    """Return the volumes and the vertices. A series is an array for each volume, or one 2D array."""
    if intent in _NOT_VALUES:
        raise InputError(f"{name}: is a mesh, and has no series or maps. Give a .func.gii file.")
    if n_arrays < 1 or len(dims) not in (1, 2) or min(dims) < 1:
        raise _damaged(name, f"{n_arrays} arrays of the shape {dims}")
    if _has_volumes_first(name, dims):
        dims = dims[::-1]
    n_volumes = n_arrays * (dims[1] if len(dims) > 1 else 1)
    limits.check_grayordinates(name, n_volumes, dims[0])
    return n_volumes, dims[0]


def _intent(array: gifti.GiftiDataArray) -> str:
    return str(gifti.gifti.intent_codes.niistring[array.intent])


def _value_arrays(name: object, image: gifti.GiftiImage) -> tuple[list[gifti.GiftiDataArray], NDArray | None]:
    """Return the arrays of values and, if a first array lists their vertices, the order that sorts those."""
    arrays = list(image.darrays)
    order = None
    if arrays and _intent(arrays[0]) == _NODE_INDEX:
        vertices = np.ravel(arrays.pop(0).data)
        order = np.argsort(vertices)
        if not np.array_equal(vertices[order], np.arange(len(vertices))):
            raise InputError(
                f"{name}: has values for only some vertices. Save it with a value for each vertex of the mesh, and 0 "
                "where there is none."
            )
    if not arrays:
        raise _damaged(name, "it has no data")
    return arrays, order


def _seconds(step: str | None) -> float | None:
    """GIFTI names no unit, and FreeSurfer writes milliseconds."""
    try:
        number = float(step or 0)
    except ValueError:
        return None
    return (number / 1000 if number >= 100 else number) if 0 < number < np.inf else None


def _map_names(path: Path) -> tuple[str, ...]:
    return tuple(array.meta.get("Name", "") for array in _value_arrays(path, load_gifti(path))[0])


def _scan(path: Path) -> _Half:
    """Reads as far as the end of the first array, so that its size is known before the others are decoded."""
    with open_input(path) as file:
        try:
            events = ElementTree.iterparse(file, ("start", "end"))
            root = next(events)[1]
            arrays = (one for event, one in events if (event, one.tag) == ("end", "DataArray"))
            array = next(arrays)
            n_arrays = int(root.attrib["NumberOfDataArrays"])
            if lists_vertices := array.get("Intent") == _NODE_INDEX:
                array = next(arrays)
                n_arrays -= 1
            dims = [int(array.attrib[f"Dim{axis}"]) for axis in range(int(array.attrib["Dimensionality"]))]
            labels = {
                int(one.get("Key") or one.get("Index") or 0): one.text or "" for one in root.iter("Label")
            }
        except (ElementTree.ParseError, StopIteration, KeyError, ValueError) as error:
            raise _damaged(path, str(error) or "it has no data") from None
        file.seek(max(0, os.fstat(file.fileno()).st_size - _TAIL_BYTES))
        if b"</GIFTI>" not in file.read():
            raise InputError(f"{path}: is cut short: it ends before its data do. Copy or download it again.")
    about = {one.findtext("Name", "").strip(): one.findtext("Value", "").strip() for one in root.iter("MD")}
    intent = array.get("Intent", "")
    shape = _shape(path, n_arrays, dims, intent)
    if lists_vertices:
        _value_arrays(path, load_gifti(path))
    are_named = n_arrays <= _MOST_NAMED and intent != "NIFTI_INTENT_TIME_SERIES" and bool(about.get("Name"))
    return _Half(
        str(path),
        SIDES.get(about.get(STRUCTURE_KEY, "")),
        *shape,
        lambda: load_gifti(path),
        _seconds(about.get("TimeStep")),
        labels if intent == "NIFTI_INTENT_LABEL" else None,
        hashlib.sha256(array.findtext("Data", "").encode()).digest(),
        _map_names(path) if are_named else (),
    )


def side_of(image: gifti.GiftiImage) -> str | None:
    """From its metadata, or else from the name of its file."""
    about = {key: value for one in (*image.darrays[:1], image) for key, value in one.meta.items()}
    if side := SIDES.get(about.get(STRUCTURE_KEY, "")):
        return side
    files = hemisphere_files(name := image.get_filename() or ".")
    return files and (LEFT if files[0] == Path(name) else RIGHT)


def _of_image(image: gifti.GiftiImage) -> _Half:
    name = image.get_filename() or "the GIFTI image"
    arrays, _ = _value_arrays(name, image)
    return _Half(
        name, side_of(image), *_shape(name, len(arrays), arrays[0].dims, _intent(arrays[0])), lambda: image
    )


def _values(half: _Half) -> NDArray:
    darrays, order = _value_arrays(half.name, half.load())
    arrays = [one.data for one in darrays]
    if arrays[0] is not None and _has_volumes_first(half.name, arrays[0].shape):
        arrays = [np.transpose(one) for one in arrays]
    if any(
        one is None or len(one) != half.n_vertices for one in [*arrays, arrays[0] if order is None else order]
    ):
        raise _damaged(half.name, "its arrays differ in length")
    values = np.concatenate([one.reshape(half.n_vertices, -1).T for one in arrays])
    if order is not None:
        values = values[:, order]
    if len(values) != half.n_volumes:
        raise _damaged(half.name, f"it has {len(values)} of {half.n_volumes} arrays")
    return values


def _joined(halves: dict[str, _Half], path: Path | None = None) -> Reader:
    first, *others = halves.values()
    for side, half in halves.items():
        if half.side not in (None, side):
            raise InputError(
                f"{half.name}: says inside that it is of the other hemisphere. Check which is right, and correct its "
                f"name or its {STRUCTURE_KEY}."
            )
        if half.n_volumes != first.n_volumes:
            raise InputError(
                f"{half.name}: has {half.n_volumes} volumes, but {first.name} has {first.n_volumes}. Give both "
                "hemispheres of one run."
            )
        if half.n_vertices != first.n_vertices:
            raise InputError(
                f"{half.name}: has {half.n_vertices:,} vertices, but {first.name} has {first.n_vertices:,}. Give "
                "both hemispheres on one standard mesh."
            )
    limits.check_grayordinates(first.name, first.n_volumes, len(halves) * first.n_vertices)
    label_names, renumbered = _joined_labels(first, *others)

    def read(take: Take) -> str:
        take(0, _values(first))
        for half in others:
            values = _values(half)
            take(
                first.n_vertices,
                np.vectorize(lambda key: renumbered.get(key, key))(values) if renumbered else values,
            )
        return checksum(path) if path else ""

    axis = GrayAxis(
        [Structure(side, np.arange(first.n_vertices), first.n_vertices) for side in halves], is_gifti=True
    )
    name = str(path or first.name)
    return Reader(
        name, axis, first.n_volumes, read, first.repetition_time, first.start, first.map_names, label_names
    )


def _joined_labels(left: _Half, right: _Half | None = None) -> tuple[dict[int, str] | None, dict[int, int]]:
    """The names of both hemispheres' labels, and new numbers for those that mean something else on the right."""
    if left.label_names is None or right is None or right.label_names is None:
        return left.label_names, {}
    names = dict(left.label_names)
    shift = max([*names, *right.label_names], default=0)
    renumbered = {
        key: key + shift for key, name in right.label_names.items() if key and names.get(key, name) != name
    }
    return {renumbered.get(key, key): name for key, name in right.label_names.items()} | names, renumbered


def open_gifti(path: str | os.PathLike[str]) -> Reader:
    """Either file of a pair gives both."""
    path = Path(path)
    if not (files := hemisphere_files(path)):
        half = _scan(path)
        return _joined({half.side or UNKNOWN_SIDE: half}, path)
    sides = zip((LEFT, RIGHT), files, strict=True)
    return _joined({side: _scan(file) for side, file in sides if file == path or os.path.lexists(file)}, path)


def check_sides(runs: Sequence[object]) -> None:
    """Refuse several GIFTI files of one subject that tell no side, as they may be its two hemispheres."""
    paths = [Path(run) for run in runs if isinstance(run, str | os.PathLike)]
    unnamed = [path for path in paths if path.suffix.lower() == ".gii" and not hemisphere_files(path)]
    unknown = [path for path in unnamed if len(unnamed) > 1 and _scan(path).side is None]
    if len(unknown) > 1:
        raise InputError(
            f"{brief_list(unknown, 2)}: do not say which hemisphere they are of, so they may be two runs or the "
            "halves of one. Put hemi-L or hemi-R in each file's name."
        )


def gifti_in_memory(source: gifti.GiftiImage | Hemispheres) -> Reader:
    if isinstance(source, Hemispheres):
        return _joined({LEFT: _of_image(source.left), RIGHT: _of_image(source.right)})
    half = _of_image(source)
    return _joined({half.side or UNKNOWN_SIDE: replace(half, side=None)})


def gifti_images(
    axis: GrayAxis, maps: NDArray, names: Sequence[str], intent: Intent | None = None
) -> list[gifti.GiftiImage]:
    """One for each structure, with an array for each of `maps` (n, axis.size)."""
    images = []
    for structure, values in zip(axis.structures, np.split(maps, axis.starts[1:-1], axis=1), strict=True):
        about = {
            f"intent_p{number}": str(one) for number, one in enumerate(intent.parameters if intent else (), 1)
        }
        arrays = [
            gifti.GiftiDataArray(
                row.astype(np.float32), intent.name if intent else "none", meta={"Name": name, **about}
            )
            for row, name in zip(values, names, strict=True)
        ]
        side = [(STRUCTURE_KEY, word) for word, own in SIDES.items() if own == structure.name]
        images.append(gifti.GiftiImage(meta=gifti.GiftiMetaData(dict(side)), darrays=arrays))
    return images
