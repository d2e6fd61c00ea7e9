"""Recognise the format of a file or of an object in memory, and open it with the matching reader."""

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
    """Tell whether a path or an image is a NIfTI volume, rather than CIFTI, GIFTI or a table of parcels.

    A file of unknown format counts as a volume, so that the NIfTI reader reports the error.
    """
    if not isinstance(source, str | os.PathLike):
        return isinstance(source, SpatialImage)
    if _is_gifti(source) or _TABLE.search(os.fspath(source)):
        return False
    if pair_files(source):
        return True
    with open_stream(source) as stream:
        header = stream.nifti_header()
    return header is None or not is_cifti(header)


def open_reader(source: Any, *, keep_values: bool = False) -> Reader:
    """Open CIFTI, GIFTI or parcel data, given as a path, a nibabel image, a DataFrame or an array.

    Raise an `InputError` for a NIfTI volume. Pass `keep_values` if they are about to be read; see `open_table`.
    """
    if is_volume(source):
        raise InputError(
            f"{name_of(source)}: is not CIFTI, GIFTI or a table of parcels, as the runs are. "
            "Give a file in the same format as the runs."
        )
    if isinstance(source, str | os.PathLike):
        if _TABLE.search(os.fspath(source)):
            return open_table(source, keep_values=keep_values)
        return open_gifti(source) if _is_gifti(source) else open_cifti(source)
    if isinstance(source, Cifti2Image):
        return cifti_in_memory(source)
    if isinstance(source, GiftiImage | Hemispheres):
        return gifti_in_memory(source)
    return table_in_memory(source)


def open_maps(source: Any) -> Reader:
    """Open a CIFTI, GIFTI or parcel file that holds maps, such as a mask or a template.

    If it is unclear whether a table's rows or its columns are the parcels, the longer side is taken as the parcels.
    """
    reader = open_reader(source, keep_values=True)
    if reader.transposed and reader.transposed.n_volumes < reader.n_volumes:
        return reader.transposed
    return reader
