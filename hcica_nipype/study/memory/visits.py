"""The names by which the estimator still calls the one route."""

from typing import Any

from hcica_nipype.study.sources.memory import read_given

units_and_design: Any = read_given


def by_visit(given: Any) -> Any:
    return given
