"""Error rates and power of the three models, in simulations and in real data. About 35 minutes on two cores.

python benchmarks/calibration.py [--keep FILE.json]

Prints the tables of docs/validation.md and draws its figure. The real data are adhd/ in the folder HCICA_DATA.
"""

import argparse
import json
from pathlib import Path

import adhd_calibration
import numpy as np
from calibration_figure import draw
from harness import DATA, DUAL_REGRESSIONS, ROOT, in_parallel, print_table
from scenarios import FAILURES, NAMES, SIZES
from simulated_calibration import one_study

SEEDS = {10: 40, 20: 30, 40: 20, 80: 20}  # small studies are cheap
WARNINGS = {
    "few voxels": "independent voxels",
    "wide effect": "over a quarter",
    "strength": "overall strength",
    "noise": "divided by",
}


def measure(adhd: Path) -> dict[str, list[dict]]:
    jobs = [(name, n, seed) for name in NAMES for n in SIZES for seed in range(SEEDS[n])]
    jobs += [(name, 20, seed) for name in FAILURES for seed in range(SEEDS[20])]
    results = {"simulated": in_parallel(one_study, jobs), "shuffled": [], "planted": []}
    if adhd.is_dir():
        shuffles = [(adhd, n, q, 0) for n in (24, 100) for q in (None, adhd_calibration.N_NETWORKS)]
        results["shuffled"] = in_parallel(adhd_calibration.shuffled, shuffles)
        plants = [(adhd, size, seed) for size in (0.4, 0.8) for seed in range(40)]
        results["planted"] = in_parallel(adhd_calibration.planted, plants)
    return results


def rates(studies: list[dict], name: str, n: int, method: str) -> np.ndarray:
    """Null voxels in the background, the affected networks and the others; power; false discovery rate."""
    counts = np.sum([s["counts"][method] for s in studies if (s["name"], s["N"]) == (name, n)], axis=0)
    return counts[:, 0] / counts[:, 1]


def report_simulated(studies: list[dict]) -> None:
    rows = []
    for name, n in [*((name, n) for name in NAMES for n in SIZES), *((name, 20) for name in FAILURES)]:
        ours, standard, published = (
            rates(studies, name, n, m) for m in ("sparse", DUAL_REGRESSIONS[0], "published")
        )
        best = max(rates(studies, name, n, method)[3] for method in DUAL_REGRESSIONS)
        rows.append(
            [name, n, *ours[:3], ours[4], ours[3], standard[3], best, standard[1], published[1], published[3]]
        )
    header = ["Scenario", "N", "Background", "Affected", "Other", "FDR", "Power"]
    print_table(
        [*header, "DR power", "Best DR power", "DR affected", "Published affected", "Published power"], rows
    )
    rows = []
    for name in (*NAMES, *FAILURES):
        texts = [
            " ".join(study["warnings"]) for study in studies if (study["name"], study["N"]) == (name, 20)
        ]
        rows.append(
            [name, *(f"{np.mean([words in text for text in texts]):.0%}" for words in WARNINGS.values())]
        )
    print_table(["Scenario", *WARNINGS], rows)


def report_real(shuffled: list[dict], planted: list[dict]) -> None:
    rows = [
        [
            run["N"],
            f"{run['q']}{' (auto)' * run['automatic']}",
            model,
            one[0],
            f"{one[1]:.4f}",
            f"{one[2]:.1%}",
        ]
        for run in shuffled
        for model, one in run["rates"].items()
    ]
    print_table(["N", "q", "Model", "p < 0.05", "p < 0.001", "Maps with a discovery"], rows)
    rows = [
        [size, method, *np.mean([run["rates"][method] for run in planted if run["size"] == size], axis=0)]
        for size in sorted({run["size"] for run in planted})
        for method in planted[0]["rates"]
    ]
    print_table(["Effect", "Method", "Power", "Rest of the network", "Outside it", "Other networks"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--keep", type=Path, help="read the raw results from this file, or else write them to it"
    )
    options = parser.parse_args()
    if options.keep and options.keep.exists():
        results = json.loads(options.keep.read_text())
    else:
        results = measure(DATA / "adhd")
        if options.keep:
            options.keep.write_text(json.dumps(results))
    studies = results["simulated"]
    report_simulated(studies)
    report_real(results["shuffled"], results["planted"])
    methods = ("sparse", DUAL_REGRESSIONS[0], "published")
    table = {m: np.array([[rates(studies, name, n, m) for n in SIZES] for name in NAMES]) for m in methods}
    draw(table, ROOT / "docs/images/calibration.png")


if __name__ == "__main__":
    main()
