"""Stability is scored on samples of the data, which must stand for the whole."""

from dataclasses import replace

import numpy as np
import pytest
from stacks import plain_stack

from hcica_nipype import HCICA
from hcica_nipype.model import stability
from hcica_nipype.model.layout.chunks import from_chunks
from hcica_nipype.model.whitening import reduce_subject
from hcica_nipype.simulate import Scenario, SimulatedStudy


def test_a_subsample_is_white_and_holds_the_same_series():
    rng = np.random.default_rng(0)
    series = [rng.standard_normal((length, 700)) + rng.standard_normal((length, 1)) for length in (9, 6, 9)]
    stack = plain_stack(
        [reduce_subject([one.copy()], np.ones(700, bool), len(one), None) for one in series], 3
    )
    voxels = np.sort(rng.choice(700, 300, replace=False))
    sample = stability.subsample(stack, np.array([1, 2]), voxels)
    for place, one in enumerate(series[1:]):
        white = from_chunks(sample.data[:, place], 300)
        rank = len(one)
        np.testing.assert_allclose(white[:rank] @ white[:rank].T / 300, np.eye(rank), atol=1e-9)
        rebuilt = sample.bases[place] @ (white + sample.means[place][:, None])
        np.testing.assert_allclose(rebuilt, one[:, voxels], atol=1e-9)
        eigenvalues = np.linalg.eigvalsh(np.cov(one[:, voxels], bias=True))[::-1]
        np.testing.assert_allclose(sample.eigenvalues[place, :rank], eigenvalues)


@pytest.fixture(scope="module")
def study():
    study = SimulatedStudy(Scenario(n_subjects=24, shape=(30, 30, 4), n_volumes=60))
    # The sample leaves out at least one of these small sites.
    covariates = study.covariates.assign(site=["a"] * 18 + list("bbccdd"))
    return study, [study.series(index) for index in range(24)], covariates


@pytest.mark.slow
@pytest.mark.parametrize("model", ["sparse", "published", "dual-regression"])
def test_samples_of_subjects_and_voxels_tell_networks_from_noise(study, model, monkeypatch):
    truth, series, covariates = study
    monkeypatch.setattr(stability, "sample_size", lambda *_: (14, 1500))
    fitted = HCICA(5, formula="group + site", model=model, stability=True).fit(series, covariates)
    real = np.corrcoef(truth.population, fitted.components_)[:3, 3:].argmax(axis=1)
    scores = fitted.stability_
    assert (scores.filter(regex="maps|courses").iloc[real] > 0.95).all(axis=None)
    if model == "sparse":  # The other models' effects depend on the start, even where their maps barely do.
        assert (scores.filter(like="effects").iloc[real] > 0.9).all(axis=None)
    assert (scores.score.drop(real) < 0.8).all()
    assert (scores.filter(regex="permuted|flipped") > 0.999).all(axis=None)


def test_a_small_study_is_refitted_with_all_subjects_and_no_second_stage(study, monkeypatch):
    estimate = stability.estimate
    refits = []

    def watched(stack, *arguments, **options):
        fit = estimate(stack, *arguments, **options)
        refits.append((stack.n_subjects, fit.first_stage.networks.size > 0))
        return fit

    monkeypatch.setattr(stability, "estimate", watched)
    HCICA(3, formula="group", mask=study[0].mask_img, stability=True).fit(*study[1:])
    assert refits == [(24, False)] * 2 + [(8, False)] * 3


FAULTS = {
    "permuted_maps": lambda start: np.roll(np.abs(start), 1, axis=0),
    "flipped_maps": lambda start: 3 * np.maximum(start, 0) ** 4,
}


@pytest.mark.slow
@pytest.mark.parametrize("column", FAULTS)
def test_an_algorithm_that_depends_on_order_or_sign_is_exposed(study, column, monkeypatch):
    estimate = stability.estimate

    def unfair(stack, design, start, settings, **options):
        fit = estimate(stack, design, start, settings, **options)
        return replace(fit, population=fit.population + FAULTS[column](start))

    monkeypatch.setattr(stability, "estimate", unfair)
    scores = HCICA(4, formula="group", stability=True).fit(*study[1:]).stability_
    assert scores[column].min() < 0.9
