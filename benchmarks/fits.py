"""Prepare a study once, by the steps that the command takes, and fit it many times."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from harness import sized
from scipy.optimize import linear_sum_assignment

from hcica_nipype import analysis as steps
from hcica_nipype.design.coding import build_design
from hcica_nipype.design.design import Design
from hcica_nipype.model.dual_regression import two_stages
from hcica_nipype.model.result import Fit
from hcica_nipype.results.findings import StudyFindings, study_findings
from hcica_nipype.results.fitted import Analysis
from hcica_nipype.results.naming import Network
from hcica_nipype.results.sample import RunRecord, Whitened
from hcica_nipype.settings import Cleaning, FitSettings, Questions, StartSettings
from hcica_nipype.simulate import BrainScenario, BrainStudy, SimulatedStudy, random_brain
from hcica_nipype.spaces.kinds import find_space
from hcica_nipype.spaces.space import Space
from hcica_nipype.stats.regression import Regression, precision_weights
from hcica_nipype.stats.wald import t_test
from hcica_nipype.study.loading import LoadedRun

DUAL_REGRESSIONS = ("dual regression", "DR, weighted", "DR, not normalised", "DR, not normalised, weighted")


_TINY_BRAIN = {"voxel_size": 10.0, "n_subjects": 12, "n_volumes": 40}


def sized_brain(seed: int, **fixed: Any) -> BrainScenario:
    """`random_brain`, which is shrunk if the benchmarks are tiny."""
    return random_brain(seed, **fixed | sized({}, _TINY_BRAIN))


class _Remembered:
    """A checkpoint in memory. The sparse model's first stage never sees the design, so all designs can share it."""

    state: dict[str, np.ndarray] | None = None

    def load(self) -> dict[str, np.ndarray] | None:
        return self.state

    def save(self, state: dict[str, np.ndarray]) -> None:
        self.state = state


def findings_of(analysis: Analysis, **asked: Any) -> StudyFindings:
    """Test all of a fit's networks, without naming them. `asked` are fields of `Questions`."""
    return study_findings(
        analysis.with_recipe(
            questions=Questions(**asked), networks=[Network()] * len(analysis.fit.population)
        )
    )


class Prepared:
    """Subjects that are cleaned, stacked and started. Their `series` have the voxels of `mask` in nilearn's order.

    A subject may be whitened already, and the `mask` may be a space.
    A fit's maps are in the space's own order: `public` gives them in nilearn's.
    """

    def __init__(
        self,
        series: Iterable[np.ndarray | Whitened],
        n_components: int | None,
        mask: Any = None,
        *,
        all_dimensions: bool = True,
        **cleaning: Any,
    ) -> None:
        self.space = space = mask if mask is None or isinstance(mask, Space) else find_space([], mask)[0]
        settings = Cleaning(**({"denoise": "none", "fwhm": 0} | cleaning))
        whitened = []
        for number, one in enumerate(series):
            if not isinstance(one, Whitened):
                run = LoadedRun(self.internal(one), RunRecord(len(one)))
                one = steps.whiten(
                    f"{number:04}", [run], space, settings, n_components, all_dimensions=all_dimensions
                )
            whitened.append(one)
        stacker, self.sample = steps.join(
            whitened.__getitem__, len(whitened), space, n_components, all_dimensions=all_dimensions
        )
        self.stack = stacker.in_memory()
        self.start = steps.start(self.stack, StartSettings())
        self._alignment = _Remembered()

    def internal(self, maps: np.ndarray) -> np.ndarray:
        """A copy in the space's order."""
        return maps.take(np.argsort(self.space.public_order), axis=-1) if self.space else maps.copy()

    def public(self, maps: np.ndarray) -> np.ndarray:
        return maps.take(self.space.public_order, axis=-1) if self.space else maps

    def analysis(self, design: Design, model: str = "sparse", e_step: str = "exact") -> Analysis:
        stack = self.stack
        if model != "dual-regression":
            stack = replace(stack, data=np.ascontiguousarray(stack.data[:, :, : stack.n_dimensions]))
        settings = FitSettings(model=model, e_step=e_step)
        checkpoint = self._alignment if model == "sparse" else None
        return steps.fit(stack, self.sample, design, self.start, settings, {}, checkpoint=checkpoint)

    def fit(self, design: Design, model: str, e_step: str = "exact") -> Fit:
        return self.analysis(design, model, e_step).fit

    def public_fit(self, design: Design, model: str, e_step: str = "exact") -> Fit:
        """As `fit`, with the maps in nilearn's order."""
        fit = self.fit(design, model, e_step)
        names = ("population", "activation", "effects", "unmixed")
        return replace(fit, **{name: self.public(getattr(fit, name)) for name in names})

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


def design_of(study: SimulatedStudy | BrainStudy) -> Design:
    """The first two columns are the group and the score."""
    return build_design(study.covariates, "group + score" + " + site" * ("site" in study.covariates))


def prepare_brain(study: BrainStudy, n_components: int | None = None, **settings: Any) -> Prepared:
    return Prepared(map(study.series, range(len(study.covariates))), n_components, study.mask_img, **settings)


def prepare(study: SimulatedStudy, *, automatic: bool = False) -> tuple[Prepared, Design]:
    scenario = study.scenario
    series = map(study.series, range(scenario.n_subjects))
    return Prepared(series, None if automatic else scenario.n_networks, study.mask_img), design_of(study)


def match(truth: np.ndarray, maps: np.ndarray) -> np.ndarray:
    """For each true map, the index of its estimate. With too few estimates, some share one."""
    correlations = np.abs(np.corrcoef(truth, maps)[: len(truth), len(truth) :])
    order = correlations.argmax(axis=1)
    paired, estimates = linear_sum_assignment(-correlations)
    order[paired] = estimates
    return order


def p_values(unmixed: np.ndarray, weights: np.ndarray, design: Design) -> np.ndarray:
    """(columns, networks, voxels)"""
    rows = []
    for maps, own in zip(unmixed, weights, strict=True):
        regression = Regression(design.centred, own)
        estimates = regression.fit(maps)
        rows.append([t_test(regression, estimates, column)["p"] for column in np.eye(len(design.columns))])
    return np.swapaxes(rows, 0, 1)
