"""Find out which denoising an earlier pipeline, such as XCP-D, applied to a run, from its name and related files."""

import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from hcica_nipype.errors import InputError
from hcica_nipype.files import open_input, read_json, sidecars_beside
from hcica_nipype.runs import Run

_CUTOFFS = {
    "high_pass": [("Bandpass filter", "High-pass cutoff (Hz)"), ("High-pass filter", "cutoff (Hz)")],
    "low_pass": [("Bandpass filter", "Low-pass cutoff (Hz)"), ("Low-pass filter", "cutoff (Hz)")],
}
"""These are the keys under ``SoftwareFilters`` at which XCP-D's sidecars record each filter cut-off."""


def merged_sidecars(paths: Iterable[Path]) -> dict[str, Any]:
    """Merge several JSON sidecars into one dict, in which the first file that has a key sets its value.

    Files that cannot be read are skipped.
    """
    merged: dict[str, Any] = {}
    for path in paths:
        with suppress(InputError):
            merged = read_json(path) | merged
    return merged


def number_at(sidecar: Any, *keys: str) -> float | None:
    """Return ``sidecar[key1][key2]...`` as a float, or None if it is missing or is not a finite number."""
    for key in keys:
        sidecar = sidecar.get(key) if isinstance(sidecar, Mapping) else None
    return float(sidecar) if type(sidecar) in (int, float) and math.isfinite(sidecar) else None


def upstream_steps(run: Run, sidecar: Mapping[str, Any], n_censored: int) -> dict[str, Any]:
    """Describe the denoising that an earlier pipeline applied to a run, as a dict of the steps that are known.

    The possible keys are ``denoised``, ``n_regressors``, ``strategy`` (XCP-D's name for the set of regressors),
    ``high_pass`` and ``low_pass`` (Hz), ``fwhm`` and ``fd_threshold`` (mm), ``n_censored`` (the number of volumes
    that were removed from the file), ``smoothed`` and ``aroma``.
    """
    strategy = sidecar.get("NuisanceParameters") or sidecar.get("nuisance parameters")
    if isinstance(strategy, Mapping):
        strategy = strategy.get("name")
    steps: dict[str, Any] = {"n_censored": n_censored, "fwhm": number_at(sidecar, "FWHM")}
    steps["smoothed"] = "_desc-denoisedSmoothed" in run.bold.name
    steps["aroma"] = "smoothAROMAnonaggr" in run.bold.name
    if isinstance(strategy, str) and strategy.lower() != "none":
        steps["strategy"] = strategy
    for name, places in _CUTOFFS.items():
        steps[name] = max(number_at(sidecar, "SoftwareFilters", *place) or 0 for place in places)
    if run.regressed:
        with suppress(InputError), open_input(run.regressed) as file:
            steps["n_regressors"] = len(file.readline().split())
    if run.outliers:
        described = merged_sidecars(sidecars_beside(run.outliers))
        columns = [name for name in described if name.startswith("framewise_displacement")]
        thresholds = [number_at(described, name, "Threshold") for name in columns]
        steps["fd_threshold"] = next(filter(None, thresholds), number_at(described, "Threshold"))
    steps["denoised"] = bool(run.outliers or run.regressed or strategy or "_desc-denoised" in run.bold.name)
    return {name: value for name, value in steps.items() if value}
