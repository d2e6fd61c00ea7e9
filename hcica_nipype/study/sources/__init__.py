"""The kinds of input. Each gives subjects with their runs, and tables whose rows are matched with them. Internal."""

import os
from dataclasses import dataclass, field

from hcica_nipype.design.units import Unit
from hcica_nipype.files import absolute
from hcica_nipype.runs import Exclusion
from hcica_nipype.settings import Selection
from hcica_nipype.spaces.space import Anatomy
from hcica_nipype.study.covariates import Records


@dataclass(frozen=True)
class Found:
    """The runs of a folder or of a study table."""

    subjects: tuple[Unit, ...] = ()
    """Sorted by label."""
    labels: set[str] = field(default_factory=set)
    """Of all subjects with images, selected or not."""
    task: str | None = None
    space: str | None = None
    """The value of the space entity, without resolution or cohort."""
    records: list[Records] = field(default_factory=list)
    """The tables of covariates. A study table is its own."""
    is_ready: bool = True
    """Whether the runs are neither denoised nor smoothed by default."""
    anatomy: Anatomy = field(default_factory=Anatomy)
    exclusions: tuple[Exclusion, ...] = ()
    notices: tuple[str, ...] = ()
    pipelines: list[dict[str, str]] = field(default_factory=list)
    """Those that a folder names."""


def given_atlas(selection: Selection) -> str | None:
    """Return the path of --atlas, unless that is only a name."""
    return str(absolute(selection.atlas)) if selection.atlas and os.path.lexists(selection.atlas) else None
