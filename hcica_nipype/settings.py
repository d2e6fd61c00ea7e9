"""The settings of an analysis, in the groups in which the workflows take them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Integral
from pathlib import Path
from typing import Any, Literal

from hcica_nipype.errors import InputError

CHOICES: dict[str, tuple[Any, ...]] = {
    "voxel_scaling": ("noise", "zscore", "none"),
    "model": ("sparse", "published", "dual-regression"),
    "e_step": ("exact", "subspace"),
    "n_states": (2, 3),
    "subject_weights": ("auto", "precision", "equal"),
    "test": ("t", "z"),
    "fdr": ("bh", "by"),
}
MAX_NETWORKS = 200


def _check(settings: object, **demands: tuple[bool, str]) -> None:
    """Refuse values that are not among their `CHOICES`, or for which a demand (met?, in words) fails."""
    for name, value in vars(settings).items():
        if name in CHOICES:
            demands[name] = value in CHOICES[name], f"one of {', '.join(map(str, CHOICES[name]))}"
    problems = [
        f"{name} (--{name.replace('_', '-')}) is {getattr(settings, name)!r}. It must be {wanted}."
        for name, (met, wanted) in demands.items()
        if not met
    ]
    if problems:
        raise InputError(*problems)


def _whole(value: Any, least: int, most: float = float("inf")) -> tuple[bool, str]:
    wanted = f"a whole number from {least}" + (" up" if most == float("inf") else f" to {most}")
    return isinstance(value, Integral) and least <= int(value) <= most, wanted


@dataclass(frozen=True, kw_only=True)
class Selection:
    """Which runs and covariates of a study to take. The fields are the command's options."""

    covariates: str | Path | None = None
    participant_labels: tuple[str, ...] = ()
    task: str | None = None
    sessions: tuple[str, ...] = ()
    space: str | None = None
    mask: str | Path | None = None
    drop_missing: bool = False


@dataclass(frozen=True, kw_only=True)
class Cleaning:
    """How runs are cleaned. None means the default: denoising and 6 mm for an fMRIPrep folder, else neither."""

    denoise: str | None = None
    fwhm: float | None = None
    voxel_scaling: str = "noise"

    def __post_init__(self) -> None:
        _check(self, fwhm=(self.fwhm is None or 0 <= self.fwhm <= 100, "from 0 to 100 mm"))


@dataclass(frozen=True, kw_only=True)
class Fitting:
    """Which model is fitted, and how. The fields are the command's options."""

    n_components: int | Literal["auto"] = "auto"
    model: str = "sparse"
    e_step: str = "exact"
    n_states: int = 2
    subject_weights: str = "auto"
    n_starts: int = 6
    max_iterations: int = 100
    tolerance: float = 1e-3
    random_seed: int = 0
    stability: bool = False

    def __post_init__(self) -> None:
        fits, wanted = _whole(self.n_components, 1, MAX_NETWORKS)
        _check(
            self,
            n_components=(fits or self.n_components == "auto", f"auto or {wanted}"),
            n_starts=_whole(self.n_starts, 1),
            max_iterations=_whole(self.max_iterations, 1),
            tolerance=(self.tolerance >= 0, "at least 0"),
            random_seed=_whole(self.random_seed, 0),
        )

    @property
    def _order(self) -> int | None:
        return None if self.n_components == "auto" else int(self.n_components)

    @property
    def _all_dimensions(self) -> bool:
        return self.model == "dual-regression"


@dataclass(frozen=True, kw_only=True)
class Questions:
    """What is asked of the fit. The fields are the command's options; none of them refits the model."""

    contrasts: Mapping[str, str] = field(default_factory=dict)
    subgroups: Mapping[str, str] = field(default_factory=dict)
    test: str = "t"
    fdr: str = "bh"
    fdr_within_active: bool = False
    alpha: float = 0.05
    activation_threshold: float = 0.95
    permutations: int = 0
    fwe_across_networks: bool = False
    template: str | Path | None = None

    def __post_init__(self) -> None:
        _check(
            self,
            permutations=_whole(self.permutations, 0),
            alpha=(0 < self.alpha < 1, "between 0 and 1"),
            activation_threshold=(0 < self.activation_threshold < 1, "between 0 and 1"),
        )
