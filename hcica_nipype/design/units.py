"""The labels of a design's rows. A subject's visit is ``01_ses-pre``, as in BIDS file names."""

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
