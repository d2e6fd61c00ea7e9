"""A design column as a product of parts: its label, and its value for real or imagined subjects."""

from collections.abc import Mapping, Sequence

import numpy as np

from hcica_nipype.design.design import Part
from hcica_nipype.design.formula import variable_label


def part_label(part: Part) -> str:
    name, which = part
    return f"{name}[{which}]" if isinstance(which, str) else variable_label(name, which)


def column_values(product: Sequence[Part], at: Mapping[str, list], sample: Mapping[str, list]) -> np.ndarray:
    """The column for subjects with the covariates `at`; those not in it are at the average of `sample`."""
    if len(product) == 1:
        return _main_effect(product[0], at, sample)
    values = np.ones(1)
    for part in product:
        values = values * centred_part(part, at, sample)
    return values


def centred_part(part: Part, at: Mapping[str, list], sample: Mapping[str, list]) -> np.ndarray:
    return _main_effect(part, at, sample) - _main_effect(part, sample, sample).mean()


def _main_effect(part: Part, at: Mapping[str, list], sample: Mapping[str, list]) -> np.ndarray:
    name, which = part
    if isinstance(which, str):
        indicator = np.array([level == which for level in at.get(name, sample[name])], dtype=np.float64)
        return indicator if name in at else indicator.mean(keepdims=True)
    mean = np.mean(sample[name])
    values = np.array(at.get(name, [mean]), dtype=np.float64)
    return values if which == 1 else (values - mean) ** which
