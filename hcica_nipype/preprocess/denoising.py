"""Parse and describe the ``--denoise`` strategy: what to regress out of each run, and which volumes to drop."""

import re
from dataclasses import dataclass

from hcica_nipype.errors import InputError

DEFAULT_STRATEGY = "motion+wmcsf"
CUSTOM = "custom"
"""This word is recorded in place of a strategy's name when users supply the regressors themselves."""
DEFAULT_SCRUB_MM = 0.5
DRIFT_SECONDS = 128
N_COMPCOR = 6

_PARTS = {
    "motion": "24 head-motion parameters (three translations, three rotations, their differences, "
    "and the squares of both)",
    "motion6": "six head-motion parameters",
    "wmcsf": "the mean white-matter and CSF signals",
    "acompcor": f"up to {N_COMPCOR} aCompCor components of the combined white-matter and CSF mask",
    "gsr": "the global signal",
}
_ALIASES = {
    "motion24": "motion",
    "24p": "motion",
    "friston24": "motion",
    "6p": "motion6",
    "csfwm": "wmcsf",
    "compcor": "acompcor",
    "global": "gsr",
    "globalsignal": "gsr",
    "gs": "gsr",
    "scrubbing": "scrub",
    "drift": "highpass",
    "cosine": "highpass",
}


@dataclass(frozen=True)
class Denoising:
    """Hold a denoising strategy: which confounds to regress out, and which volumes to drop.

    Every strategy except ``none`` also removes slow drift and drops non-steady-state volumes.
    """

    parts: tuple[str, ...] = ()
    """The groups of regressors, such as "motion" and "wmcsf", under their standard names and in a fixed order."""
    scrub: float | None = None
    """Volumes with a framewise displacement above this, in mm, are dropped."""
    columns: tuple[str, ...] = ()
    """Further columns of the confounds table that the user named. The wildcards * and ? are allowed."""
    active: bool = False
    """Whether anything is removed, as by every strategy except ``none``. With nothing else, only slow drift is."""

    @classmethod
    def parse(cls, text: str) -> "Denoising":
        """Parse the value of ``--denoise``: either ``none``, or parts joined by ``+`` or commas.

        An example is ``motion+acompcor+scrub=0.3``. A word that is not a known part names a column of the confounds
        table.
        """
        if text.strip().lower() == "none":
            return cls()
        parts = set()
        thresholds = set()
        columns = []
        for word in re.split("[+,]", text):
            name, equals, value = word.partition("=")
            name = re.sub(r"[\s_-]", "", name.lower())
            name = _ALIASES.get(name, name)
            if name == "scrub":
                thresholds.add(_millimetres(text, value) if equals else DEFAULT_SCRUB_MM)
            elif name in (*_PARTS, "highpass") and not equals:
                parts.add(name)
            elif name not in ("", "none") and not equals and not name.replace(".", "").isdecimal():
                columns.append(word.strip())
            else:
                raise InputError(
                    f"--denoise {text}: '{word.strip()}' is not a part of a strategy. Give none alone, or "
                    f"join any of {', '.join(_PARTS)}, highpass, scrub, scrub=0.3 and names of confounds' columns "
                    "with +."
                )
        if len(thresholds) > 1:
            raise InputError(f"--denoise {text}: scrub has two thresholds. Give one.")
        if "motion" in parts:
            # The 24 motion parameters include the six basic ones.
            parts.discard("motion6")
        in_order = tuple(part for part in _PARTS if part in parts)
        return cls(in_order, max(thresholds, default=None), tuple(dict.fromkeys(columns)), active=True)

    def __str__(self) -> str:
        words = [*self.parts, *self.columns]
        if self.scrub is not None:
            words.append("scrub" if self.scrub == DEFAULT_SCRUB_MM else f"scrub={self.scrub}")
        return "+".join(words) or ("highpass" if self.active else "none")

    @property
    def needs_table(self) -> bool:
        """Tell whether the strategy needs each run's confounds table."""
        return bool(self.parts or self.columns) or self.scrub is not None

    def describe(self, *, drift: bool = True, unsteady: bool = True) -> str:
        """Describe the strategy for the methods text, as a phrase that completes "Denoising consisted of ...".

        Pass ``drift=False`` if the runs were too short for drift regressors, and ``unsteady=False`` if no volume
        was marked as non-steady-state. The phrase then leaves that step out.
        """
        removed = [_PARTS[part] for part in self.parts]
        if self.columns:
            removed.append(f"the confounds {', '.join(self.columns)}")
        if drift and self.active:
            removed.append(f"cosine drift terms ({DRIFT_SECONDS} s cut-off)")
        dropped = ["non-steady-state volumes"] if unsteady and self.active else []
        if self.scrub is not None:
            dropped.append(f"volumes with a framewise displacement above {self.scrub:g} mm")
        steps = []
        if len(removed) == 1:
            steps.append(f"regression of {removed[0]}")
        elif removed:
            steps.append(f"regression of {', '.join(removed[:-1])}, and {removed[-1]}")
        if dropped:
            steps.append(f"removal of {' and '.join(dropped)}")
        return ", after ".join(steps) or "no confound regression"


def part_names() -> list[str]:
    """Return the words, such as ``motion``, that a denoising strategy can be made of."""
    return [*_PARTS, "highpass", "scrub"]


def _millimetres(text: str, value: str) -> float:
    """Parse the framewise displacement threshold in ``scrub=VALUE``, and return it in mm.

    `text` is the whole strategy, which the error message quotes.
    """
    number = value.strip().lower().removesuffix("mm").strip()
    if not re.fullmatch(r"[0-9]*\.?[0-9]+", number) or float(number) == 0:
        raise InputError(
            f"--denoise {text}: the scrub threshold must be a number of mm above zero, as in scrub=0.3."
        )
    return float(number)
