"""Choose a reference group from a design, and the covariates by which a person is compared with it."""

from dataclasses import dataclass

import numpy as np

from hcica_nipype.design.design import Design
from hcica_nipype.design.subgroups import subgroup_values
from hcica_nipype.errors import InputError
from hcica_nipype.files import counted

FEWEST_PEOPLE = 5
"""With fewer independent people or families, a reference group has no spread that could be relied on."""
_SPARE_PEOPLE = 4  # beyond one for each covariate


@dataclass(frozen=True)
class ReferenceGroup:
    """The rows of a design with which everyone is compared."""

    name: str
    rows: np.ndarray
    columns: list[int]
    """The design's columns that are allowed for. They vary within the group, and have no part in choosing it."""
    chosen_by: tuple[str, ...]
    """The covariates that choose the group."""


def reference_group(
    design: Design, spec: str | None, unknown: frozenset[str] = frozenset()
) -> ReferenceGroup:
    """Return the rows that a `spec` such as ``group=control`` names, or all rows without one.

    Columns that need an `unknown` covariate are not allowed for.
    """
    try:
        chosen = subgroup_values(design, spec) if spec else {}
    except InputError as error:
        raise InputError(str(error).replace("Subgroup", "--reference", 1)) from None
    name = ", ".join(
        f"{key}={value if isinstance(value, str) else f'{value:g}'}" for key, (value,) in chosen.items()
    )
    is_member = np.ones(len(design.units), bool)
    for covariate, (value,) in chosen.items():
        is_member &= [own == value for own in design.covariates[covariate]]
    rows = np.flatnonzero(is_member)
    varying = np.flatnonzero((design.matrix[rows] != design.matrix[rows[:1]]).any(axis=0)).tolist()
    left_out = {*chosen, *unknown}
    columns = [column for column in varying if left_out.isdisjoint(dict(design.parts[column]))]
    count = len(set(design.blocks[rows]))
    needed = max(FEWEST_PEOPLE, len(columns) + _SPARE_PEOPLE)
    if count < needed:
        raise InputError(
            f"The reference group{f' {name}' * bool(name)} has {counted(count, 'independent subject')}, but needs at "
            f"least {needed} with {counted(len(columns), 'covariate column')}. Choose a larger group, or fewer "
            "covariates."
        )
    return ReferenceGroup(name or "all fitted subjects", rows, columns, tuple(chosen))
