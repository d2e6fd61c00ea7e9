"""Denoising strategies: what the user asks to have removed."""

import re
from dataclasses import dataclass

from hcica_nipype.errors import InputError

DEFAULT_STRATEGY = "motion+wmcsf"
CUSTOM = "custom"
"""Recorded in place of a strategy where the user gave the regressors themselves."""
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
    """A strategy. Any but ``none`` also removes slow drift and drops non-steady volumes."""

    parts: tuple[str, ...] = ()
    """Groups of regressors, by their canonical names and in their canonical order."""
    scrub: float | None = None
    """Volumes with a framewise displacement above this, in mm, are dropped."""
    columns: tuple[str, ...] = ()
    """The user's own, as names or as patterns with * and ?."""
    highpass: bool = False
    """Whether drift is removed though nothing else is."""

    @classmethod
    def parse(cls, text: str) -> "Denoising":
        """Read ``none``, or parts joined by ``+`` or a comma, such as ``motion+acompcor+scrub=0.3``."""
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
            parts.discard("motion6")
        strategy = cls(
            tuple(part for part in _PARTS if part in parts),
            max(thresholds, default=None),
            tuple(dict.fromkeys(columns)),
        )
        return strategy if strategy.active else cls(highpass=True)

    def __str__(self) -> str:
        words = [*self.parts, *self.columns, *["highpass"] * self.highpass]
        if self.scrub is not None:
            words.append("scrub" if self.scrub == DEFAULT_SCRUB_MM else f"scrub={self.scrub}")
        return "+".join(words) or "none"

    @property
    def active(self) -> bool:
        return self.needs_table or self.highpass

    @property
    def needs_table(self) -> bool:
        return bool(self.parts or self.columns) or self.scrub is not None

    def describe(self, *, drift: bool = True, unsteady: bool = True) -> str:
        """Return a noun phrase for a methods paragraph, as in "Denoising consisted of ...".

        A short run has no `drift` terms, and a table may mark no volume as `unsteady`. Neither step is then named.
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
        if removed:
            steps.append(
                f"regression of {', and '.join(filter(None, [', '.join(removed[:-1]), removed[-1]]))}"
            )
        if dropped:
            steps.append(f"removal of {' and '.join(dropped)}")
        return ", after ".join(steps) or "no confound regression"


def part_names() -> list[str]:
    return [*_PARTS, "highpass", "scrub"]


def _millimetres(text: str, value: str) -> float:
    number = value.strip().lower().removesuffix("mm").strip()
    if not re.fullmatch(r"[0-9]*\.?[0-9]+", number) or float(number) == 0:
        raise InputError(f"--denoise {text}: scrub takes millimetres above zero, as in scrub=0.3.")
    return float(number)
