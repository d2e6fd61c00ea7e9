"""Error rates and power of the three models, in studies of flat discs and in real data.

python benchmarks/disc_calibration.py [--only discs real] [--keep FOLDER]

About 15 minutes on two cores. The real data are adhd/ in the folder HCICA_DATA.
"""

import adhd_calibration
import numpy as np
from disc_measures import one_study
from fits import DUAL_REGRESSIONS
from harness import in_parallel, options, print_table, public_data, sized
from scenarios import FAILURES, NAMES, SIZES

STUDIES = sized({10: 20, 20: 20, 40: 15}, {10: 1, 20: 1})  # for each number of subjects
CELLS = [*((name, n) for name in NAMES for n in SIZES), *((name, 20) for name in FAILURES)]


def rates(studies: list[dict], name: str, n: int, method: str) -> np.ndarray:
    """Null voxels in the background, the affected networks and the others; power; false discovery rate."""
    counts = np.sum([s["counts"][method] for s in studies if (s["name"], s["N"]) == (name, n)], axis=0)
    return counts[:, 0] / counts[:, 1]


def report_simulated(studies: list[dict]) -> None:
    rows = []
    for name, n in CELLS:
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
    chosen = options(__doc__, ("discs", "real"))
    if "discs" in chosen.only:
        jobs = [(name, n, seed) for name, n in CELLS for seed in range(STUDIES[n])]
        report_simulated(in_parallel(one_study, jobs, chosen.keep))
    if "real" in chosen.only:
        adhd = public_data() / "adhd"
        shuffles = [
            (adhd, n, q, 0) for n in sized((24, 100), [16]) for q in (None, adhd_calibration.N_NETWORKS)
        ]
        plants = [(adhd, size, seed) for size in sized((0.4, 0.8), [0.8]) for seed in range(sized(40, 1))]
        report_real(
            in_parallel(adhd_calibration.shuffled, shuffles, chosen.keep),
            in_parallel(adhd_calibration.planted, plants, chosen.keep),
        )


if __name__ == "__main__":
    main()
