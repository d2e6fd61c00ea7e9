"""Error rates and power of every model in one study of discs."""

import numpy as np
from fits import match, p_values, prepare
from scenarios import FAILURES, scenario

from hcica_nipype.simulate import SimulatedStudy
from hcica_nipype.stats.fdr import q_values

MEASURES = ("background", "affected", "other", "power", "fdr")


def _counts(p: np.ndarray, study: SimulatedStudy) -> list[list[float]]:
    """A numerator and a denominator for each of `MEASURES`. A map is one covariate in one network."""
    real = study.effects != 0
    inside = study.networks[None]
    affected = real.any(axis=2, keepdims=True)
    regions = [~inside & ~real, inside & affected & ~real, inside & ~affected, real]
    found = q_values(p.reshape(-1, p.shape[2])).reshape(p.shape) < 0.05
    false_share = (found & ~real).sum(axis=2) / np.maximum(found.sum(axis=2), 1)
    return [
        *([float((p[region] < 0.05).sum()), float(region.sum())] for region in regions),
        [false_share.sum(), false_share.size],
    ]


def one_study(name: str, n_subjects: int, seed: int) -> dict:
    study = SimulatedStudy(scenario(name, n_subjects), seed)
    prepared, design = prepare(study, automatic=name not in FAILURES)
    fits = {model: prepared.fit(design, model) for model in ("sparse", "published")}
    methods = {model: (fit.unmixed, fit.weights) for model, fit in fits.items()} | prepared.dual_regressions()
    counts = {}
    for method, (unmixed, weights) in methods.items():
        order = match(study.population, prepared.public(unmixed.mean(axis=1)))
        counts[method] = _counts(prepared.public(p_values(unmixed[order], weights[order], design)), study)
    return {
        "name": name,
        "N": n_subjects,
        "seed": seed,
        "counts": counts,
        "warnings": fits["sparse"].warnings,
        "q": len(prepared.start),
    }
