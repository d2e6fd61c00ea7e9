"""Define the recipe of a fit, which says how it was made, and its origin, which says what it was made from.

The recipe holds nothing about any person. It is all that is needed to treat new runs as the fit treated its own.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import PurePath

from numpy.typing import NDArray

from hcica_nipype.results.naming import Network
from hcica_nipype.results.regions import Regions
from hcica_nipype.results.tables import PlainTable
from hcica_nipype.settings import Cleaning, Questions, Selection, StartSettings


@dataclass(frozen=True, kw_only=True, eq=False)
class Recipe:
    """A recipe says how the runs of a fit were read, cleaned and scaled, and what was asked of the fit."""

    cleaning: Cleaning
    """The cleaning of each run. Its ``denoise`` is "custom" if the user supplied the regressors."""
    run_scaling: str | None = None
    """How the runs were brought to one unit, as `study_scale` names it. It is None in stored fits of format 1."""
    typical_noise: float | None = None
    """The unit of the cleaned data, as in `Rescaling`. Stored fits before format 4 have none."""
    is_standardised: bool = False
    """Whether the voxels of some run had been scaled to one variance before the run was read."""
    has_noise_map: bool = True
    """False if the voxels were to be divided by their noise, but most runs had no noise to measure."""
    space_name: str | None = None
    """The name of the runs' standard space. Without one, the space is guessed from the mask's shape."""
    columns: list[str] | None = None
    """The names of the voxels, if the runs were DataFrames whose columns the mask does not name."""
    kept_inputs: NDArray | None = None
    """Whether each column of the arrays that were fitted is in the fit. Stored fits before format 5 may lack it."""
    room: int | None = None
    """For how many networks a new subject keeps dimensions. If None, the fit's own subjects tell it."""
    order_rule: str | None = None
    """Which rule chose the number of networks, as in `Order`. Stored fits before format 5 do not say."""
    start: StartSettings | None = None
    """The seed, and the group ICA's number of starts. It is None if the fit was not told how its start was made."""
    questions: Questions = field(default_factory=Questions)
    networks: list[Network] | None = None
    """The networks' names and flags, once they were looked up. They outlive the template's file."""
    template_matches: PlainTable | None = None
    regions: Regions | None = None
    """The regions of the anatomical atlas in `questions`. They outlive the atlas's file."""

    @property
    def seed(self) -> int:
        """Return the seed of the stability refits and of the permutations."""
        return (self.start or StartSettings()).random_seed

    def asking(self, questions: Questions) -> "Recipe":
        """Return the recipe with other questions. Its template and regions stay, unless those name others."""
        template = questions.template or self.questions.template
        regions = questions.regions or self.questions.regions
        return replace(self, questions=replace(questions, template=template, regions=regions))


@dataclass(frozen=True, kw_only=True)
class Origin:
    """An origin says where the runs and covariates of a fit came from, and which runs were left out."""

    source: str = ""
    """The path of the folder or of the study table. It is empty for runs that were given in Python."""
    kind: str = "python"
    task: str | None = None
    pipelines: list[dict[str, str]] = field(default_factory=list)
    is_ready: bool = True
    """Whether the runs counted as fully processed."""
    selection: Selection = field(default_factory=Selection)
    networks_file: str | None = None
    exclusions: list[dict[str, str]] = field(default_factory=list)
    """The subject, the file and the reason of each run that was left out before the analysis."""
    checksums: dict[str, str] = field(default_factory=dict)
    """The SHA-256 checksum of each input other than the runs, by its path."""


def named_in(paths: Iterable[str | PurePath | None], entity: str) -> str | None:
    """Return an `entity`, such as the space, from these files' BIDS names, or None unless they have exactly one."""
    found = (
        re.search(rf"(?:^|_){entity}-([A-Za-z0-9+]+)[_.]", PurePath(path).name) for path in paths if path
    )
    names = {match[1] for match in found if match}
    return names.pop() if len(names) == 1 else None
