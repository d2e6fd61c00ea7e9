"""The population's and the subgroups' maps, against statsmodels, Bayes' rule and a simulation's truth."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

from hcica_nipype import HCICA
from hcica_nipype.model.sparse.shrinkage import shrinkage
from hcica_nipype.simulate import Scenario, SimulatedStudy

N = 16


@pytest.fixture(scope="module")
def study():
    scenario = Scenario(n_subjects=N, shape=(20, 20, 2), n_volumes=60, amplitude_spread=0.3)
    return SimulatedStudy(scenario, seed=2)


def fit(study, **options):
    series = [study.series(i) for i in range(N)]
    return HCICA(3, mask=study.mask_img, dtype="float64", **options).fit(series, study.covariates)


@pytest.fixture(scope="module")
def sparse(study):
    return fit(study)


@pytest.fixture(scope="module")
def order(study, sparse):
    """For each true network, its place in the sparse fit."""
    return np.corrcoef(study.population, sparse.components_)[:3, 3:].argmax(axis=1)


@pytest.fixture(scope="module")
def unshrunk(study):
    return fit(study, model="dual-regression", subject_weights="precision", n_states=3)


@pytest.mark.slow
def test_population_and_subgroup_maps_are_weighted_least_squares(study, unshrunk):
    table = study.covariates
    weights = unshrunk.weights_[1]
    assert np.ptp(weights) > 0.1
    maps = np.array([unshrunk.subject_maps(i)[1] for i in range(N)])
    subgroup = unshrunk.subgroup("group=patient, score=0.7")[0]
    described = pd.DataFrame({"group": ["patient"], "score": [0.7]})
    for voxel in (0, 333, 500, 799):
        theirs = smf.wls("y ~ group + score", table.assign(y=maps[:, voxel]), weights=weights).fit()
        assert unshrunk.components_[1, voxel] == pytest.approx(theirs.fittedvalues.mean())
        assert unshrunk.effects_[:, 1, voxel] == pytest.approx(theirs.params.to_numpy()[1:])
        assert subgroup[1, voxel] == pytest.approx(theirs.predict(described).item())


def test_subgroups_differ_by_the_true_effect(study, sparse, order):
    difference = sparse.subgroup("group=patient")[0] - sparse.subgroup("group=control")[0]
    in_true_units = difference[order] * study.population.std(axis=1, keepdims=True)
    affected = study.effects[0] != 0
    recovered = in_true_units[affected].mean() / study.effects[0][affected].mean()
    assert 0.5 < recovered < 1.1  # the model's effects are shrunk
    assert np.abs(in_true_units[~affected]).mean() < 0.05


def test_shrunk_effects_follow_the_contrasts_weights(sparse):
    group, score = sparse.effects_
    assert group.any()
    assert score.any()
    shrunk = sparse.test("control - patient + 3 * score")["shrunk"]
    np.testing.assert_allclose(shrunk, 3 * score - group, atol=1e-12)


@pytest.mark.slow
def test_shrunk_effects_are_weighted_estimates_and_zero_without_a_discovery(study):
    chance = np.random.default_rng(0).standard_normal((3, N))
    table = study.covariates.assign(a=chance[0], b=chance[1], c=chance[2])
    fitted = HCICA(3, mask=study.mask_img, dtype="float64").fit([study.series(i) for i in range(N)], table)
    design = np.column_stack([np.ones(N), fitted.design_])
    dof = N - design.shape[1]
    maps = np.stack([fitted.subject_maps(i) for i in range(N)], axis=1)
    discoveries = []
    for network, roots in enumerate(np.sqrt(fitted.weights_)[..., None]):
        effects, squares, *_ = np.linalg.lstsq(roots * design, roots * maps[network])
        variances = np.outer(np.diag(np.linalg.inv(design.T @ (roots**2 * design))), squares / dof)
        for ours, effect, variance in zip(
            fitted.effects_[:, network], effects[1:], variances[1:], strict=True
        ):
            f = effect**2 / variance
            found = stats.false_discovery_control(stats.f.sf(f, 1, dof)).min() <= 0.05
            np.testing.assert_allclose(ours, shrinkage(f, 1, dof) * effect if found else 0, atol=1e-8)
            discoveries.append(found)
    assert set(discoveries) == {True, False}


def test_the_published_model_weighs_subjects_when_asked(study):
    rng = np.random.default_rng(0)
    series = [study.series(i) + 5 * (i < 4) * rng.standard_normal((60, 800)) for i in range(N)]
    fitted = HCICA(3, model="published", subject_weights="precision", dtype="float64").fit(series)
    assert np.ptp(fitted.weights_) > 0.5
    for maps, weights in zip(fitted._analysis.fit.unmixed, fitted.weights_, strict=True):
        # With the right weights, every subject's studentised residuals are equally large.
        squares = weights[:, None] * (maps - np.average(maps, axis=0, weights=weights)) ** 2
        sizes = (squares / squares.sum(axis=0)).mean(axis=1) / (1 - weights / N)
        np.testing.assert_allclose(sizes, sizes.mean(), rtol=0.01)


def test_the_published_models_effects_are_in_the_covariates_units(study):
    """Its effects are free in every voxel, so the EM leads them to least squares."""
    fitted = fit(study, model="published")
    for effects, term in zip(fitted.effects_, ("group", "score"), strict=True):
        np.testing.assert_allclose(effects, fitted.test(term)["effect"], atol=0.02)


def test_the_background_of_a_sparse_map_is_near_zero(study, sparse, order):
    for found, inside in zip(sparse.components_[order], study.networks, strict=True):
        assert abs(found[~inside].mean()) < 0.15  # of a map whose deviation is 1


def chance_of_activation(maps, noise, mixture):
    """Bayes' rule, for `maps` (networks, voxels) that are observed with variance `noise` (networks,)."""
    deviations = np.sqrt(mixture.variances + noise[:, None])
    densities = stats.norm.pdf(maps[:, None], mixture.means[..., None], deviations[..., None])
    joint = mixture.weights[..., None] * densities
    return 1 - joint[:, 0] / joint.sum(axis=1)


def test_activation_allows_for_the_error_of_a_mean(unshrunk):
    stored = unshrunk._analysis.fit
    want = chance_of_activation(unshrunk.components_, stored.subject_variance / N, stored.mixture)
    np.testing.assert_allclose(unshrunk.activation_, want, atol=1e-6)


def test_a_subgroups_activation_allows_for_the_error_of_a_prediction(unshrunk):
    stored = unshrunk._analysis.fit
    design = np.column_stack([np.ones(N), unshrunk.design_])
    row = np.array([1, 1, 0.9])
    leverage = row @ np.linalg.inv(design.T @ design) @ row
    maps, activation = unshrunk.subgroup("group=patient, score=0.9")
    want = chance_of_activation(maps, leverage * stored.subject_variance, stored.mixture)
    np.testing.assert_allclose(activation, want, atol=1e-6)


def test_variance_explained_is_each_networks_true_share():
    rng = np.random.default_rng(0)
    maps = stats.zscore(rng.random((3, 1500)) < 0.1, axis=1)
    variances = np.array([9.0, 4.0, 2.0])
    series = []
    for _ in range(6):
        courses = stats.zscore(rng.standard_normal((60, 3))) * np.sqrt(variances)
        series.append(courses @ maps + rng.standard_normal((60, 1500)))
    fitted = HCICA(3, voxel_scaling="none").fit(series)
    np.testing.assert_allclose(fitted._analysis.variance_explained, variances / (variances.sum() + 1), 0.1)
