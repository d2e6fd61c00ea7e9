"""The report's size, time and memory on one core, for a study like the paper's.

The grid is 53×63×46 with 50,000 voxels of the MNI brain. All 3 contrasts are significant in every network, which
gives the most figures. The report is built in a new process, so its imports count.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import nibabel as nib
import numpy as np
from made_up_results import made_up_results
from scipy import ndimage

from hcica_nipype.report.box import nilearn_file
from hcica_nipype.spaces.volumes.mask import Mask

BUILD = """
import json, sys, time
from hcica_nipype.interfaces.report import Report
Report(files=json.loads(sys.argv[1]), graph=[["whiten", "fit"], ["fit", "report"]]).run()
peak = next(int(line.split()[1]) for line in open("/proc/self/status") if line.startswith("VmHWM"))
print(time.process_time(), peak)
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
    parser.add_argument("--networks", type=int, default=14)
    parser.add_argument("--subjects", type=int, default=24)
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
        start = time.perf_counter()
        printed = subprocess.check_output(
            [sys.executable, "-c", BUILD, json.dumps([*files.values()])], cwd=built
        )
        elapsed = time.perf_counter() - start
        processor, peak = map(float, printed.split())
        figures = list(built.glob("outputs/figures/*"))
        print(f"page:    {(built / 'outputs/report.html').stat().st_size / 1e6:.1f} MB (target: under 25)")
        print(f"time:    {elapsed:.1f} s, {processor:.1f} s on the processor (target: under 30)")
        print(f"memory:  {peak / 1024:.0f} MB at the peak")
        print(f"figures: {len(figures)} files, {sum(path.stat().st_size for path in figures) / 1e6:.1f} MB")


if __name__ == "__main__":
    main()
