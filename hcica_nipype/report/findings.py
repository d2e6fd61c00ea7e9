"""What the analysis found, and what to beware of, in plain words."""

from collections.abc import Iterator, Sequence

import numpy as np

from hcica_nipype.report.charts import STABLE
from hcica_nipype.report.quality import Quality
from hcica_nipype.report.results import Effect, Results
from hcica_nipype.report.words import counted, listed

_PUBLISHED_LIMITS = (
    "The published model has further limits. It keeps only as many dimensions of a subject as there are networks, "
    "so a subject's own artefacts can push a network out. And it cannot tell an effect from a rotation of the "
    "networks that goes with the covariate, so its estimates depend on its start."
)
_PAPERS_Z = (
    "The paper's z test treats the population map as known and has no correction for a small sample, so its "
    "p-values can be too small. Prefer --test t."
)


def _networks(indices: Sequence[int]) -> str:
    return f"network{'s' * (len(indices) > 1)} {listed(index + 1 for index in indices)}"


def finding(effect: Effect) -> str:
    """A sentence for each rule of significance."""
    sentences = []
    for rule, kept in effect.kept.items():
        if not kept.any():
            sentences.append(f"No voxel is significant at {rule}.")
            continue
        total = int(kept.sum())
        positive = int((effect.values[kept] > 0).sum())
        signs = {total: ", all positive", 0: ", all negative"}.get(
            positive, f", {positive:,} positive and {total - positive:,} negative"
        )
        if total == 1:
            signs = signs.replace("all ", "")
        where = _networks(np.flatnonzero(kept.any(axis=1)).tolist())
        sentences.append(
            f"Significant at {rule} in {where}: {counted(total, 'voxel')}{signs * (not effect.is_f)}."
        )
    return " ".join(sentences)


def warnings(results: Results, quality: Quality) -> Iterator[str]:
    yield from results.record["warnings"]
    if results.fit.settings.model == "published":
        yield _PUBLISHED_LIMITS
    if results.settings["test"] == "z" and results.design.terms:
        yield _PAPERS_Z
    yield from quality.warnings()
    if unstable := np.flatnonzero(results.stability < STABLE).tolist():
        yield (
            f"Another start did not give back {_networks(unstable)} (correlation below {STABLE:g}). Do not "
            "rest a conclusion on such a network; fewer networks are often more stable."
        )
