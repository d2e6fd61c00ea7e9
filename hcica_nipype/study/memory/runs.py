"""The names by which the estimator still calls the one route."""

from typing import Any

from hcica_nipype.study import given_runs
from hcica_nipype.study.sources.memory import units_to_transform

denoising_of: Any = given_runs.denoising_of
loaded_runs: Any = given_runs.loaded_runs


class _Units(list):
    def values(self) -> list[Any]:
        return []


def by_subject(subjects: Any, covariates: Any, confounds: Any) -> tuple[Any]:
    return (_Units(units_to_transform(subjects, confounds)),)


def marked_for_matching(runs: Any) -> Any:
    return runs


def space_of_runs(*arguments: Any) -> Any:
    return given_runs.space_of_runs(*arguments)[::2]
