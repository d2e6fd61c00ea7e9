"""The time and memory of the Findings stage, at the paper's size and with many subjects. Linux only.

python benchmarks/findings_speed.py [SUBJECTS ...]

The maps are drawn at random: 14 networks in 50,000 voxels, with two covariates that act on all of them. As in the
paper's simulations, the sparse model has refitted 5 networks. Head motion is known, so every test runs twice.
1000 subjects need 4 GB of disk. The stage runs on one thread, in a process of its own.
"""

import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from harness import measure, print_table, sized
from made_up_results import made_up_analysis
from report_size import brain_mask

from hcica_nipype.engine.resources import Needs, StudySize
from hcica_nipype.model.population import weighted_voxels
from hcica_nipype.model.result import FirstStage
from hcica_nipype.outputs.stored_fit import save_analysis
from hcica_nipype.settings import Fitting, Questions

N_NETWORKS = sized(14, 3)
N_REFITTED = sized(5, 1)
N_VOLUMES = 200
STAGE = """
import sys, time
from hcica_nipype.interfaces import Findings
stage = Findings(fit_file=sys.argv[1], test_networks=["all"], findings_test=sys.argv[2])
began = time.perf_counter()
stage.run()
print(time.perf_counter() - began)
"""


def store_fit(path: Path, n_subjects: int) -> None:
    rng = np.random.default_rng(0)
    covariates = {
        "group": np.resize(["control", "patient"], n_subjects).tolist(),
        "score": rng.normal(size=n_subjects),
    }
    motion = rng.uniform(0.05, 0.3, n_subjects).tolist()
    analysis = made_up_analysis(
        brain_mask(), covariates, "group + score", N_NETWORKS, motion=motion, n_volumes=N_VOLUMES
    )
    fit = analysis.fit
    networks = np.arange(N_REFITTED)
    voxels, weights = map(np.array, zip(*map(weighted_voxels, fit.population[networks]), strict=True))
    first_stage = FirstStage(
        networks=networks,
        effects=fit.effects[:, networks].swapaxes(0, 1),
        weights=fit.weights[networks],
        doubtful=np.zeros((N_REFITTED, 2), bool),
        maps=np.array([fit.unmixed[network].take(own, axis=1) for network, own in enumerate(voxels)]),
        voxels=voxels,
        voxel_weights=weights,
    )
    fit = replace(fit, first_stage=first_stage)
    save_analysis(path, replace(analysis, fit=fit))


def rows(counts: list[int]):
    size = StudySize(n_voxels=50_000, grid_voxels=53 * 63 * 46, n_volumes=N_VOLUMES, n_columns=2)
    for count in counts:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "fit.npz")
            store_fit(path, count)
            combined, peak = (
                measure(sys.executable, "-c", STAGE, path, test, cwd=folder) for test in ("combined", "peak")
            )
        declared = (
            Needs(size, count, Fitting(n_components=N_NETWORKS), Questions()).findings()["mem_gb"] * 1024
        )
        seconds = [f"{float(run.text.split()[-1]):.2f}" for run in (combined, peak)]
        yield [count, *seconds, round(combined.largest_mb), round(declared)]


def main() -> None:
    counts = list(map(int, sys.argv[1:])) or sized([24, 100, 1000], [12])
    print_table(["Subjects", "Combined, s", "Peak, s", "Memory, MB", "Declared, MB"], rows(counts))


if __name__ == "__main__":
    main()
