"""Define the unit of analysis, which is one row of the design matrix: a subject, or one visit of a subject.

A visit has a label such as ``01_ses-pre``, as in BIDS file names. Labels are used to name files, workflow nodes and
the rows of a stored fit. They are split into subject and session only when they are read back from those places, or
come from the user.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

from hcica_nipype.design.words import grouped
from hcica_nipype.runs import Run

SESSION = "session"
"""The name by which a formula refers to the factor whose levels are the visits' session labels."""
_SESSION_SEPARATOR = "_ses-"


def visit_label(subject: str, session: str) -> str:
    """Return the label of a subject's visit, such as ``01_ses-pre``."""
    return f"{subject}{_SESSION_SEPARATOR}{session}"


def split_unit(label: str) -> tuple[str, str]:
    """Split a label such as ``01_ses-pre`` into subject and session. The session is empty if there is none."""
    subject, separator, session = label.rpartition(_SESSION_SEPARATOR)
    return (subject, session) if separator else (label, "")


def exclusion_of(label: str) -> str:
    """Return the ``--exclude`` option that leaves out a subject or a visit, for use in a message."""
    _, session = split_unit(label)
    if session:
        # A visit may be named after a covariate's value. --exclude does not know such names, only the files'.
        return f"--exclude sub-{label} (or its files' names)"
    return f"--exclude sub-{label}"


@dataclass(frozen=True)
class Unit:
    """A unit is one row of the design matrix (a subject, or one visit), with the runs that are pooled for it."""

    subject: str
    """The subject's label, without ``sub-``."""
    runs: tuple[Run, ...]
    session: str = ""
    """The session's label, without ``ses-``. It is empty unless this row of the design is a single visit."""

    @classmethod
    def from_label(cls, label: str, runs: tuple[Run, ...] = ()) -> "Unit":
        """Make a row of the design from a subject's label (``01``) or a visit's label (``01_ses-pre``)."""
        subject, session = split_unit(label)
        return cls(subject, runs, session)

    @property
    def label(self) -> str:
        """Return ``01`` for a subject, or ``01_ses-pre`` for a visit."""
        return visit_label(self.subject, self.session) if self.session else self.subject

    @property
    def run_sessions(self) -> set[str]:
        """Return the session labels of this subject's or visit's runs. A run without one gives an empty string."""
        return {run.entities.get("ses", "") for run in self.runs}

    def with_runs(self, runs: Iterable[Run]) -> "Unit":
        """Return the same subject or visit with other runs."""
        return replace(self, runs=tuple(runs))


def all_runs(units: Iterable[Unit]) -> list[Run]:
    """Return the runs of all these subjects or visits, as one flat list."""
    return [run for unit in units for run in unit.runs]


def pooled(units: Iterable[Unit]) -> list[Unit]:
    """Merge visits into one design row per subject that holds all of the subject's runs, sorted by subject label."""
    visits = grouped(units, lambda unit: unit.subject)
    return [Unit(subject, tuple(all_runs(visits[subject]))) for subject in sorted(visits)]
