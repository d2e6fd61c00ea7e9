"""Read and write GIFTI time series and maps, which have one file for each hemisphere."""

import hashlib
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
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
_TAIL_BYTES = 256  # the closing XML tag is looked for in this many bytes at the end of a file
_MOST_NAMED = 200  # a file with more arrays is taken as a time series, and their names are not read
_NOT_VALUES = ("NIFTI_INTENT_POINTSET", "NIFTI_INTENT_TRIANGLE")
_NODE_INDEX = "NIFTI_INTENT_NODE_INDEX"
_COARSEST_MESH = 642  # vertices in fsaverage3


class Hemispheres(NamedTuple):
    """Hold the left and right GIFTI images of one run, or of one set of maps."""

    left: gifti.GiftiImage
    right: gifti.GiftiImage


@dataclass(frozen=True)
class _HemisphereFile:
    """Hold the metadata of one hemisphere's GIFTI file or image, and a function that loads its data."""

    name: str
    side: str | None
    """The hemisphere that the file declares, or None if it declares none."""
    n_volumes: int
    n_vertices: int
    load: Callable[[], gifti.GiftiImage]
    repetition_time: float | None = None
    label_names: dict[int, str] | None = None
    start: bytes = b""
    map_names: tuple[str, ...] = ()


def load_gifti(path: Path) -> gifti.GiftiImage:
    """Load a GIFTI file with nibabel, and raise an `InputError` if it is missing or damaged."""
    open_input(path).close()
    try:
        return gifti.GiftiImage.from_filename(path)
    except Exception as error:  # nibabel, expat, base64 and zlib each fail in their own way
        raise _damaged(path, error) from None


def _damaged(name: object, error: object) -> InputError:
    return InputError(f"{name}: is not a valid GIFTI file ({error}). Copy or make it again.")


def _is_mesh_size(count: int) -> bool:
    """Tell whether `count` is the number of vertices of a standard mesh, for one hemisphere or for both.

    Standard meshes are subdivided icosahedra, which have 10 n² + 2 vertices for a whole number n.
    """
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
    """Return the numbers of volumes and of vertices in a GIFTI file, from the number and the shape of its arrays.

    A time series is stored either as one array for each volume, or as a single 2D array.
    """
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
    """Return the name of a GIFTI array's NIfTI intent, such as "NIFTI_INTENT_LABEL"."""
    return str(gifti.gifti.intent_codes.niistring[array.intent])


def _value_arrays(name: object, image: gifti.GiftiImage) -> tuple[list[gifti.GiftiDataArray], NDArray | None]:
    """Return a GIFTI image's data arrays, and the indices that put their values in vertex order.

    The indices are None unless the image begins with an array of node indices.
    """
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
    """Convert a GIFTI file's TimeStep to a repetition time in seconds, or return None if it is missing or invalid.

    GIFTI does not specify the unit, and FreeSurfer writes milliseconds. Values of 100 or more are taken as those.
    """
    try:
        number = float(step or 0)
    except ValueError:
        return None
    if not 0 < number < np.inf:
        return None
    return number / 1000 if number >= 100 else number


def _map_names(path: Path) -> tuple[str, ...]:
    """Return the name of each map in a GIFTI file, with an empty string for a map that has none."""
    return tuple(array.meta.get("Name", "") for array in _value_arrays(path, load_gifti(path))[0])


def _scan(path: Path) -> _HemisphereFile:
    """Read a GIFTI file's metadata, and check that the file is complete and not too large.

    The XML is parsed only to the end of the first data array, so the size is checked before the data are decoded.
    """
    with open_input(path) as file:
        try:
            events = ElementTree.iterparse(file, ("start", "end"))
            root = next(events)[1]
            arrays = (element for event, element in events if (event, element.tag) == ("end", "DataArray"))
            array = next(arrays)
            n_arrays = int(root.attrib["NumberOfDataArrays"])
            lists_vertices = array.get("Intent") == _NODE_INDEX
            if lists_vertices:
                array = next(arrays)
                n_arrays -= 1
            dims = [int(array.attrib[f"Dim{axis}"]) for axis in range(int(array.attrib["Dimensionality"]))]
            labels = {
                int(element.get("Key") or element.get("Index") or 0): element.text or ""
                for element in root.iter("Label")
            }
        except (ElementTree.ParseError, StopIteration, KeyError, ValueError) as error:
            raise _damaged(path, str(error) or "it has no data") from None
        file.seek(max(0, os.fstat(file.fileno()).st_size - _TAIL_BYTES))
        if b"</GIFTI>" not in file.read():
            raise InputError(f"{path}: is cut short: it ends before its data do. Copy or download it again.")
    metadata = {
        element.findtext("Name", "").strip(): element.findtext("Value", "").strip()
        for element in root.iter("MD")
    }
    intent = array.get("Intent", "")
    shape = _shape(path, n_arrays, dims, intent)
    if lists_vertices:
        _value_arrays(path, load_gifti(path))  # raises an error unless every vertex is listed
    are_named = (
        n_arrays <= _MOST_NAMED and intent != "NIFTI_INTENT_TIME_SERIES" and bool(metadata.get("Name"))
    )
    return _HemisphereFile(
        str(path),
        SIDES.get(metadata.get(STRUCTURE_KEY, "")),
        *shape,
        lambda: load_gifti(path),
        _seconds(metadata.get("TimeStep")),
        labels if intent == "NIFTI_INTENT_LABEL" else None,
        hashlib.sha256(array.findtext("Data", "").encode()).digest(),
        _map_names(path) if are_named else (),
    )


def side_of(image: gifti.GiftiImage) -> str | None:
    """Return the hemisphere of a GIFTI image, from its metadata or else its file name, or None if neither tells."""
    metadata = {key: value for part in (*image.darrays[:1], image) for key, value in part.meta.items()}
    if side := SIDES.get(metadata.get(STRUCTURE_KEY, "")):
        return side
    name = image.get_filename() or "."
    files = hemisphere_files(name)
    if not files:
        return None
    return LEFT if files[0] == Path(name) else RIGHT


def _describe_image(image: gifti.GiftiImage) -> _HemisphereFile:
    """Collect the hemisphere and the size of a GIFTI image that is already in memory."""
    name = image.get_filename() or "the GIFTI image"
    arrays, _ = _value_arrays(name, image)
    shape = _shape(name, len(arrays), arrays[0].dims, _intent(arrays[0]))
    return _HemisphereFile(name, side_of(image), *shape, lambda: image)


def _values(hemisphere: _HemisphereFile) -> NDArray:
    """Load one hemisphere's data as an array (volumes, vertices), and check that it has the declared size."""
    darrays, order = _value_arrays(hemisphere.name, hemisphere.load())
    arrays = [darray.data for darray in darrays]
    if arrays[0] is not None and _has_volumes_first(hemisphere.name, arrays[0].shape):
        arrays = [np.transpose(array) for array in arrays]
    to_check = arrays if order is None else [*arrays, order]
    if any(array is None or len(array) != hemisphere.n_vertices for array in to_check):
        raise _damaged(hemisphere.name, "its arrays differ in length")
    values = np.concatenate([array.reshape(hemisphere.n_vertices, -1).T for array in arrays])
    if order is not None:
        values = values[:, order]
    if len(values) != hemisphere.n_volumes:
        raise _damaged(hemisphere.name, f"it has {len(values)} of {hemisphere.n_volumes} arrays")
    return values


def _joined(hemispheres: dict[str, _HemisphereFile], path: Path | None = None) -> Reader:
    """Combine one or two GIFTI hemispheres into one reader, whose columns are the left and then the right vertices.

    `hemispheres` is keyed by the side that each is expected to be. Raise an `InputError` if one declares the other
    side, or if they differ in their numbers of volumes or vertices.
    """
    first, *others = hemispheres.values()
    for side, hemisphere in hemispheres.items():
        if hemisphere.side not in (None, side):
            raise InputError(
                f"{hemisphere.name}: its metadata give the opposite hemisphere to the one it is used for. Check which "
                f"is correct, and change the file's name or its {STRUCTURE_KEY}."
            )
        if hemisphere.n_volumes != first.n_volumes:
            raise InputError(
                f"{hemisphere.name}: has {hemisphere.n_volumes} volumes, but {first.name} has {first.n_volumes}. "
                "Give both hemispheres of one run."
            )
        if hemisphere.n_vertices != first.n_vertices:
            raise InputError(
                f"{hemisphere.name}: has {hemisphere.n_vertices:,} vertices, but {first.name} has "
                f"{first.n_vertices:,}. Give both hemispheres on one standard mesh."
            )
    limits.check_grayordinates(first.name, first.n_volumes, len(hemispheres) * first.n_vertices)
    label_names, renumbered = _joined_labels(first, *others)

    def read(take: Take) -> str:
        take(0, _values(first))
        for hemisphere in others:
            values = _values(hemisphere)
            if renumbered:
                values = np.vectorize(lambda key: renumbered.get(key, key))(values)
            take(first.n_vertices, values)
        return checksum(path) if path else ""

    structures = [Structure(side, np.arange(first.n_vertices), first.n_vertices) for side in hemispheres]
    axis = GrayAxis(structures, is_gifti=True)
    name = str(path or first.name)
    return Reader(
        name, axis, first.n_volumes, read, first.repetition_time, first.start, first.map_names, label_names
    )


def _joined_labels(
    left: _HemisphereFile, right: _HemisphereFile | None = None
) -> tuple[dict[int, str] | None, dict[int, int]]:
    """Merge the label tables of two hemispheres, renumbering right labels whose number has another name on the left.

    Return the name of each label (None if the files are not atlases), and a dict from old to new right label
    numbers.
    """
    if left.label_names is None or right is None or right.label_names is None:
        return left.label_names, {}
    names = dict(left.label_names)
    shift = max([*names, *right.label_names], default=0)
    renumbered = {
        key: key + shift for key, name in right.label_names.items() if key and names.get(key, name) != name
    }
    return {renumbered.get(key, key): name for key, name in right.label_names.items()} | names, renumbered


def open_gifti(path: str | os.PathLike[str]) -> Reader:
    """Open a GIFTI file, together with the other hemisphere's file if that exists. Either file may be given."""
    path = Path(path)
    if not (files := hemisphere_files(path)):
        hemisphere = _scan(path)
        return _joined({hemisphere.side or UNKNOWN_SIDE: hemisphere}, path)
    sides = zip((LEFT, RIGHT), files, strict=True)
    return _joined({side: _scan(file) for side, file in sides if file == path or os.path.lexists(file)}, path)


def check_sides(runs: Sequence[object]) -> None:
    """Raise an `InputError` if a subject has several GIFTI files whose hemisphere is unknown.

    Such files could be separate runs, or the two hemispheres of one run.
    """
    paths = [Path(run) for run in runs if isinstance(run, str | os.PathLike)]
    unnamed = [path for path in paths if path.suffix.lower() == ".gii" and not hemisphere_files(path)]
    unknown = [path for path in unnamed if len(unnamed) > 1 and _scan(path).side is None]
    if len(unknown) > 1:
        raise InputError(
            f"{brief_list(unknown, 2)}: do not say which hemisphere they hold, so they may be two runs or the "
            "two hemispheres of one run. Put hemi-L or hemi-R in each file's name."
        )


def gifti_in_memory(source: gifti.GiftiImage | Hemispheres) -> Reader:
    """Return a reader for a nibabel GIFTI image, or for a pair of left and right images."""
    if isinstance(source, Hemispheres):
        return _joined({LEFT: _describe_image(source.left), RIGHT: _describe_image(source.right)})
    hemisphere = _describe_image(source)
    return _joined({hemisphere.side or UNKNOWN_SIDE: hemisphere})


def gifti_images(
    axis: GrayAxis, maps: NDArray, names: Sequence[str], intent: Intent | None = None
) -> list[gifti.GiftiImage]:
    """Convert `maps` (n, axis.size) to one GIFTI image for each hemisphere, with a named data array for each map."""
    intent_name = intent.name if intent else "none"
    parameters = intent.parameters if intent else ()
    intent_metadata = {f"intent_p{number}": str(value) for number, value in enumerate(parameters, 1)}
    images = []
    for structure, values in zip(axis.structures, np.split(maps, axis.starts[1:-1], axis=1), strict=True):
        arrays = [
            gifti.GiftiDataArray(row.astype(np.float32), intent_name, meta={"Name": name, **intent_metadata})
            for row, name in zip(values, names, strict=True)
        ]
        metadata = [(STRUCTURE_KEY, name) for name, side in SIDES.items() if side == structure.name]
        images.append(gifti.GiftiImage(meta=gifti.GiftiMetaData(metadata), darrays=arrays))
    return images
