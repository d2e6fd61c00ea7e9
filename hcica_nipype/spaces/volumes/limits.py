"""The largest inputs that are accepted. A claim of more is refused before anything is allocated."""

from hcica_nipype.errors import InputError

MAX_GRID_VOXELS = 100_000_000
"""The MNI box at 0.5 mm has 69 million."""
MAX_MASK_VOXELS = 5_000_000
"""A brain at 1 mm has 1.9 million."""
MAX_VOLUMES = 50_000
"""In one run. A run of the Human Connectome Project has 1,200."""
MAX_RUN_VALUES = 4_000_000_000
"""Volumes times mask voxels in one run: 16 GB in float32."""


def check_grid(name: object, shape: tuple[int, int, int], n_volumes: int) -> None:
    size = "×".join(map(str, shape))
    if shape[0] * shape[1] * shape[2] > MAX_GRID_VOXELS:
        raise InputError(
            f"{name}: the header claims {size} voxels, over the limit of {MAX_GRID_VOXELS:,}. "
            "Replace the file if it is damaged, or resample it to larger voxels."
        )
    if n_volumes > MAX_VOLUMES:
        raise InputError(
            f"{name}: the header claims {n_volumes:,} volumes, over the limit of {MAX_VOLUMES:,}. "
            "Replace the file if it is damaged, or split it into runs."
        )


def check_mask(name: object, n_voxels: int) -> None:
    if n_voxels > MAX_MASK_VOXELS:
        raise InputError(
            f"{name}: {n_voxels:,} voxels in the mask, over the limit of {MAX_MASK_VOXELS:,}. "
            "Give a smaller --mask, or resample the runs to larger voxels."
        )


def check_series(name: object, n_volumes: int, n_voxels: int) -> None:
    if n_volumes * n_voxels > MAX_RUN_VALUES:
        raise InputError(
            f"{name}: {n_volumes:,} volumes of {n_voxels:,} mask voxels are over the limit of "
            f"{MAX_RUN_VALUES:,} values a run. Split it into runs, or give a smaller --mask."
        )
