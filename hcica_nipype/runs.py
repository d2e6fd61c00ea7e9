"""What is known of a run before any image data is read."""

from dataclasses import dataclass, field
from pathlib import Path


@dataclass(frozen=True)
class Run:
    """One BOLD series and the files that belong to it. Paths are absolute."""

    bold: Path
    confounds: Path | None = None
    confounds_json: Path | None = None
    mask: Path | None = None
    events: Path | None = None
    repetition_time: float | None = None
    """Seconds: the sidecar's, else the header's."""
    entities: dict[str, str] = field(default_factory=dict)
    """BIDS entities that name the run's outputs (ses, task, acq, run, ...), in BIDS order, unique within
    the subject. Without sub, space, res and desc."""
    outliers: Path | None = None
    """XCP-D's table of the volumes that it censored or interpolated."""
    sidecars: tuple[Path, ...] = ()
    """The JSON files that describe it, its own or inherited, the most specific first."""
    regressed: Path | None = None
    """XCP-D's table of the regressors that it removed."""
    mean_displacement: float | None = None
    """The mean_fd that a table of covariates gives. It serves if the run has no confounds."""
    line: int = 0
    """The line of the study table that names it, or its place among the runs that were given in Python."""


@dataclass(frozen=True)
class Exclusion:
    """A run that is not analysed."""

    subject: str
    bold: str
    reason: str
    """One of the three below."""


ON_REQUEST = "on request"
TOO_SHORT = "for too few usable volumes"
NO_COVARIATES = "for missing covariates"
