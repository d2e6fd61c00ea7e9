"""Define a fitted analysis: the model, its design, and the record of what it was fitted to."""

from dataclasses import dataclass

from numpy.typing import NDArray

from hcica_nipype.design.design import Design
from hcica_nipype.model.result import Fit
from hcica_nipype.results.sample import Sample


@dataclass(frozen=True)
class Analysis:
    """An analysis holds a fitted model together with its design and the record of its subjects, runs and mask."""

    fit: Fit
    design: Design
    sample: Sample
    variance_explained: NDArray
    """The fraction (networks,) of the variance that each initial map explains. The networks are sorted by it."""
    start_settings: dict[str, int]
    """The group ICA's ``n_starts`` and ``random_seed``. It is empty if the user gave the initial maps."""
    stability: dict[str, NDArray] | None = None
    given_names: list[str] | None = None
    """The name of each network that the user gave, which may be empty. It is None if a group ICA found them."""
    voxel_scale: NDArray | None = None
    """The number (voxels,) by which each voxel was divided in all subjects. It is None for fits of format 1."""
    other_version: str | None = None
    """The program that stored the fit, such as "hcica-nipype 0.1.0", if that was not this version."""
