"""`HCICA.transform` treats a new subject as the fit's model treated its own."""

from dataclasses import replace

import numpy as np
import paper_oracle
import pytest

from hcica_nipype import HCICA
from hcica_nipype.simulate import Scenario, SimulatedStudy

STUDY = SimulatedStudy(Scenario(n_subjects=9, shape=(12, 12, 2), n_volumes=50))


def run_of(subject):
    """Odd subjects are noisier, so that a subject's own noise cannot pass for the study's scale."""
    series = STUDY.series(subject).astype(float)
    return series + 2 * (subject % 2) * np.random.default_rng(subject).standard_normal(series.shape)


RUNS = [run_of(subject) for subject in range(8)]
STUDIES = {
    "none": [[run[:25], 2 * run[25:]] for run in RUNS],
    "mean": [(1 + subject / 4) * (run + 500) for subject, run in enumerate(RUNS)],
    "noise": [30**subject * run for subject, run in enumerate(RUNS)],
}


@pytest.mark.parametrize("run_scaling", STUDIES)
@pytest.mark.parametrize(
    ("model", "tolerance"), [("sparse", 0.02), ("published", 0.005), ("dual-regression", 1e-5)]
)
def test_the_fits_own_subjects_come_back(model, tolerance, run_scaling, tmp_path):
    """Only dual regression keeps the very maps that unmixed them. The other models update those once more."""
    subjects = STUDIES[run_scaling]
    fitted = HCICA(3, model=model, n_starts=1, tolerance=1e-4, dtype="float64").fit(subjects)
    assert fitted._analysis.recipe.run_scaling == run_scaling
    fitted.save(tmp_path / "fit.npz")
    new = HCICA.load(tmp_path / "fit.npz").transform(subjects)
    for subject, courses in enumerate(fitted.time_courses_):
        np.testing.assert_allclose(new.time_courses[subject], courses, atol=tolerance * abs(courses).max())
        np.testing.assert_allclose(
            new.maps[subject], fitted.subject_maps(subject), atol=tolerance * fitted.components_.max()
        )
    np.testing.assert_allclose(new.strength, fitted.findings(findings_test="peak").strength, atol=tolerance)


def test_a_step_of_the_published_model_is_the_papers():
    analysis = HCICA(3, model="published", n_starts=1, dtype="float64").fit(RUNS)._analysis
    fit = analysis.fit

    def after(n_steps):
        stopped = replace(analysis, fit=replace(fit, change=np.zeros(n_steps)))
        return HCICA()._adopt(stopped).transform([run_of(8)])

    before = after(0)
    share = fit.own_share[:, None]
    data = (before.maps[0] - (1 - share) * fit.population) / share  # as the first mixing matrix turns them
    # The oracle is told the population maps as the effect of a constant, and is left nothing else to estimate.
    step = paper_oracle.em_step(
        y=data[None],
        x=np.ones((1, 1)),
        mixing=[np.eye(3)],
        beta=fit.population[None],
        noise=((1 - fit.own_share) * fit.subject_variance).mean(),
        between=fit.own_share * fit.subject_variance,
        pi=np.ones((3, 1)),
        mu=np.zeros((3, 1)),
        sigma2=np.full((3, 1), 1e-10),
        subspace=False,
    )
    np.testing.assert_allclose(step["subjects"][0], before.maps[0], atol=1e-7)
    np.testing.assert_allclose(
        after(1).time_courses[0], before.time_courses[0] @ step["mixing"][0], atol=1e-7
    )


@pytest.fixture(scope="module")
def dual():
    return HCICA(3, model="dual-regression", dtype="float64").fit(RUNS)


def test_dual_regression_of_a_new_subject_is_two_least_squares_fits(dual):
    group_maps = dual._analysis.fit.group_maps

    def by_hand(run):
        run = run - run.mean(axis=0)
        courses = np.linalg.lstsq((group_maps.T - group_maps.mean(axis=1)), run.T)[0].T
        courses /= courses.std(axis=0, ddof=1)
        return np.linalg.lstsq(courses, run)[0], courses

    unit = np.median(dual.subject_maps(0) / by_hand(RUNS[0])[0])
    louder = 3 * run_of(8)
    new = dual.transform([louder])
    maps, courses = by_hand(louder)
    np.testing.assert_allclose(new.maps[0], unit * maps, atol=1e-4)
    np.testing.assert_allclose(new.time_courses[0], courses, atol=1e-4)


def test_a_run_in_other_units_is_brought_near_the_fits_scale(dual):
    usual, large, small = dual.transform([RUNS[0], 1000 * RUNS[0], RUNS[0] / 1000]).maps
    np.testing.assert_allclose(large, small, atol=1e-4)
    assert 0.5 < large.std() / usual.std() < 2


@pytest.mark.parametrize("has_noise_map", [True, False])
def test_older_stored_fits_do_without_the_group_maps_and_the_unit(dual, has_noise_map):
    analysis = dual._analysis
    older = replace(
        analysis,
        fit=replace(analysis.fit, group_maps=np.empty(0)),
        sample=analysis.with_recipe(typical_noise=None).sample,
        voxel_scale=analysis.voxel_scale if has_noise_map else None,
    )
    maps = HCICA()._adopt(older).transform(RUNS[:1]).maps[0]
    assert np.corrcoef(maps.ravel(), dual.subject_maps(0).ravel())[0, 1] > 0.98
