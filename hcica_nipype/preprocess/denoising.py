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
}


@dataclass(frozen=True)
class Denoising:
    """A strategy. Any but ``none`` also removes slow drift and drops non-steady volumes."""

    parts: tuple[str, ...] = ()
    """Groups of regressors, by their canonical names and in their canonical order."""
    scrub: float | None = None
    """Volumes with a framewise displacement above this, in mm, are dropped."""

    @classmethod
    def parse(cls, text: str) -> "Denoising":
        """Read ``none``, or parts joined by ``+`` or a comma, such as ``motion+acompcor+scrub=0.3``."""
        if text.strip().lower() == "none":
            return cls()
        parts = set()
        thresholds = set()
        for word in re.split("[+,]", text):
            name, equals, value = word.partition("=")
            name = re.sub(r"[\s_-]", "", name.lower())
            name = _ALIASES.get(name, name)
            if name == "scrub":
                thresholds.add(_millimetres(text, value) if equals else DEFAULT_SCRUB_MM)
            elif name in _PARTS and not equals:
                parts.add(name)
            else:
                raise InputError(
                    f"--denoise {text}: '{word.strip()}' is not a part of a strategy. Give none alone, or "
                    f"join any of {', '.join(_PARTS)}, scrub and scrub=0.3 with +."
                )
        if len(thresholds) > 1:
            raise InputError(f"--denoise {text}: scrub has two thresholds. Give one.")
        if "motion" in parts:
            parts.discard("motion6")
        return cls(tuple(part for part in _PARTS if part in parts), max(thresholds, default=None))

    def __str__(self) -> str:
        words = list(self.parts)
        if self.scrub is not None:
            words.append("scrub" if self.scrub == DEFAULT_SCRUB_MM else f"scrub={self.scrub}")
        return "+".join(words) or "none"

    @property
    def active(self) -> bool:
        return bool(self.parts) or self.scrub is not None

    def describe(self) -> str:
        """A noun phrase for a methods paragraph, as in "Denoising consisted of ..."."""
        if not self.active:
            return "no confound regression"
        removed = ", ".join(_PARTS[part] for part in self.parts)
        drift = f"cosine drift terms ({DRIFT_SECONDS} s cut-off)"
        dropped = "non-steady-state volumes"
        if self.scrub is not None:
            dropped += f" and volumes with a framewise displacement above {self.scrub:g} mm"
        return f"regression of {f'{removed}, and ' if removed else ''}{drift}, after removal of {dropped}"


def _millimetres(text: str, value: str) -> float:
    number = value.strip().lower().removesuffix("mm").strip()
    if not re.fullmatch(r"[0-9]*\.?[0-9]+", number) or float(number) == 0:
        raise InputError(f"--denoise {text}: scrub takes millimetres above zero, as in scrub=0.3.")
    return float(number)
