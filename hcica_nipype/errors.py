"""The errors and warnings that users are meant to read."""

from collections.abc import Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """The input cannot be used. The message of each problem names the file, the cause and the remedy.

    Parameters
    ----------
    *problems : str
        One message for each problem.

    Attributes
    ----------
    problems : list of str
        The messages, in the order in which the problems were found.
    """

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = list(problems)

    def __str__(self) -> str:
        return "\n".join(self.problems)


class RunError(RuntimeError):
    """The input was accepted, but the analysis could not finish.

    For example, a worker was killed, the disk was full, or Slurm rejected a job. The message names the stage and
    the remedy. Finished stages are kept, so the same call continues where it stopped.
    """


class HCICAWarning(UserWarning):
    """The analysis ran, but there is something that you should know about it.

    `HCICA.fit` raises one of these for each entry of ``warnings_``.

    Parameters
    ----------
    text : str
        The message, with its remedy.
    code : {"design", "data", "model", "motion", "stability", "subjects", "report"}
        The topic of the message, by which a script can filter it.
    severity : {"notice", "warning"}
        A notice says what was done with the input. A warning is a condition under which the tests may mislead.

    Attributes
    ----------
    code, severity : str
        The values of the parameters.
    """

    def __init__(self, text: str, code: str = "model", severity: str = "warning") -> None:
        super().__init__(text)
        self.code = code
        self.severity = severity


class Problems:
    """Collects the input errors of several checks, so that the user sees them all at once."""

    def __init__(self) -> None:
        self.found: list[str] = []

    def add(self, problem: str) -> None:
        """Record a problem's message, unless it is recorded already."""
        if problem not in self.found:
            self.found.append(problem)

    @contextmanager
    def collect(self) -> Iterator[None]:
        """Record any `InputError` that the ``with`` block raises, and continue after the block."""
        try:
            yield
        except InputError as error:
            for problem in error.problems:
                self.add(problem)

    def raise_any(self) -> None:
        """Raise one `InputError` with all recorded problems, if there are any."""
        if self.found:
            raise InputError(*self.found)
