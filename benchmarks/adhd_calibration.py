"""Error rates with shuffled covariates, and power for a planted effect, in real resting data (CNI 2019)."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from fits import Prepared, match, p_values
from harness import sized

from hcica_nipype.design.coding import build_design
from hcica_nipype.stats.fdr import q_values

N_NETWORKS = 10


@cache
def load(folder: Path) -> tuple[pd.DataFrame, list[np.ndarray]]:
    table = pd.read_csv(folder / "phenotypes.csv")[:: sized(1, 4)]
    files = (folder / f"{name}_timeseries_cc200.csv.gz" for name in table.Subj)
    return table, [np.ascontiguousarray(np.loadtxt(path, np.float32, delimiter=",").T) for path in files]


def shuffled(
    folder: Path, n_subjects: int, n_components: int | None, seed: int, shuffles: int = sized(100, 1)
) -> dict:
    """For each model: the share of p < 0.05, of p < 0.001, and of maps with an FDR discovery."""
    table, series = load(folder)
    rng = np.random.default_rng(seed)
    chosen = np.sort(rng.permutation(len(series))[:n_subjects])
    prepared = Prepared((series[i].copy() for i in chosen), n_components)
    fixed = prepared.dual_regressions()["dual regression"]
    p: dict[str, list[np.ndarray]] = {"sparse": [], "published": [], "dual regression": []}
    for _ in range(shuffles):
        design = build_design(table.iloc[rng.permutation(chosen)], "DX + Age + Sex")
        for model, maps in p.items():
            fit = prepared.fit(design, model) if model != "dual regression" else None
            maps.extend(np.concatenate(p_values(*((fit.unmixed, fit.weights) if fit else fixed), design)))
    rates = {}
    for model, maps in p.items():
        stacked = np.array(maps)
        rates[model] = [
            (stacked < 0.05).mean(),
            (stacked < 0.001).mean(),
            (q_values(stacked) < 0.05).any(axis=1).mean(),
        ]
    return {"N": n_subjects, "q": len(prepared.start), "automatic": n_components is None, "rates": rates}


def planted(folder: Path, size: float, seed: int, n_subjects: int = sized(60, 16)) -> dict:
    """One network's own time course is added to 8 of its 30 strongest parcels, `size` times more in one group.

    For each method: power, and the share of p < 0.05 in the other 22 parcels, outside them, and in other networks.
    """
    table, series = load(folder)
    rng = np.random.default_rng(seed)
    chosen = rng.permutation(len(series))[:n_subjects]
    networks = Prepared((series[i].copy() for i in chosen), N_NETWORKS).start
    target = seed % N_NETWORKS
    strongest = np.argsort(-networks[target])[:30]
    affected, spared = np.split(rng.permutation(strongest), [8])
    group = rng.permutation(n_subjects) % 2
    changed = []
    for index, member in zip(chosen, group, strict=True):
        changed.append(series[index] - series[index].mean(axis=0))
        changed[-1][:, affected] += (
            size * (member - 0.5) * (changed[-1] @ np.linalg.pinv(networks))[:, [target]]
        )
    prepared = Prepared(changed, N_NETWORKS)
    design = build_design({"group": group, "age": table.Age.to_numpy()[chosen]}, "group + age")
    fits = {model: prepared.fit(design, model) for model in ("sparse", "published")}
    methods = {model: (fit.unmixed, fit.weights) for model, fit in fits.items()} | prepared.dual_regressions()
    rates = {}
    for method, (unmixed, weights) in methods.items():
        found = p_values(unmixed, weights, design)[0] < 0.05
        own = match(networks, unmixed.mean(axis=1))[target]
        regions = (
            found[own, affected],
            found[own, spared],
            np.delete(found[own], strongest),
            np.delete(found, own, axis=0),
        )
        rates[method] = [region.mean() for region in regions]
    return {"size": size, "rates": rates}
