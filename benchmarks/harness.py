"""What the statistical studies share: all models on one cleaning and one start, matching, and tables."""

import os

# Studies run side by side, one to a core.
os.environ.update(OPENBLAS_NUM_THREADS="1", NUMBA_NUM_THREADS="1")

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from multiprocessing import get_context
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from hcica_nipype.design.coding import build_design
from hcica_nipype.design.design import Design
from hcica_nipype.model.dual_regression import two_stages
from hcica_nipype.model.fitting import fit_model
from hcica_nipype.model.result import Fit
from hcica_nipype.model.stack import Stacker
from hcica_nipype.model.start import find_start
from hcica_nipype.model.whitening import reduce_subject
from hcica_nipype.preprocess.cleaning import clean_run
from hcica_nipype.settings import FitSettings
from hcica_nipype.simulate import SimulatedStudy
from hcica_nipype.spaces.volumes.smoothing import neighbourhoods
from hcica_nipype.stats.regression import Regression, precision_weights
from hcica_nipype.stats.wald import t_test

DUAL_REGRESSIONS = ("dual regression", "DR, weighted", "DR, not normalised", "DR, not normalised, weighted")


class Prepared:
    """Subjects that are cleaned, stacked and started as `HCICA` does by default, to be fitted many times."""

    def __init__(
        self, series: Iterable[np.ndarray], n_components: int | None, shape: Sequence[int] = ()
    ) -> None:
        runs = map(clean_run, series)
        subjects = [reduce_subject([run.series], run.usable, run.rank, None, run.log_scale) for run in runs]
        names = [""] * len(subjects)
        keep = subjects[0].usable
        self.stack = Stacker(subjects.__getitem__, names, keep, n_components, all_dimensions=True).in_memory()
        self.start = find_start(self.stack)
        self.smoothers = neighbourhoods(np.argwhere(np.ones(shape))) if shape else []

    def fit(self, design: Design, model: str, e_step: str = "exact") -> Fit:
        stack = self.stack
        if model != "dual-regression":
            k = stack.n_dimensions
            stack = replace(stack, data=np.ascontiguousarray(stack.data[:, :, :k]))
        return fit_model(
            stack, design, self.start, FitSettings(model=model, e_step=e_step), smoothers=self.smoothers
        )

    def dual_regressions(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """Maps and weights with each of the settings that might suit dual regression best."""
        variants = []
        for normalise in (True, False):
            maps = two_stages(self.stack, self.start, np.empty, normalise=normalise)[1]
            variants += [
                (maps, np.ones(maps.shape[:2])),
                (maps, np.array([precision_weights(one) for one in maps])),
            ]
        return dict(zip(DUAL_REGRESSIONS, variants, strict=True))


def prepare(study: SimulatedStudy, *, automatic: bool = False) -> tuple[Prepared, Design]:
    scenario = study.scenario
    series = map(study.series, range(scenario.n_subjects))
    prepared = Prepared(series, None if automatic else scenario.n_networks, scenario.shape)
    return prepared, build_design(study.covariates, "group + score")


def match(truth: np.ndarray, maps: np.ndarray) -> np.ndarray:
    """For each true map, the index of its estimate."""
    return linear_sum_assignment(-np.abs(np.corrcoef(truth, maps)[: len(truth), len(truth) :]))[1]


def p_values(unmixed: np.ndarray, weights: np.ndarray, design: Design) -> np.ndarray:
    """(columns, networks, voxels)"""
    rows = []
    for maps, own in zip(unmixed, weights, strict=True):
        regression = Regression(design.centred, own)
        estimates = regression.fit(maps)
        rows.append([t_test(regression, estimates, column)["p"] for column in np.eye(len(design.columns))])
    return np.swapaxes(rows, 0, 1)


def in_parallel(function: Callable[..., Any], jobs: Sequence[tuple[Any, ...]]) -> list[Any]:
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        return list(pool.map(function, *zip(*jobs, strict=True)))


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    for row in [header, ["---"] * len(header), *rows]:
        print(
            "| " + " | ".join(f"{cell:.3f}" if isinstance(cell, float) else str(cell) for cell in row) + " |"
        )
    print(flush=True)
