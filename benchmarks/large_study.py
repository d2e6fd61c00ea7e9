"""A simulated study of the paper's size: 520 volumes of 53 x 63 x 46 a subject, 50,400 voxels, 14 networks."""

from pathlib import Path

import nibabel as nib
import numpy as np
from harness import sized

from hcica_nipype.simulate import Scenario, SimulatedStudy
from hcica_nipype.simulate.files import made_up_confounds
from hcica_nipype.spaces.volumes.images import write_maps
from hcica_nipype.spaces.volumes.mask import Mask
from hcica_nipype.spaces.volumes.space import VolumeSpace

N_NETWORKS = sized(14, 2)
SCENARIO = Scenario(
    n_subjects=240,
    n_networks=N_NETWORKS,
    shape=sized((40, 42, 30), (16, 12, 3)),
    n_volumes=sized(520, 60),
    texture_variance=0.1,
    between_variance=(0.35,),
    noise_variance=16.0,
    effect_values=(1.0, 1.5),
    group_networks=sized((0, 3, 6, 9), (0,)),
    score_networks=sized((1, 3), (1,)),
    smoothness=sized(2.0, 0.0),
    uneven_variance=0.3,
    time_correlation=0.2,
    amplitude_spread=0.2,
    n_artefacts=sized(4, 0),
)


def study_table(folder: Path, n_subjects: int, scenario: Scenario = SCENARIO) -> Path:
    """Write the first `n_subjects` as gzipped float32, unless they are there, and return their study table."""
    study = SimulatedStudy(scenario)
    voxels = np.zeros(sized((53, 63, 46), (24, 24, 12)), np.uint8)
    x, y, z = scenario.shape
    voxels[6 : 6 + x, 10 : 10 + y, 8 : 8 + z] = 1
    affine = nib.affines.from_matvec(3 * np.eye(3), [-78, -112, -60])
    mask = Mask.load(nib.Nifti1Image(voxels, affine))
    columns = np.argsort(VolumeSpace(mask).public_order)
    folder.mkdir(parents=True, exist_ok=True)
    mask.save(folder / "mask.nii.gz")
    table = study.covariates.head(n_subjects)
    table = table.assign(bold=table.participant_id + ".nii.gz", confounds=table.participant_id + ".tsv")
    for index, row in enumerate(table.itertuples()):
        if not (folder / row.confounds).exists():
            write_maps(
                folder / row.bold, mask, (study.series(index) + 1000).take(columns, axis=1), repetition_time=2
            )
            confounds = made_up_confounds(np.random.default_rng(index), scenario.n_volumes)
            confounds.to_csv(folder / row.confounds, sep="\t", index=False, na_rep="n/a")
    table.to_csv(folder / f"study{n_subjects}.tsv", sep="\t", index=False)
    return folder / f"study{n_subjects}.tsv"
