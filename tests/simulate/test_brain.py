"""The brain-like study has the effects that it says it has."""

import nibabel as nib
import numpy as np
import pytest
from nilearn import masking

from hcica_nipype.cli.simulate import main
from hcica_nipype.simulate import BrainEffect, BrainScenario, BrainStudy, random_brain


def test_random_settings_span_their_ranges():
    scenarios = [random_brain(seed) for seed in range(200)]
    for name, low, high in (("n_subjects", 12, 80), ("n_networks", 4, 8), ("n_artefacts", 0, 8)):
        values = [getattr(one, name) for one in scenarios]
        assert low <= min(values) <= 1.1 * low
        assert 0.9 * high <= max(values) <= high
    assert random_brain(3) == scenarios[3]
    assert random_brain(3, n_subjects=9).noise == scenarios[3].noise


def test_series_hold_the_stated_effect_on_one_lobe():
    scenario = BrainScenario(
        n_subjects=30,
        n_networks=2,
        n_volumes=40,
        voxel_size=8.0,
        effects=(BrainEffect(network=0, size=-0.6),),
    )
    study = BrainStudy(scenario)
    maps = np.array([np.linalg.lstsq(study.time_courses(i), study.series(i))[0] for i in range(30)])
    patients = (study.covariates.group == "patient").to_numpy()
    difference = maps[patients].mean(axis=0) - maps[~patients].mean(axis=0)
    effect = study.effects[0, 0]
    assert effect.min() == pytest.approx(-0.6, abs=0.06)
    assert difference[0] @ effect / (effect @ effect) == pytest.approx(1, abs=0.15)
    assert np.mean(effect[study.networks[0]] == 0) > 0.4
    assert not study.effects[:, 1].any()


@pytest.mark.slow
def test_the_command_writes_a_study_in_the_mni_brain(tmp_path):
    assert main([str(tmp_path / "study"), "--study", "brain", "--subjects", "5", "--networks", "1"]) == 0
    study = BrainStudy(BrainScenario(n_subjects=5, n_networks=1, effects=BrainScenario.effects[:1]))
    first = min((tmp_path / "study").rglob("*_bold.nii.gz"))
    written = masking.apply_mask(first, study.mask_img)
    series = study.series(0)
    assert (
        np.corrcoef((written - written.mean(axis=0)).ravel(), (series - series.mean(axis=0)).ravel())[0, 1]
        > 0.999
    )
    posterior_cingulate = nib.affines.apply_affine(np.linalg.inv(study.mask_img.affine), [0, -52, 28])
    default_mode = masking.unmask(study.population[0], study.mask_img).get_fdata()
    assert default_mode[tuple(posterior_cingulate.round().astype(int))] > 0.5
