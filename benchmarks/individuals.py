"""How well each person's maps predict their next scan, beside the peers, and how often their intervals cover.

python benchmarks/individuals.py [--only next coverage] [--keep FOLDER]

The column of pNet's GIG-ICA needs ``pip install --no-deps fmripnet`` and ``pip install torch h5py``.
"""

import io
import sys
import warnings
from collections.abc import Callable, Sequence
from importlib import import_module
from importlib.util import find_spec

import numpy as np
import pandas as pd
import rest40
from fits import Prepared, design_of, match
from harness import first_seed, in_parallel, options, print_table, sized
from real_series import scans

from hcica_nipype.design.coding import build_design
from hcica_nipype.simulate import BrainScenario, BrainStudy, SimulatedStudy, paper_study

FIRST_SEED = first_seed(31_600)
METHODS = ("Group map", "`subject_maps`", "Dual regression", "Voxelwise shrinkage", "GIG-ICA", "`individual`")
# Each study's repetition time. ABIDE's sites are fitted apart.
SECONDS = sized(
    {
        "NYU": 2.0,
        "PITT": 1.5,
        "UCLA_1": 3.0,
        "rest40": 2.0,
        "twins": 0.8,
        "tbi": 2.0,
        "tbi, with visits": 2.0,
    },
    {"NYU": 2.0, "tbi, with visits": 2.0},
)
MOST_PEOPLE = 83
GIG_WEIGHTS = (0.5, 0.1)  # of a map's own non-Gaussianity; the first is pNet's default
SIMULATIONS = sized(
    [("brain", 60), ("brain", 150), ("brain", 400), ("filtered brain", 200), ("low", 200), ("high", 200)],
    [("brain", 40)],
)
N_SEEDS = sized(8, 1)


def dual_regression(series: np.ndarray, maps: np.ndarray) -> np.ndarray:
    series = series - series.mean(axis=0)
    return np.linalg.pinv(series @ np.linalg.pinv(maps - maps.mean(axis=1, keepdims=True))) @ series


def departures(maps: np.ndarray) -> np.ndarray:
    """Subtract the mean over people, and put each network in units of its mean map's length.

    That map is centred first, since the methods put a map's zero at different levels.
    """
    mean = maps.mean(axis=0)
    return (maps - mean) / np.linalg.norm(mean - mean.mean(axis=1, keepdims=True), axis=1, keepdims=True)


def predicted(maps: np.ndarray, target: np.ndarray) -> float:
    return float(1 - np.square(target - departures(maps)).sum() / np.square(target).sum())


def spanned(maps: np.ndarray, later: Sequence[np.ndarray]) -> float:
    """The mean share of each next scan's variance that lies in the span of that person's maps."""
    shares = []
    for own, series in zip(maps, later, strict=True):
        series = series - series.mean(axis=0)
        series -= series.mean(axis=1, keepdims=True)
        axes = np.linalg.qr((own - own.mean(axis=1, keepdims=True)).T)[0]
        shares.append(np.square(series @ axes).sum() / np.square(series).sum())
    return float(np.mean(shares))


def voxelwise(maps: np.ndarray, repeats: np.ndarray) -> list[np.ndarray]:
    """Shrink as template ICA does, by each voxel's variance between two `repeats` (people, 2, q, V), in two ways."""
    repeats = repeats - repeats.mean(axis=0)
    between = np.maximum((repeats[:, 0] * repeats[:, 1]).mean(axis=0), 0)
    noise = np.square(repeats[:, 0] - repeats[:, 1]).mean(axis=0)
    kept = (
        between / (between + noise / 4),
        between / (between + noise / 2),
        np.minimum(between / maps.var(axis=0), 1),
    )
    return [maps.mean(axis=0) + share * (maps - maps.mean(axis=0)) for share in kept]


def gig_ica() -> Callable[..., tuple[np.ndarray, np.ndarray]] | None:
    """Return pNet's function, if it is installed. Its module is imported alone, as pNet itself needs a desktop."""
    spec = find_spec("pnet")
    if not (spec and spec.submodule_search_locations):
        return None
    sys.path += spec.submodule_search_locations
    import_module("torch").set_num_threads(1)
    module = import_module("Module.GIG_ICA")
    # Its closing check of the finished maps, which only writes to the log, fails on tensors.
    module.mat_corr = lambda first, second, _: np.eye(second.shape[1])
    return module.pFN_GIG_ICA_torch


def guided(earlier: Sequence[np.ndarray], population: np.ndarray) -> list[np.ndarray]:
    """Run GIG-ICA on 2q principal components, at each of GIG_WEIGHTS, and give its maps the population's scale."""
    if (function := gig_ica()) is None:
        return []
    reduced = []
    for series in earlier:
        series = series - series.mean(axis=0)
        reduced.append(np.linalg.svd(series, full_matrices=False)[0][:, : 2 * len(population)].T @ series)
    results = []
    for weight in GIG_WEIGHTS:
        maps = np.array(
            [function(one, population.T, a=weight, logFile=io.StringIO())[1].T for one in reduced]
        )
        results.append(maps / np.einsum("ilv,lv->il", maps, population)[..., None])
    return results


def scans_of(
    name: str, fold: int
) -> tuple[list[np.ndarray], list[np.ndarray], dict[int, np.ndarray], object]:
    """Return each person's earlier and later series, the later ones that the fit may see, and the mask."""
    if name.startswith("tbi"):
        earlier, later = (list(scans("tbi").query("session == @visit").series) for visit in "12")
        return earlier, later, dict(list(enumerate(later))[fold::2]) if "visits" in name else {}, None
    if name == "rest40":
        whole = rest40.series()
    else:
        whole = list(
            scans("twins").series if name == "twins" else scans("abide").query("site == @name").series
        )
    halves = [np.array_split(series, 2) for series in whole[:MOST_PEOPLE]]
    return (
        [one[0] for one in halves],
        [one[1] for one in halves],
        {},
        rest40.mask() if name == "rest40" else None,
    )


def next_scan(name: str, fold: int) -> list[list[float]]:
    """Return each method's predicted and spanned shares, and the scan's minutes beside those that DR would need.

    With visits, the fit sees the second visit of half of the people, and only the others' is predicted.
    """
    warnings.simplefilter("ignore")
    earlier, later, seen, mask = scans_of(name, fold)
    prepared = Prepared([*earlier, *seen.values()], sized(None, 3), mask, all_dimensions=False)
    labels = [
        f"{person}_ses-{visit}"
        for visit, people in enumerate((range(len(earlier)), seen))
        for person in people
    ]
    analysis = prepared.analysis(build_design(pd.DataFrame(index=labels), "1", labels, has_visits=True))
    population = analysis.fit.population.astype(float)
    earlier, later = (
        [prepared.internal(one)[:, prepared.sample.kept_columns] / analysis.voxel_scale for one in series]
        for series in (earlier, later)
    )
    first, second = (
        np.array([dual_regression(one, population) for one in series]) for series in (earlier, later)
    )
    repeats = [
        np.array([[dual_regression(half, population) for half in np.array_split(one, 2)] for one in earlier])
    ]
    repeats += [np.stack([first, second], axis=1)[list(seen)]] if seen else []
    scored = [person for person in range(len(earlier)) if person not in seen]
    settings = [
        [np.broadcast_to(mean, first.shape) for mean in (population, first.mean(axis=0))],
        [analysis.fit.unmixed.swapaxes(0, 1)],
        [first],
        [maps for pairs in repeats for maps in voxelwise(first, pairs)],
        guided(earlier, population),
        [np.array([analysis.template_with_effects.of_row(row).maps for row in range(len(earlier))])],
    ]
    target = departures(second[scored])
    later = [later[person] for person in scored]
    # Each peer gets whichever of its settings does best.
    shares = [max((predicted(maps[scored], target) for maps in own), default=np.nan) for own in settings]
    spans = [max((spanned(maps[scored], later) for maps in own), default=np.nan) for own in settings]

    # Dual regression's noise is taken to fall as 1 / (dimensions − networks). That flatters it.
    ceiling = np.vdot(departures(first[scored]), target) / np.square(target).sum()
    rank = np.median([np.linalg.matrix_rank(one - one.mean(axis=0), rtol=1e-3) for one in earlier])
    fall = (ceiling - shares[2]) / (ceiling - shares[-1]) if ceiling > shares[-1] else np.inf
    minutes = np.median(list(map(len, earlier))) * SECONDS[name] / 60
    q = len(population)
    return [shares, spans, [q, minutes, minutes * (q + (rank - q) * fall) / rank]]


def coverage(kind: str, n_volumes: int, seed: int) -> list[float]:
    """Return the share of true values within 1.96 standard errors: in all voxels, and in the networks' own."""
    study: BrainStudy | SimulatedStudy
    if "brain" in kind:
        size = sized({"voxel_size": 6.0}, {"voxel_size": 10.0, "n_subjects": 8})
        study = BrainStudy(BrainScenario(n_volumes=n_volumes, band_pass="filtered" in kind, **size), seed)
    else:
        study = SimulatedStudy(paper_study(1, n_subjects=20, variance=kind), seed)
    people = range(len(study.covariates))
    prepared = Prepared(
        map(study.series, people), len(study.population), study.mask_img, all_dimensions=False
    )
    analysis = prepared.analysis(design_of(study))
    template = analysis.template_with_effects
    own = [template.of_row(row) for row in people]
    truth = np.array([prepared.internal(study.subject_maps(row)) for row in people]) / analysis.voxel_scale
    truth = truth[:, match(template.mean, truth.mean(axis=0))]
    # ICA does not know a network's scale or zero. Each network gets one of each, for all people.
    maps = np.array([one.maps for one in own])
    lines = np.array(
        [np.polyfit(true, ours, 1) for true, ours in zip(truth.mean(axis=0), maps.mean(axis=0), strict=True)]
    )
    errors = truth * lines[:, :1] + lines[:, 1:] - maps
    covers = np.abs(errors) < 1.96 * np.array([one.se for one in own])
    return [float(covers.mean()), float(covers[:, template.mean > template.edges].mean())]


def main() -> None:
    asked = options(__doc__, ["next", "coverage"])
    if "coverage" in asked.only:
        jobs = [(*cell, FIRST_SEED + seed) for cell in SIMULATIONS for seed in range(N_SEEDS)]
        rates = np.reshape(in_parallel(coverage, jobs, asked.keep), (len(SIMULATIONS), N_SEEDS, 2)).mean(
            axis=1
        )
        print_table(
            ["Study", "Volumes", "All voxels", "In the network"],
            map(tuple.__add__, SIMULATIONS, map(tuple, rates.tolist())),
        )
    if "next" in asked.only:
        jobs = [(name, fold) for name in SECONDS for fold in range(2 if "visits" in name else 1)]
        results = list(zip(jobs, in_parallel(next_scan, jobs, asked.keep), strict=True))
        for part, header in enumerate((METHODS, METHODS, ("Networks", "Minutes", "Dual regression needs"))):
            rows = (
                [name, *np.mean([result[part] for job, result in results if job[0] == name], axis=0).tolist()]
                for name in SECONDS
            )
            print_table([("Predicted", "Spanned", "Study")[part], *header], rows)


if __name__ == "__main__":
    main()
