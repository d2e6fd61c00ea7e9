"""This internal package reads a study from a derivatives folder, a study table, or Python objects.

Each kind of input gives subjects with their runs, and covariate tables whose rows are matched with those subjects.
"""

import os
from dataclasses import dataclass, field

from hcica_nipype.design.units import Unit
from hcica_nipype.files import absolute
from hcica_nipype.runs import Exclusion
from hcica_nipype.settings import Selection
from hcica_nipype.spaces.space import Anatomy
from hcica_nipype.study.covariates import MatchedTable


@dataclass(frozen=True)
class FoundRuns:
    """This class holds the runs that were found in a derivatives folder or a study table, before they are checked."""

    subjects: tuple[Unit, ...] = ()
    """The selected subjects with their runs, sorted by label."""
    labels: set[str] = field(default_factory=set)
    """The labels of all subjects that have images, whether they were selected or not."""
    task: str | None = None
    space: str | None = None
    """The value of the space entity, without resolution or cohort."""
    records: list[MatchedTable] = field(default_factory=list)
    """The covariate tables. A study table is itself one of them."""
    is_denoised: bool = True
    """Whether the runs count as fully processed, so that they are neither denoised nor smoothed by default."""
    anatomy: Anatomy = field(default_factory=Anatomy)
    exclusions: tuple[Exclusion, ...] = ()
    notices: tuple[str, ...] = ()
    pipelines: list[dict[str, str]] = field(default_factory=list)
    """The name and version of each pipeline in the folder's ``dataset_description.json``."""


def given_atlas(selection: Selection) -> str | None:
    """Return the absolute path of ``--atlas``, or None if the option is absent or is a name and not a file."""
    return str(absolute(selection.atlas)) if selection.atlas and os.path.lexists(selection.atlas) else None
