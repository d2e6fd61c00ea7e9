"""The unit of an analysis: a subject, or one of a subject's visits.

A visit's label is ``01_ses-pre``, as in BIDS file names. Labels name files, nodes and the rows of a stored fit, and
are parsed only where they come back from those, or from the user.
"""

from collections.abc import Iterable
from dataclasses import dataclass

from hcica_nipype.runs import Run

SESSION = "session"
"""In a formula, the factor of the visits' labels."""

_JOINT = "_ses-"


def visit_label(subject: str, session: str) -> str:
    return f"{subject}{_JOINT}{session}"


def split_unit(label: str) -> tuple[str, str]:
    """The subject and the session, which is empty unless the label is a visit's."""
    subject, joint, session = label.rpartition(_JOINT)
    return (subject, session) if joint else (label, "")


def exclusion_of(label: str) -> str:
    """The option that leaves a unit out. A visit named for a covariate's value is known only by its files."""
    return f"--exclude sub-{label}" + (" (or its files' names)" if split_unit(label)[1] else "")


@dataclass(frozen=True)
class Unit:
    """A row of the design, with the runs that are pooled in it."""

    subject: str
    """Without ``sub-``."""
    runs: tuple[Run, ...]
    session: str = ""
    """Without ``ses-``. It is empty unless the unit is a visit."""

    @classmethod
    def from_label(cls, label: str, runs: tuple[Run, ...] = ()) -> "Unit":
        subject, session = split_unit(label)
        return cls(subject, runs, session)

    @property
    def label(self) -> str:
        return visit_label(self.subject, self.session) if self.session else self.subject

    @property
    def run_sessions(self) -> set[str]:
        """The sessions of its runs, with an empty text for a run that has none."""
        return {run.entities.get("ses", "") for run in self.runs}


def pooled(units: Iterable[Unit]) -> list[Unit]:
    """Return a unit for each subject, with all of that subject's runs, in the order of their labels."""
    runs: dict[str, list[Run]] = {}
    for unit in units:
        runs.setdefault(unit.subject, []).extend(unit.runs)
    return [Unit(subject, tuple(runs[subject])) for subject in sorted(runs)]
