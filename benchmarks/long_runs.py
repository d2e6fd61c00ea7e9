"""Whiten one subject of the Human Connectome Project's size: 91,282 grayordinates and four runs of 1200 volumes.

python benchmarks/long_runs.py FOLDER

It needs the public data, the surfaces extra, and 2 GB in FOLDER. The stage runs on one core, in a process of its own.
Its floor is the time to read the files and to form the subject's float32 Gram matrix.
"""

import sys
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
from harness import measure, print_table, public_data, sized, threads, timed
from nibabel import cifti2

from hcica_nipype.engine.resources import Needs, StudySize
from hcica_nipype.interfaces import Whiten
from hcica_nipype.settings import Fitting, Questions

STANDARD = public_data() / "cifti/ones.dscalar.nii"
N_GRAYORDINATES = 91_282
N_RUNS = sized(4, 2)
N_VOLUMES = sized(1200, 20)
N_NETWORKS = sized(50, 2)  # enough for auto to keep all of its 180 dimensions


def write_runs(folder: Path) -> list[Path]:
    """Write sparse random networks in white noise, unless the files are there. Only their size matters here."""
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / f"sub-01_run-{number}_bold.dtseries.nii" for number in range(1, N_RUNS + 1)]
    axes = cifti2.SeriesAxis(0, 0.72, N_VOLUMES), nib.load(STANDARD).header.get_axis(1)
    networks = (np.random.default_rng(0).random((N_NETWORKS, N_GRAYORDINATES)) < 0.03).astype(np.float32)
    for seed, path in enumerate(paths, 1):
        if not path.exists():
            rng = np.random.default_rng(seed)
            series = rng.standard_normal((N_VOLUMES, N_GRAYORDINATES), np.float32) + 1000
            series += rng.standard_normal((N_VOLUMES, N_NETWORKS), np.float32) @ networks
            cifti2.Cifti2Image(series, axes).to_filename(path)
    return paths


def floor(paths: list[Path]) -> float:
    series = np.ones((N_RUNS * N_VOLUMES, N_GRAYORDINATES), np.float32)
    with threads(1), timed() as timing:
        for path in paths:
            with path.open("rb") as file:
                while file.read(2**20):
                    pass
        series @ series.T
    return timing.seconds


def whiten(paths: list[Path]) -> None:
    stage = Whiten(bold_files=list(map(str, paths)), mask_file=str(paths[0]), trim_dimensions=True)
    with tempfile.TemporaryDirectory(dir=paths[0].parent) as folder:
        stage.run(cwd=folder)


if __name__ == "__main__":
    runs = write_runs(Path(sys.argv[1]).resolve())
    if sys.argv[2:] == ["whiten"]:
        whiten(runs)
    else:
        least = floor(runs)
        run = measure(sys.executable, __file__, sys.argv[1], "whiten")
        size = StudySize(n_voxels=N_GRAYORDINATES, grid_voxels=N_GRAYORDINATES, n_volumes=N_RUNS * N_VOLUMES)
        declared_mb = 1024 * Needs(size, 1, Fitting(), Questions()).whiten()["mem_gb"]
        print_table(
            ["Whitening, s", "Floor, s", "Ratio", "Memory, MB", "Declared, MB"],
            [[run.seconds, least, run.seconds / least, round(run.largest_mb), round(declared_mb)]],
        )
