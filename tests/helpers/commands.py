"""Running the command in tests, and reading what it wrote."""

import hashlib
import json
import sys
from pathlib import Path

import nibabel as nib
import numpy as np

from hcica_nipype.cli.main import main

HCICA = str(Path(sys.executable).with_name("hcica"))
ROOT = Path(__file__).resolve().parents[2]
SECRET = "a-value-from-the-environment"
QUICK = ["--n-components", "3", "--fwhm", "0", "--no-report"]


def arguments(source, output, *options, formula="group + score"):
    return [str(source), str(output), "group", "--formula", formula, *QUICK, *map(str, options)]


def run(source, output, *options, formula="group + score"):
    """In this process, under the Linear plugin. Returns the exit status."""
    return main(arguments(source, output, "--plugin", "Linear", *options, formula=formula))


def maps(output, name):
    """(volumes, all voxels) of a file under group/."""
    data = nib.load(Path(output) / "group" / f"{name}.nii.gz").get_fdata()
    return data.reshape(np.prod(data.shape[:3]), -1).T


def statmap(output, contrast, statistic):
    return maps(output, f"contrast-{contrast}_stat-{statistic}_statmap")


def provenance(output):
    return json.loads((Path(output) / "logs/provenance.json").read_text())


def fingerprints(output):
    """Of every map."""
    files = sorted(Path(output).glob("[!.]*/**/*.nii.gz"))
    assert files
    return {str(path.relative_to(output)): hashlib.sha256(path.read_bytes()).hexdigest() for path in files}
