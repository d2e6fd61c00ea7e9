"""What to beware of: one list, for the terminal, the provenance and the page."""

from collections.abc import Mapping, Sequence
from typing import Any

from hcica_nipype.outputs.stored_fit import Analysis
from hcica_nipype.results.quality import assess
from hcica_nipype.results.tables import NetworkRow
from hcica_nipype.results.words import numbered_networks

STABLE = 0.8
"""A network whose stability score is lower gets a warning."""

_PUBLISHED_LIMITS = (
    "The published model has further limits. It keeps only as many dimensions of a subject as there are networks, "
    "so a subject's own artefacts can push a network out. And it cannot tell an effect from a rotation of the "
    "networks that goes with the covariate, so its estimates depend on its start."
)
_PAPERS_Z = (
    "The paper's z test treats the population map as known and has no correction for a small sample, so its "
    "p-values can be too small. Prefer --test t."
)


def ranked_warnings(
    analysis: Analysis, settings: Mapping[str, Any], networks: Sequence[NetworkRow]
) -> list[str]:
    """First what makes p-values wrong, then what else may explain a finding, then what is merely unusual."""
    warnings = list(analysis.fit.warnings)
    if settings["test"] == "z" and analysis.design.tested_terms:
        warnings.append(_PAPERS_Z)
    if analysis.fit.settings.model == "published":
        warnings.append(_PUBLISHED_LIMITS)
    quality = assess(analysis)
    warnings += quality.motion_warnings()
    unstable = [
        row.network - 1
        for row in networks
        if row.tested and row.stability is not None and row.stability < STABLE
    ]
    if unstable:
        # Real data have a few such networks at any number, so this is no reason to doubt the automatic one.
        advice = "" if analysis.sample.automatic_order else " Fewer networks are often more stable."
        warnings.append(
            f"Another start did not give back {numbered_networks(unstable)} (correlation below {STABLE:g}). Do not "
            f"rest a conclusion on such a network.{advice}"
        )
    return [*warnings, *quality.subject_warnings()]
