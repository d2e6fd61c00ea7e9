"""The report's size, time and memory on one core, for a study like the paper's.

The grid is 53×63×46 with 50,000 voxels of the MNI brain. All 3 contrasts are significant in every network, which
gives the most figures. The report is built in a new process, so its imports count.
"""

import argparse
import json
import sys
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
from harness import measure, print_table, sized
from made_up_results import made_up_results
from scipy import ndimage

from hcica_nipype.files import nilearn_file
from hcica_nipype.spaces.volumes.mask import Mask

BUILD = """
import json, sys
from hcica_nipype.interfaces.report import Report
Report(files=json.loads(sys.argv[1]), graph=[["whiten", "fit"], ["fit", "report"]]).run()
"""


def brain_mask():
    affine = nib.affines.from_matvec(np.diag([-3.0, 3, 3]), [78, -112, -50])
    template = nib.load(nilearn_file("mni_icbm152_t1_*.nii.gz"))
    to_template = np.linalg.solve(template.affine, affine)
    brain = (
        ndimage.affine_transform(template.get_fdata(), to_template, output_shape=(53, 63, 46), order=0) > 0
    )
    depth = ndimage.gaussian_filter(brain.astype(float), 2) + 1e-6 * np.random.default_rng(0).random(
        brain.shape
    )
    return Mask(depth >= np.sort(depth, axis=None)[-50_000], affine)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--networks", type=int, default=sized(14, 1))
    parser.add_argument("--subjects", type=int, default=sized(24, 12))
    options = parser.parse_args()
    rng = np.random.default_rng(0)
    count = options.subjects
    covariates = {
        "group": np.resize(["control", "patient"], count).tolist(),
        "age": rng.uniform(20, 70, count),
        "score": rng.normal(size=count),
    }
    with tempfile.TemporaryDirectory() as folder:
        files = made_up_results(
            folder,
            brain_mask(),
            covariates,
            "group + age + score",
            n_networks=options.networks,
            subgroups={"patients": "group=patient", "controls": "group=control"},
        )
        built = Path(folder, "report")
        built.mkdir()
        run = measure(sys.executable, "-c", BUILD, json.dumps([*files.values()]), cwd=built)
        page_mb = (built / "outputs/report.html").stat().st_size / 1e6
        figures_mb = [path.stat().st_size / 1e6 for path in built.glob("outputs/figures/*")]
    cells = {
        "Page": f"{page_mb:.1f} MB",
        "Wall time": f"{run.seconds:.1f} s",
        "CPU time": f"{run.cpu_seconds:.1f} s",
        "Peak memory": f"{run.largest_mb:.0f} MB",
        "Figures": f"{len(figures_mb)} files, {sum(figures_mb):.1f} MB",
    }
    print_table(list(cells), [list(cells.values())])


if __name__ == "__main__":
    main()
