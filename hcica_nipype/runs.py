"""Records of what is known about a run before its image data are read."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Run:
    """A run is one BOLD series with the files that belong to it. All paths are absolute."""

    bold: Path
    confounds: Path | None = None
    confounds_json: Path | None = None
    mask: Path | None = None
    events: Path | None = None
    repetition_time: float | None = None
    """The repetition time in seconds. It comes from the JSON sidecar or, failing that, from the image's header."""
    entities: dict[str, str] = field(default_factory=dict)
    """The BIDS entities that name the run's outputs, such as ses, task and run, in BIDS order. They tell the run
    from the subject's other runs. They do not include sub, space, res or desc."""
    outliers: Path | None = None
    """XCP-D's table of the volumes that it censored or interpolated."""
    sidecars: tuple[Path, ...] = ()
    """The JSON files that describe the run, including inherited ones. The most specific comes first."""
    regressed: Path | None = None
    """XCP-D's table of the regressors that it removed."""
    mean_displacement: float | None = None
    """The mean framewise displacement, from a mean_fd column of the covariates. Used if the run has no confounds."""
    line: int = 0
    """The line of the study table that lists the run. For input from Python, it is the position in the list."""
    regressors: Any = field(default=None, compare=False)
    """The confounds that came with the run in Python. After `with_denoising` they are a DataFrame or None."""
    reduced: Path | None = None
    """The file into which the participant level has reduced the run. Of `bold`, only the name is then known."""
    motion: tuple[float, int] | None = None
    """A reduced run's mean framewise displacement and number of volumes, in place of its confounds."""


@dataclass(frozen=True)
class Exclusion:
    """Records a run that is left out of the analysis, and why."""

    subject: str
    bold: str
    reason: str
    """`ON_REQUEST`, `TOO_SHORT` or `NO_COVARIATES`. Each completes the phrase "2 runs were left out"."""


ON_REQUEST = "on request"
TOO_SHORT = "for too few usable volumes"
NO_COVARIATES = "for missing covariates"
