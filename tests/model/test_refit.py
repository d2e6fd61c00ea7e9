"""When the sparse model lets the design into the subjects' maps, and what that does to their weights."""

import numpy as np
import pytest

from hcica_nipype import HCICA
from hcica_nipype.simulate import Scenario, SimulatedStudy


@pytest.mark.slow
def test_a_covariate_of_pure_chance_seldom_causes_a_refit():
    scenario = Scenario(n_subjects=12, n_networks=6, shape=(30, 20, 2), n_volumes=50, effect_values=())
    study = SimulatedStudy(scenario)
    series = [study.series(i) for i in range(12)]
    without = HCICA(6, n_starts=1).fit(series).subject_maps(0)
    rng = np.random.default_rng(0)
    shares = []
    for _ in range(12):
        fitted = HCICA(6, n_starts=1).fit(series, {"chance": rng.standard_normal(12)})
        refitted = np.isin(range(6), fitted._analysis.fit.first_stage.networks)
        np.testing.assert_allclose(fitted.subject_maps(0)[~refitted], without[~refitted], atol=1e-5)
        shares.append(refitted.mean())
    # Screening at 5% in all voxels and 10% in the network's own lets about 15% through, give or take 4%.
    assert np.mean(shares) < 0.3


def test_a_real_effect_does_not_count_as_its_subjects_noise():
    """Both groups are equally noisy. Over all voxels, the smaller one lies further from the mean map."""
    scenario = Scenario(
        n_subjects=24,
        shape=(20, 20, 3),
        n_volumes=60,
        radius=0.5,
        patient_share=0.25,
        effect_values=(4.0,),
        effect_share=0.3,
        score_networks=(),
    )
    study = SimulatedStudy(scenario)
    series = [study.series(i) for i in range(24)]
    fitted = HCICA(3, formula="group", mask=study.mask_img, voxel_scaling="none").fit(
        series, study.covariates
    )
    patients = (study.covariates.group == "patient").to_numpy()
    ratios = fitted.weights_[:, patients].mean(axis=1) / fitted.weights_[:, ~patients].mean(axis=1)
    assert ratios.mean() == pytest.approx(1, abs=0.08)
