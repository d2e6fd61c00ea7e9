"""Which format a file, or an object in memory, has."""

import os
import re
from typing import Any

from nibabel.cifti2 import Cifti2Image
from nibabel.gifti import GiftiImage
from nibabel.spatialimages import SpatialImage

from hcica_nipype.errors import InputError
from hcica_nipype.files import pair_files
from hcica_nipype.spaces.formats.cifti import cifti_in_memory, open_cifti
from hcica_nipype.spaces.formats.gifti import Hemispheres, gifti_in_memory, open_gifti
from hcica_nipype.spaces.formats.parcel_tables import open_table, table_in_memory
from hcica_nipype.spaces.formats.stream import is_cifti, open_stream
from hcica_nipype.spaces.listed.reader import Reader
from hcica_nipype.spaces.volumes.nifti import name_of

IMAGES = SpatialImage | Cifti2Image | GiftiImage | Hemispheres
_TABLE = re.compile(r"\.(npy|[tc]sv|1D|txt)(\.gz)?$", re.IGNORECASE)


def _is_gifti(path: str | os.PathLike[str]) -> bool:
    return os.fspath(path).lower().endswith(".gii")


def is_volume(source: Any) -> bool:
    """A file of no known format counts as one, and is refused when it is read."""
    if not isinstance(source, str | os.PathLike):
        return isinstance(source, SpatialImage)
    if _is_gifti(source) or _TABLE.search(os.fspath(source)):
        return False
    if pair_files(source):
        return True
    with open_stream(source) as stream:
        header = stream.nifti_header()
    return header is None or not is_cifti(header)


def open_reader(source: Any) -> Reader:
    """Of a path, an image, a DataFrame or an array."""
    if is_volume(source):
        raise InputError(
            f"{name_of(source)}: is not CIFTI, GIFTI or a table of parcels, as the runs are. Give a file of their kind."
        )
    if isinstance(source, str | os.PathLike):
        if _TABLE.search(os.fspath(source)):
            return open_table(source)
        return open_gifti(source) if _is_gifti(source) else open_cifti(source)
    if isinstance(source, Cifti2Image):
        return cifti_in_memory(source)
    if isinstance(source, GiftiImage | Hemispheres):
        return gifti_in_memory(source)
    return table_in_memory(source)


def open_maps(source: Any) -> Reader:
    """A table of maps that does not say which way it lies has more parcels than maps."""
    reader = open_reader(source)
    return (
        reader.transposed if reader.transposed and reader.transposed.n_volumes < reader.n_volumes else reader
    )
