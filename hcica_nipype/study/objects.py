"""Take the objects of nilearn, nibabel and pandas where their users would pass them, and refuse others by name."""

import atexit
import os
import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from nibabel import Nifti1Image, gifti, load
from nibabel.cifti2 import Cifti2Image
from nibabel.spatialimages import SpatialImage

from hcica_nipype.errors import InputError
from hcica_nipype.spaces.kinds import count_maps, is_image, join_hemispheres, lists_columns
from hcica_nipype.spaces.name_tables import names_files

_CLEANING_OF_MASKERS = ("smoothing_fwhm", "standardize", "detrend", "high_pass", "low_pass")


def is_path(value: Any) -> bool:
    """Return whether a value is the path of a file."""
    return isinstance(value, str | os.PathLike)


def as_file(name: str, value: Any) -> Any:
    """Return an image or a DataFrame as the path of a file, for a reader that needs one. Other values are unchanged.

    The file is temporary, unless the image is still as its own file has it.
    """
    if not isinstance(value, SpatialImage | Cifti2Image | pd.DataFrame):
        return value
    if not isinstance(value, pd.DataFrame) and value.get_filename() and not value.in_memory:
        return value.get_filename()
    folder = Path(tempfile.mkdtemp(prefix="hcica-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    if isinstance(value, pd.DataFrame):
        value.to_csv(folder / f"{name}.tsv", sep="\t", index=False, na_rep="n/a")
    else:
        image = value if isinstance(value, Cifti2Image) else Nifti1Image.from_image(value)
        (folder / f"{name}.nii").write_bytes(image.to_bytes())
        for table in names_files(value.get_filename()):
            shutil.copyfile(table, folder / f"{name}{table.suffix}")
    return folder / f"{name}.{'tsv' if isinstance(value, pd.DataFrame) else 'nii'}"


def _from_surface_image(value: Any) -> Any:
    """Convert one of nilearn's SurfaceImages to a GIFTI image for each hemisphere. Other values are unchanged."""
    if not hasattr(value, "mesh"):
        return value
    images = []
    for side, values in value.data.parts.items():
        meta = gifti.GiftiMetaData(AnatomicalStructurePrimary=f"Cortex{side.capitalize()}")
        rows = np.atleast_2d(np.transpose(values)).astype(np.float32)
        images.append(gifti.GiftiImage(meta=meta, darrays=list(map(gifti.GiftiDataArray, rows))))
    return join_hemispheres(images)[0]


def as_run(name: object, value: Any) -> Any:
    """Return a run as a path, an image, a DataFrame or an array of numbers."""
    value = _from_surface_image(value)
    if is_path(value) or is_image(value) or isinstance(value, pd.DataFrame):
        return value
    try:
        # A masked value is missing, whatever number lies under the mask.
        array = value.astype(float).filled(np.nan) if np.ma.is_masked(value) else np.asarray(value)
        array = array.astype(float) if array.dtype == object and array.ndim == 2 else array
    except (TypeError, ValueError):
        array = np.array(None)
    if array.dtype.kind not in "biuf":
        raise InputError(
            f"{name}: is a {type(value).__name__} that is no array of numbers. Give a path, an image, or an array "
            "(volumes, voxels)."
        )
    return array


def as_mask(mask: Any, runs: Sequence[Any], notices: list[str]) -> Any:
    """Return the estimator's `mask` as a path, an image or a table of parcels.

    Of one of nilearn's maskers, only the mask is used. An array of voxels is placed on the grid of the `runs`.
    """
    kind = type(mask).__name__
    if hasattr(mask, "fit_transform"):
        if any(hasattr(mask, regions) for regions in ("labels_img", "maps_img", "seeds")):
            raise InputError(
                f"mask is a {kind}, which extracts regions. Give the arrays of its transform as the runs."
            )
        if unused := [name for name in _CLEANING_OF_MASKERS if getattr(mask, name, None)]:
            notices.append(
                f"Only the mask of the {kind} is used, and not its {', '.join(unused)}. Give --fwhm to smooth, or give "
                "the arrays of its transform as the runs."
            )
        # A masker without a mask would find one from the data, as the fit then does.
        mask = getattr(mask, "mask_img_", getattr(mask, "mask_img", mask))
    mask = _from_surface_image(mask)
    if isinstance(mask, list | tuple) and len(mask) == 2 and all(map(is_image, mask)):
        return join_hemispheres(mask)[0]
    is_array = isinstance(mask, np.ndarray | pd.DataFrame)
    are_volumes = is_array and not lists_columns(runs[0])
    if are_volumes or (is_array and mask.ndim == 3):
        # Counting the volumes first refuses a damaged file by name.
        first: Any = load(runs[0]) if are_volumes and is_path(runs[0]) and count_maps(runs[0]) else runs[0]
        if not are_volumes or first.shape[:3] != mask.shape:
            raise InputError(
                f"mask is an array of shape {mask.shape}, which does not say where its voxels lie. Give an image, "
                "such as nibabel.Nifti1Image(mask.astype('uint8'), affine)."
            )
        return Nifti1Image((mask > 0).astype(np.uint8), first.affine)
    if mask is None or is_path(mask) or is_image(mask) or is_array:
        return mask
    raise InputError(
        f"mask is a {kind}. Give a path, an image, or one of nilearn's maskers of voxels or vertices."
    )
