"""Set the largest input sizes that are accepted.

Sizes are checked from a file's header before memory is allocated, so a damaged header cannot exhaust the memory.
"""

from hcica_nipype.errors import InputError

MAX_GRID_VOXELS = 100_000_000
"""The most voxels in one volume of an image. The MNI bounding box at 0.5 mm has 69 million."""
MAX_MASK_VOXELS = 5_000_000
"""The most voxels in the analysis mask. A brain at 1 mm has 1.9 million."""
MAX_VOLUMES = 50_000
"""The most volumes in one run. A run of the Human Connectome Project has 1,200."""
MAX_RUN_VALUES = 4_000_000_000
"""The most values (volumes × mask voxels) in one run. They take 16 GB in float32."""
MAX_GRAYORDINATES = 1_000_000
"""The most grayordinates in a CIFTI file or a pair of GIFTI files. fsaverage has 327,684 in all."""
MAX_CIFTI_HEADER_BYTES = 50 * 2**20
"""The largest CIFTI header. The header of a file with 91,282 grayordinates takes 0.6 MB."""
MAX_PARCELS = 100_000
MAX_TABLE_VALUES = 50_000_000
"""The most values (volumes × parcels) in a table of parcel time series."""
MAX_TABLE_BYTES = 100 * 2**20
"""The largest text file of parcel time series, measured after decompression."""
_REPLACE = "Replace the file if it is damaged, or give a smaller one"


def check_count(name: object, count: int, limit: int, things: str, remedy: str = _REPLACE) -> None:
    """Raise an `InputError` if the file `name` has more than `limit` of some `things`, such as "volumes"."""
    if count > limit:
        raise InputError(f"{name}: has or claims {count:,} {things}, over the limit of {limit:,}. {remedy}.")


def check_grayordinates(name: object, n_volumes: int, n_columns: int) -> None:
    """Raise an `InputError` if a CIFTI or GIFTI file has too many grayordinates, volumes or values."""
    check_count(name, n_columns, MAX_GRAYORDINATES, "grayordinates")
    check_count(name, n_volumes, MAX_VOLUMES, "volumes")
    check_count(name, n_volumes * n_columns, MAX_RUN_VALUES, "values")


def check_mask(name: object, n_voxels: int) -> None:
    """Raise an `InputError` if the analysis mask has too many voxels."""
    remedy = "Give a smaller --mask, or resample the runs to larger voxels"
    check_count(name, n_voxels, MAX_MASK_VOXELS, "voxels in the mask", remedy)


def check_series(name: object, n_volumes: int, n_voxels: int) -> None:
    """Raise an `InputError` if a run has too many values (volumes × mask voxels) to be held in memory."""
    if n_volumes * n_voxels > MAX_RUN_VALUES:
        raise InputError(
            f"{name}: {n_volumes:,} volumes of {n_voxels:,} mask voxels are over the limit of "
            f"{MAX_RUN_VALUES:,} values a run. Split it into runs, or give a smaller --mask."
        )
