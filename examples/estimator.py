"""hc-ICA in a notebook: fit, test, save and load.

python examples/estimator.py OUTPUT_FOLDER
"""

import sys
from pathlib import Path

from hcica_nipype import HCICA
from hcica_nipype.simulate import SimulatedStudy, paper_study

folder = Path(sys.argv[1])
folder.mkdir(parents=True, exist_ok=True)

# Your own data would be a list of image paths, and a DataFrame with a row for each.
study = SimulatedStudy(paper_study(1), seed=0)
runs = [study.series(subject) for subject in range(20)]

model = HCICA(n_components=3, formula="group + score", mask=study.mask_img).fit(runs, study.covariates)
print("Converged:", model.converged_)

result = model.test("patient - control")
print("Significant voxels in each network:", (result["q"] < 0.05).sum(axis=1))
model.to_image(result["z"]).to_filename(folder / "group_z.nii.gz")

model.save(folder / "fit.npz")
patients, activation = HCICA.load(folder / "fit.npz").subgroup("group=patient")
print("Active voxels in patients:", (activation > 0.95).sum(axis=1))
