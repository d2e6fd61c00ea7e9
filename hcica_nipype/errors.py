"""The errors that users are meant to read."""

from collections.abc import Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """Something is wrong with the input. Each problem names the file, the cause and the remedy.

    Parameters
    ----------
    *problems : str
        One message for each problem.

    Attributes
    ----------
    problems : list of str
        The messages.
    """

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = list(problems)

    def __str__(self) -> str:
        return "\n".join(self.problems)


class RunError(RuntimeError):
    """The input was accepted but the run could not finish: a killed worker, a full disk, a rejected job.

    The message names the stage and the remedy. Finished stages are kept, so the same call goes on from there.
    """


class HCICAWarning(UserWarning):
    """Something that you should know of a fit. `HCICA.fit` raises one for each entry of ``warnings_``.

    Parameters
    ----------
    text : str
        The message, with its remedy.
    code : {"design", "data", "model", "motion", "stability", "subjects"}
        What it is about.
    severity : {"notice", "warning"}
        A notice says what was done with the input. A warning is a condition under which the tests may mislead.

    Attributes
    ----------
    code, severity : str
        As given.
    """

    def __init__(self, text: str, code: str = "model", severity: str = "warning") -> None:
        super().__init__(text)
        self.code = code
        self.severity = severity


class Problems:
    """Gathers the input errors of several checks, so that the user sees them all at once."""

    def __init__(self) -> None:
        self.found: list[str] = []

    def add(self, problem: str) -> None:
        if problem not in self.found:
            self.found.append(problem)

    @contextmanager
    def collect(self) -> Iterator[None]:
        """Note an `InputError` raised in the block, and go on after the block."""
        try:
            yield
        except InputError as error:
            for problem in error.problems:
                self.add(problem)

    def raise_any(self) -> None:
        if self.found:
            raise InputError(*self.found)
