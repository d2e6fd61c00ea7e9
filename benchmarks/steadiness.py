"""Do the same people give the same numbers, with another formula, another seed or one person fewer?

python benchmarks/steadiness.py [--only abide rest40 propofol] [--keep FOLDER]

About 3 minutes on two cores. The data are in the folder HCICA_DATA. Only the public estimator is used, so another
version of the package can be measured by putting it on PYTHONPATH.
"""

import warnings
from itertools import combinations

import numpy as np
import pandas as pd
import rest40
from fits import match
from harness import first_seed, in_parallel, options, print_table, sized
from real_series import study_table

from hcica_nipype import HCICA

FIRST_SEED = first_seed(28_000)
N_FITS = sized(5, 2)
SAME_MAP = 0.95  # the correlation at which two fits have the same network
P_RANGE = sized((0.001, 0.5), (0, np.inf))
PLANTED_SIZE = 0.5
FORMULAS = {
    "abide": ("age + diagnosis", "site + motion"),
    "rest40": ("group + age", "sex"),
    "propofol": ("level", None),
}


def _study(name: str) -> tuple[list[np.ndarray], pd.DataFrame]:
    """The runs and the table, which also has a made-up covariate for the second formula."""
    rng = np.random.default_rng(FIRST_SEED)
    if name == "rest40":
        is_patient = rng.permutation(len(rest40.people())) % 2
        table = rest40.people().assign(group=np.where(is_patient, "patient", "control"))
        runs = rest40.with_lobes(rng.permutation(9)[:2].tolist(), PLANTED_SIZE * is_patient)
    else:
        table = study_table(name)
        runs = [np.load(path).astype(np.float32) for path in table.bold]
    return runs, table.drop(columns=["bold", "file"], errors="ignore").assign(
        chance=rng.normal(size=len(table))
    )


def fitted(name: str, role: str, number: int) -> dict:
    """One fit's maps, values and overall p-values. `role` says what is varied: "seed", "person" or "formula"."""
    warnings.simplefilter("ignore")
    runs, table = _study(name)
    if role == "person":
        people = table.participant_id.unique()
        kept = table.participant_id != np.random.default_rng(FIRST_SEED + 1).permutation(people)[number]
        runs = [run for run, is_kept in zip(runs, kept, strict=True) if is_kept]
        table = table[kept].reset_index(drop=True)
    formula, adjust_for = ("chance", None) if role == "formula" else FORMULAS[name]
    model = HCICA(
        sized("auto", 4),
        formula=formula,
        adjust_for=adjust_for,
        mask=rest40.mask() if name == "rest40" else None,
        random_state=FIRST_SEED + (number if role == "seed" else 0),
    ).fit(runs, table)
    found = model.findings()
    result = {
        "maps": model.components_.tolist(),
        "strength": found.strength.to_numpy().tolist(),
        "connectivity": found.connectivity.to_numpy().tolist(),
        "p": {f"{row.contrast}, {row.measure}": row.p for row in found.overview.itertuples()},
        "findings": int(found.table.statement.notna().sum()),
    }
    if (role, number) == ("seed", 0):
        new = model.transform(runs)
        pairs = np.triu_indices(model.n_components_, 1)
        connectivity = [np.arctanh(np.corrcoef(course.T)[pairs]).tolist() for course in new.time_courses]
        result["transformed"] = result | {"strength": new.strength.tolist(), "connectivity": connectivity}
    return result


def agreement(first: dict, second: dict, least: float = 0.0) -> list[float]:
    """The lowest r of a map, of a network's strengths and of a pair's connectivity; and the networks compared.

    Only networks whose maps correlate at `least` are compared.
    """

    def as_matrices(fit: dict) -> np.ndarray:
        matrices = np.zeros((len(fit["strength"]), *[len(fit["maps"])] * 2))
        matrices[:, *np.triu_indices(len(fit["maps"]), 1)] = fit["connectivity"]
        return matrices + matrices.mT

    def r(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
        return np.array([np.corrcoef(one, other)[0, 1] for one, other in zip(ours, theirs, strict=True)])

    order = match(np.array(first["maps"]), np.array(second["maps"]))
    of_maps = r(np.array(first["maps"]), np.array(second["maps"])[order])
    same = np.flatnonzero(of_maps >= least)
    a, b = np.transpose(list(combinations(same, 2)))
    return [
        of_maps.min(),
        r(np.transpose(first["strength"])[same], np.transpose(second["strength"])[order[same]]).min(),
        r(as_matrices(first)[:, a, b].T, as_matrices(second)[:, order[a], order[b]].T).min(),
        len(same),
    ]


def widest_p(fits: list[dict]) -> list:
    """Of the overall p-values that lie in `P_RANGE` in some fit: their number, and the one that moves most."""
    p = pd.DataFrame([fit["p"] for fit in fits])
    p = p.loc[:, ((p > P_RANGE[0]) & (p < P_RANGE[1])).any()]
    ratios = p.max() / p.min()
    largest = "none is in the range"
    if len(ratios):
        worst = ratios.idxmax()
        largest = f"{ratios[worst]:.2f}: {worst}, {p[worst].min():.2g} to {p[worst].max():.2g}"
    counts = [fit["findings"] for fit in fits]
    return [len(ratios), int((ratios > 4).sum()), largest, f"{min(counts)} to {max(counts)}"]


def main() -> None:
    chosen = options(__doc__, list(FORMULAS))
    values = []
    p_values = []
    for name in chosen.only:
        jobs = [(name, role, number) for role in ("seed", "person") for number in range(N_FITS)]
        *fits, other_formula = in_parallel(fitted, [*jobs, (name, "formula", 0)], chosen.keep)
        seeds, people = fits[:N_FITS], fits[N_FITS:]
        between_seeds = np.min([agreement(*pair, SAME_MAP) for pair in combinations(seeds, 2)], axis=0)
        count = len(seeds[0]["maps"])
        for what, (*least, matched) in {
            "two formulas": agreement(seeds[0], other_formula, -1),
            "five seeds": between_seeds,
            "transform and the fit": agreement(seeds[0], seeds[0]["transformed"]),
        }.items():
            values.append([name, what, f"{matched:.0f} of {count}", *map(float, least)])
        p_values += [[name, "five seeds", *widest_p(seeds)], [name, "one person fewer", *widest_p(people)]]
    print_table(["Data", "Between", "Networks compared", "Maps", "Strength", "Connectivity"], values)
    print_table(["Data", "Over", "p-values", "Over fourfold", "Largest ratio", "Findings"], p_values)


if __name__ == "__main__":
    main()
