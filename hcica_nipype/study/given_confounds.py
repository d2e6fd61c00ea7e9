"""Give each run that was passed to the estimator its confounds, as a table for a strategy or as regressors."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hcica_nipype.design.units import Unit
from hcica_nipype.errors import InputError
from hcica_nipype.files import absolute, sidecars_beside
from hcica_nipype.preprocess.confounds import UNNAMED, read_confounds
from hcica_nipype.preprocess.denoising import CUSTOM, Denoising
from hcica_nipype.settings import Cleaning
from hcica_nipype.study.companions import Companions
from hcica_nipype.study.given_runs import GivenRun, runs_of
from hcica_nipype.study.objects import as_file, is_path
from hcica_nipype.study.pairing import check_confounds_pairing


def strategy_of(cleaning: Cleaning) -> Denoising:
    """Return the strategy by which regressors are chosen from a run's table, which is none if the user chose them."""
    return Denoising() if cleaning.denoise in (None, CUSTOM) else Denoising.parse(str(cleaning.denoise))


def _regressors(run: GivenRun) -> pd.DataFrame:
    """Return all the confounds that came with a run as a DataFrame of finite numbers."""
    given = run.regressors
    if is_path(given):
        return pd.DataFrame(read_confounds(absolute(given)))
    try:
        frame = pd.DataFrame(given).apply(pd.to_numeric, errors="coerce").astype(float)
    except (TypeError, ValueError):
        raise InputError(
            f"The confounds of {run.bold} are a {type(given).__name__} that is no table. Give an array (volumes, "
            "regressors), a DataFrame or a path."
        ) from None
    is_named = isinstance(given, pd.DataFrame)
    frame.columns = [
        str(name) if is_named else f"{UNNAMED}{number:02}" for number, name in enumerate(frame, 1)
    ]
    frame[:1] = frame[:2].bfill()[:1]  # a derivative has no first value, and is filled as in a file
    for row, column in np.argwhere(~np.isfinite(frame.to_numpy(float)))[:1]:
        raise InputError(
            f"The confounds of {run.bold} need finite numbers, but {frame.columns[column]} has none for volume "
            f"{row + 1}. Correct it, or leave that column out."
        )
    return frame


def _with_confounds(run: GivenRun, denoising: Denoising, companions: Companions) -> GivenRun:
    """Return a run with the table from which a strategy chooses, or else with the regressors that came with it."""
    given: Any = run.regressors
    if is_path(given) and run.file_name:
        check_confounds_pairing(str(run.bold), str(given), str(given))
    if not denoising.active or not (given is None or is_path(given) or isinstance(given, pd.DataFrame)):
        return run if given is None else replace(run, regressors=_regressors(run))
    table: Path | None = run.confounds
    if given is not None:
        table = absolute(as_file(f"confounds of {run.bold.name}", given))
    elif run.file_name:
        table = companions.beside(run.bold, "confounds") or table
    if table is None:
        if not denoising.needs_table:
            return run
        raise InputError(
            f"{run.bold}: has no confounds table, which the denoising ({denoising}) needs. Give each run's table, as "
            "a path or a DataFrame, in confounds."
        )
    sidecar = next(iter(sidecars_beside(table)), None)
    return replace(run, confounds=table, confounds_json=sidecar, regressors=None)


def with_denoising(units: Sequence[Unit], cleaning: Cleaning) -> list[Unit]:
    """Return the subjects or visits with each run's confounds, as the `cleaning` needs them.

    If a fit's runs came with confounds, its new runs are refused without any.
    """
    denoising = strategy_of(cleaning)
    if cleaning.denoise == CUSTOM and all(run.regressors is None for run in runs_of(units)):
        raise InputError(
            "There are no confounds, but the fit's runs were denoised with theirs. A difference in denoising looks "
            "like an effect. Give confounds for every run; one that is denoised already may have an array without "
            "columns."
        )
    completed = partial(_with_confounds, denoising=denoising, companions=Companions())
    return [unit.with_runs(map(completed, runs_of([unit]))) for unit in units]
