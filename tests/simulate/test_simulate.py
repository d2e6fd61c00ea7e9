import nibabel as nib
import numpy as np
import pytest
from nilearn import masking

from hcica_nipype import InputError
from hcica_nipype.cli.simulate import main
from hcica_nipype.simulate import Scenario, SimulatedStudy, paper_study


@pytest.mark.parametrize(
    ("scenario", "between", "noise"),
    [(paper_study(1, variance="high"), [1.8, 2.0, 2.5], 1), (paper_study(3), [0.25, 0.25], 0.4)],
)
def test_the_papers_variances_and_effects(scenario, between, noise):
    study = SimulatedStudy(scenario)
    x = np.column_stack([study.covariates.group == "patient", study.covariates.score])
    expected = study.population + np.tensordot(x - x.mean(axis=0), study.effects, axes=1)
    own = np.array([study.subject_maps(i) for i in range(20)]) - expected
    np.testing.assert_allclose(own.var(axis=(0, 2)), between, rtol=0.05)
    assert np.var(study.series(3) - study.time_courses(3) @ study.subject_maps(3)) == pytest.approx(
        noise, rel=0.03
    )
    assert set(np.unique(study.effects)) == {0, 1.5, 1.8, 2.5, 3.0}


def test_realistic_features():
    features = {
        "radius": 0.6,
        "time_correlation": 0.5,
        "group_amplitude": 0.5,
        "shortest_run": 0.5,
        "n_artefacts": 4,
    }
    features |= {
        "patient_share": 0.25,
        "covariate_correlation": 0.7,
        "smoothness": 3.0,
        "noise_variance": 0.0,
    }
    study = SimulatedStudy(
        Scenario(n_subjects=200, effect_values=(-1.0, 1.0), group_networks=(1,), **features)
    )
    ill = (study.covariates.group == "patient").to_numpy()
    courses = [study.time_courses(i) for i in range(200)]
    sizes = np.array([one.std() for one in courses])
    assert ill.mean() == pytest.approx(0.25, abs=0.1)
    assert np.corrcoef(ill, study.covariates.score)[0, 1] > 0.35
    assert sizes[ill].mean() / sizes[~ill].mean() == pytest.approx(0.5, abs=0.03)
    assert np.mean([np.corrcoef(one.T)[0, 1] for one in courses]) == pytest.approx(0.5, abs=0.03)
    assert 100 <= min(map(len, courses)) < 110 < 190 < max(map(len, courses)) <= 200
    assert study.networks.sum(axis=0).max() > 1
    assert study.effects[0].any(axis=1).tolist() == [False, True, False]
    assert study.effects.min() < 0 < study.effects.max()
    assert np.linalg.matrix_rank(study.series(0), rtol=1e-5) == 3 + 4
    field = (study.subject_maps(0) - study.population)[0].reshape(25, 25, 4)
    assert np.corrcoef(field[1:].ravel(), field[:-1].ravel())[0, 1] == pytest.approx(2 ** (-2 / 9), abs=0.07)


def test_the_folder_holds_the_study_and_its_truth(tmp_path):
    assert (
        main(
            [str(tmp_path / "s"), "--study", "2", "--subjects", "6", "--networks", "6", "--random-seed", "4"]
        )
        == 0
    )
    study = SimulatedStudy(paper_study(2, n_subjects=6, n_networks=6), seed=4)
    bold = nib.load(next(tmp_path.glob("s/sub-05/func/*desc-preproc_bold.nii.gz")))
    np.testing.assert_allclose(masking.apply_mask(bold, study.mask_img), study.series(4) + 1000)
    truth = masking.apply_mask(tmp_path / "s/truth/effect-score.nii.gz", study.mask_img)
    np.testing.assert_allclose(truth, study.effects[1], 1e-6)


def test_a_folder_of_real_data_is_never_written_over(tmp_path):
    (tmp_path / "sub-01").mkdir()
    with pytest.raises(InputError, match="not an empty folder"):
        SimulatedStudy().write(tmp_path)
    assert (tmp_path / "sub-01").is_dir()


@pytest.mark.parametrize("option", ["--subjects", "--networks"])
def test_a_count_of_zero_is_not_taken_for_the_default(option, tmp_path, capsys):
    assert main([str(tmp_path / "study"), option, "0"]) != 0
    assert "cannot be 0" in capsys.readouterr().err
    assert not (tmp_path / "study").exists()
