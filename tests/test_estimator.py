import json
import zipfile
from dataclasses import replace

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from commands import ROOT
from nilearn import masking
from scipy import stats

from hcica_nipype import HCICA, InputError
from hcica_nipype.model.family_wise import _first_stage_heights
from hcica_nipype.model.hypotheses import list_hypotheses
from hcica_nipype.model.sparse.evidence import Evidence
from hcica_nipype.outputs.archive import read_archive, write_archive
from hcica_nipype.simulate import Scenario, SimulatedStudy, paper_study


def fit(study, n_components=None, **options):
    series = [study.series(i) for i in range(study.scenario.n_subjects)]
    fitted = HCICA(n_components or study.scenario.n_networks, mask=study.mask_img, **options).fit(
        series, study.covariates
    )
    q = study.scenario.n_networks
    return fitted, np.corrcoef(study.population, fitted.components_)[:q, q:].argmax(axis=1)


def paired_r(truth, estimate):
    return np.diag(np.corrcoef(truth, estimate), len(truth))


@pytest.fixture(scope="module")
def paper():
    return SimulatedStudy(paper_study(1), seed=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"model": "published"}, {"model": "published", "e_step": "subspace", "n_states": 3}]
)
def test_the_papers_first_study_is_recovered(paper, options):
    fitted, order = fit(paper, "auto", **options)
    assert fitted.n_components_ == 3
    assert paired_r(paper.population, fitted.components_[order]).min() >= 0.97
    assert (
        np.mean([paired_r(paper.subject_maps(i), fitted.subject_maps(i)[order]) for i in range(20)]) >= 0.97
    )
    assert (
        np.mean([paired_r(paper.time_courses(i).T, fitted.time_courses_[i].T[order]) for i in range(20)])
        >= 0.99
    )
    assert np.mean((fitted.activation_[order] > 0.95) == paper.networks) > 0.99
    assert len(fitted.log_likelihood_) == fitted.n_iter_
    if options:
        assert (np.diff(fitted.log_likelihood_) > -1e-6 * abs(fitted.log_likelihood_[0])).all()


@pytest.mark.slow
def test_the_sparse_model_keeps_an_effect_out_of_the_rest_of_its_network(paper):
    spared = paper.networks & (paper.effects[0] == 0)
    rates = {}
    for model in ("sparse", "published"):
        fitted, order = fit(paper, model=model)
        rates[model] = np.mean(fitted.test("group")["p"][order][spared] < 0.05)
        assert any("far too small" in warning for warning in fitted.warnings_) == (model == "published")
    assert 0.025 < rates["sparse"] < 0.075  # three standard errors of 760 voxels
    assert rates["published"] > 0.2


@pytest.mark.slow
def test_shrunk_effects_beat_least_squares(paper):
    fitted, order = fit(paper)
    scale = paper.population.std(axis=1, keepdims=True)
    errors = {
        name: (maps[order] * scale - paper.effects[0]) ** 2 for name, maps in fitted.test("group").items()
    }
    assert errors["shrunk"].mean() < errors["effect"].mean() / 3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "options", "words"),
    [
        ({"effect_share": 0.4}, {}, "over a quarter"),
        ({"group_amplitude": 0.6, "effect_values": ()}, {}, "overall strength"),
        ({"shape": (10, 10, 1), "smoothness": 3.0}, {}, "independent voxels"),
        ({}, {"voxel_scaling": "zscore"}, "divided by its own standard deviation"),
        ({}, {"max_iterations": 1, "tolerance": 0}, "did not converge"),
    ],
)
def test_known_failures_are_warned_of(changes, options, words):
    usual = Scenario(n_subjects=16, n_volumes=60)
    assert fit(SimulatedStudy(usual))[0].warnings_ == []
    assert any(
        words in warning for warning in fit(SimulatedStudy(replace(usual, **changes)), **options)[0].warnings_
    )


@pytest.mark.slow
def test_a_noisy_minority_is_weighed_down_or_warned_of():
    study = SimulatedStudy(Scenario(n_subjects=24, n_volumes=60, effect_values=(), patient_share=0.25))
    patients = study.covariates.group == "patient"
    rng = np.random.default_rng(0)
    series = [study.series(i) + 6 * ill * rng.standard_normal((60, 2500)) for i, ill in enumerate(patients)]
    weighted, plain = (
        HCICA(3, subject_weights=kind).fit(series, study.covariates) for kind in ("auto", "equal")
    )
    assert np.mean(weighted.test("group")["p"] < 0.05) == pytest.approx(0.05, abs=0.015)
    assert np.mean(plain.test("group")["p"] < 0.05) > 0.1
    assert any('subject_weights="precision"' in warning for warning in plain.warnings_)


@pytest.mark.slow
def test_a_doubtful_refit_cannot_make_a_family_wise_finding_by_itself(small_study, monkeypatch):
    monkeypatch.setattr(Evidence, "is_beyond_doubt", lambda *_: False)

    def smallest_p():
        fitted = fit(small_study[1], formula="group + score")[0]
        result = fitted.test("score", permutations=199)
        return fitted, np.array([result["pmax"].min(axis=1), result["ptfce"].min(axis=1)]), result["t"]

    refitted, p, _ = smallest_p()
    monkeypatch.setattr(Evidence, "is_detected", lambda *_: False)
    _, first_stage_p, first_stage_t = smallest_p()
    stored = refitted._analysis.fit
    design = refitted._analysis.design
    assert len(stored.first_stage.networks) == 3
    heights = [
        _first_stage_heights(stored, index, design, list_hypotheses(design, {})[1]) for index in range(3)
    ]
    np.testing.assert_allclose(np.abs(heights).max(axis=1), np.abs(first_stage_t).max(axis=1), 1e-5)
    assert (p > first_stage_p - 0.03).all()  # the null maxima differ a little


@pytest.mark.slow
def test_stability_tells_networks_from_noise():
    fitted, order = fit(SimulatedStudy(Scenario(n_subjects=10, n_volumes=60)), 5, stability=True)
    scores = fitted.stability_
    assert (scores.iloc[order] > 0.95).all(axis=None)
    assert (scores.score.drop(order) < 0.8).all()


@pytest.fixture(scope="module")
def fitted(small_study):
    return fit(small_study[1], stability=True)[0]


@pytest.mark.slow
def test_paths_images_and_arrays_agree_and_are_matched_by_id(small_study, fitted):
    folder, study = small_study
    paths = {path.name[:6]: path for path in sorted(folder.glob("sub-*/func/*bold.nii.gz"), reverse=True)}
    for runs in (paths, {name: [nib.load(path)] for name, path in paths.items()}):
        other = HCICA(3).fit(runs, study.covariates)
        np.testing.assert_allclose(other.test("score")["z"], fitted.test("score")["z"], atol=0.02)
    np.testing.assert_array_equal(
        masking.apply_mask(other.to_image(other.components_), other.mask_img_), other.components_
    )


@pytest.mark.slow
def test_no_form_of_table_shifts_the_rows(small_study, fitted):
    study = small_study[1]
    runs = [study.series(i) for i in range(8)]
    want = fitted.test("score")["z"]
    shuffled = study.covariates.assign(run=pd.Series(runs)).sort_values("score")
    unnamed = study.covariates[["group", "score"]]
    numbered = unnamed.set_index(pd.RangeIndex(1, 9))
    for subjects, table in [
        (shuffled.run, shuffled),
        (runs, unnamed.set_index(np.arange(8) % 4)),
        (dict(enumerate(runs)), unnamed),
        (dict(enumerate(runs, 1)), numbered.reindex(pd.RangeIndex(10))),
    ]:
        other = HCICA(3, formula="group + score", mask=study.mask_img).fit(subjects, table)
        np.testing.assert_allclose(other.test("score")["z"], want, atol=0.02)


@pytest.mark.parametrize(
    ("within_active", "threshold"), [(True, 0.95), (0.01, 0.01), (False, -1), (None, -1)]
)
@pytest.mark.parametrize("fdr", ["bh", "by"])
def test_the_fdr_is_controlled_among_the_active_voxels(fitted, within_active, threshold, fdr):
    result = fitted.test("score", within_active=within_active, fdr=fdr)
    np.testing.assert_array_equal(result["p"], fitted.test("score")["p"])
    for p, q, active in zip(result["p"], result["q"], fitted.activation_ > threshold, strict=True):
        assert active.any()
        np.testing.assert_allclose(q[active], stats.false_discovery_control(p[active], method=fdr))
        assert (q[~active] == 1).all()


@pytest.mark.slow
def test_each_subjects_own_confounds_are_regressed_out(small_study):
    study = small_study[1]
    rng = np.random.default_rng(0)
    confounds = list(rng.standard_normal((8, 70, 2)))
    artefacts = 20.0 * (rng.random((2, 768)) < 0.1)
    clean = [study.series(i) for i in range(8)]
    spoilt = [series + own @ artefacts for series, own in zip(clean, confounds, strict=True)]

    ours = HCICA(3, dtype="float64").fit(spoilt, study.covariates, confounds=confounds)
    want = HCICA(3, dtype="float64").fit(clean, study.covariates, confounds=confounds)

    np.testing.assert_allclose(ours.test("group")["z"], want.test("group")["z"], atol=1e-4)
    for courses, own in zip(ours.time_courses_, confounds, strict=True):
        np.testing.assert_allclose(np.corrcoef(courses.T, own.T)[:3, 3:], 0, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0.0, 1e-4])
def test_data_without_noise_are_not_divided_by_it(noise):
    study = SimulatedStudy(Scenario(n_subjects=8, n_volumes=60, noise_variance=noise))
    fitted, order = fit(study)
    assert paired_r(study.population, fitted.components_[order]).min() > 0.98


@pytest.mark.slow
def test_arrays_keep_their_columns_and_their_values(small_study):
    series = [small_study[1].series(i) for i in range(8)]
    series[2][:, 5] = np.nan
    kept = [one.copy() for one in series]
    drift = [np.arange(70.0)] * 8
    fitted = HCICA(3).fit(series, small_study[1].covariates, confounds=drift)
    result = fitted.test("group")
    np.testing.assert_allclose(np.corrcoef(drift[0], fitted.time_courses_[0].T)[0, 1:], 0, atol=1e-4)
    assert result["p"].shape == (3, 768)
    assert (result["p"][:, 5] == 1).all()
    np.testing.assert_array_equal(series, kept)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda runs, table: HCICA(3).fit(runs[1:], table), "7 subjects but 8 rows"),
        (lambda runs, table: HCICA(3).fit([*runs[1:], runs[0].T], table), r"Give \(volumes, 768"),
        (lambda runs, table: HCICA(3, model="spares").fit(runs, table), "one of sparse"),
        (lambda runs, table: HCICA(3, fwhm=6).fit(runs, table), "without their mask"),
        (lambda runs, table: HCICA(80).fit(runs, table), r"sub-01 has 69 in all, and 80 networks need 81"),
        (lambda runs, table: HCICA(3).fit(runs, table).test("grup"), "group"),
        (lambda runs, table: HCICA(3).fit(runs, table.assign(score=table.score * 1e-25)), "too small"),
        (lambda runs, table: HCICA().test("group"), "not been fitted"),
    ],
)
def test_mistakes_are_explained(small_study, call, words):
    with pytest.raises(InputError, match=words):
        call([small_study[1].series(i) for i in range(8)], small_study[1].covariates)


def test_a_saved_fit_comes_back_whole(fitted, tmp_path):
    fitted.save(tmp_path / "fit.npz")
    loaded = HCICA.load(tmp_path / "fit.npz")
    for name in (name for name in vars(fitted) if name.endswith("_") and name != "mask_img_"):
        np.testing.assert_array_equal(getattr(loaded, name), getattr(fitted, name), err_msg=name)
    np.testing.assert_equal(loaded.test("group"), fitted.test("group"))
    pd.testing.assert_frame_equal(loaded.findings().overview, fitted.findings().overview)
    np.testing.assert_equal(loaded.subgroup("score=0.5"), fitted.subgroup("score=0.5"))
    with np.load(tmp_path / "fit.npz", allow_pickle=False) as plain:
        assert json.loads(plain["header"].tobytes())["format_version"] == 6
        assert not any(plain[name].dtype.hasobject for name in plain)


def test_a_fit_of_format_1_still_opens():
    """The file must never be written again: it stands for what users have stored."""
    loaded = HCICA.load(ROOT / "tests/data/fit-format-1.npz")
    want = json.loads((ROOT / "tests/data/fit-format-1.json").read_text())
    assert list(loaded.design_.columns) == want["columns"]
    np.testing.assert_allclose(loaded.test("group")["z"][:, :5], want["z"], 1e-5)
    np.testing.assert_allclose(loaded.subgroup("group=patient")[0][:, :5], want["patients"], 1e-5)
    np.testing.assert_allclose(loaded.time_courses_[-1][-1], want["last_volume"], 1e-5)
    first_stage = loaded._analysis.fit.first_stage
    assert first_stage.doubtful.shape == (len(first_stage.networks), len(want["columns"]))
    assert first_stage.doubtful.all()
    result = loaded.test("group", permutations=19)
    assert (result["pmax"] >= result["p"]).all()


def test_files_that_cannot_be_opened_are_explained(fitted, tmp_path):
    path = tmp_path / "fit.npz"
    fitted.save(path)
    header, arrays = read_archive(path, "hc-ICA fit")
    write_archive(path, "hc-ICA fit", header | {"format_version": 99}, arrays)
    with pytest.raises(InputError, match=r"format 99.*Upgrade"):
        HCICA.load(path)
    with zipfile.ZipFile(path, "a") as archive, archive.open("extra.npy", "w") as member:
        np.save(member, np.array([{}], object), allow_pickle=True)
    with pytest.raises(InputError, match="pickle"):
        HCICA.load(path)
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(InputError, match="damaged"):
        HCICA.load(path)
