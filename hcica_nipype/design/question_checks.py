"""Checking named contrasts and subgroups before anything is fitted."""

import re
from collections import Counter
from collections.abc import Mapping

from hcica_nipype.design.contrasts import contrast_weights
from hcica_nipype.design.design import Design
from hcica_nipype.design.subgroups import subgroup_row, subgroup_values
from hcica_nipype.design.words import listing
from hcica_nipype.errors import Problems


def check_questions(
    design: Design,
    contrasts: Mapping[str, str],
    subgroups: Mapping[str, str],
    problems: Problems,
    notices: list[str],
) -> None:
    built_in = [*design.names, *design.term_names.values()]
    for option, names, taken in (("--contrast", contrasts, built_in), ("--subgroup", subgroups, [])):
        uses = Counter(name.lower() for name in [*taken, *names])
        for name in names:
            if not re.fullmatch(r"[A-Za-z0-9]{1,64}", name):
                problems.add(f"{option} {name!r} cannot name files. Use at most 64 Latin letters and digits.")
            elif uses[name.lower()] > 1:
                others = listing([*taken, *(other for other in names if other != name)], 30)
                problems.add(
                    f"{option} {name}: the name is taken, ignoring case. Choose one other than {others}."
                )
    for expr in contrasts.values():
        with problems.collect():
            contrast_weights(design, expr)
    for name, spec in subgroups.items():
        with problems.collect():
            subgroup_row(design, spec)
            for column, (value,) in subgroup_values(design, spec).items():
                low = min(design.covariates[column])
                high = max(design.covariates[column])
                if not low <= value <= high:
                    notices.append(
                        f"Subgroup {name} extrapolates: the sample's {column} is {low:g} to {high:g}."
                    )
