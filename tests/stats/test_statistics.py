"""Tests, corrections and the choice of q, each against an independent implementation."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import ndimage, stats
from sklearn.decomposition._pca import _assess_dimension

from hcica_nipype import HCICA, InputError
from hcica_nipype.model.order.laplace import laplace_evidence
from hcica_nipype.model.sparse.evidence import critical_f
from hcica_nipype.model.sparse.shrinkage import shrinkage
from hcica_nipype.simulate import Scenario, SimulatedStudy
from hcica_nipype.stats.fdr import q_values
from hcica_nipype.stats.regression import Regression, precision_weights
from hcica_nipype.stats.wald import f_tail

N = 18
VOXELS = (0, 57, 130, 399)


@pytest.fixture(scope="module")
def study():
    simulated = SimulatedStudy(
        Scenario(n_subjects=N, shape=(20, 20, 1), n_volumes=60, amplitude_spread=0.3, noise_variance=9)
    )
    return [simulated.series(i) for i in range(N)], simulated.covariates.assign(site=list("abc") * 6)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["sparse", "dual-regression"])
def test_contrasts_and_f_tests_match_statsmodels(study, model):
    series, table = study
    fitted = HCICA(3, formula="group + score + site", model=model, dtype="float64").fit(series, table)
    assert (np.ptp(fitted.weights_) > 0.1) == (model == "sparse")
    maps = np.array([fitted.subject_maps(i)[1] for i in range(N)])
    contrasts = {
        "group": "group[T.patient]",
        "10 * score": "10 * score",
        "site[c] - site[b]": "site[T.c] - site[T.b]",
    }
    ours = {text: fitted.test(text) for text in [*contrasts, "site"]}
    for voxel in VOXELS:
        theirs = smf.wls(
            "y ~ group + score + site", table.assign(y=maps[:, voxel]), weights=fitted.weights_[1]
        ).fit()
        for text, constraint in contrasts.items():
            want = theirs.t_test(constraint)
            got = [ours[text][name][1, voxel] for name in ("effect", "variance", "t", "p", "z")]
            z = stats.norm.isf(want.pvalue / 2) * np.sign(want.effect)
            np.testing.assert_allclose(
                got, [x.item() for x in (want.effect, want.sd**2, want.tvalue, want.pvalue, z)], 1e-8
            )
        want = theirs.f_test("site[T.b] = 0, site[T.c] = 0")
        np.testing.assert_allclose(
            [ours["site"][name][1, voxel] for name in "Fpz"],
            [want.fvalue, want.pvalue, stats.norm.isf(want.pvalue)],
            1e-8,
        )


@pytest.mark.slow
def test_the_published_models_t_and_z(study):
    series, table = study
    fitted = HCICA(3, formula="group + score", model="published", dtype="float64").fit(series, table)
    unmixed = fitted._analysis.fit.unmixed
    x = (fitted.design_ - fitted.design_.mean()).to_numpy()
    t = fitted.test("score")
    z = fitted.test("score", statistic="z")
    for voxel in VOXELS:
        theirs = sm.OLS(unmixed[2, :, voxel], sm.add_constant(fitted.design_)).fit()
        assert t["p"][2, voxel] == pytest.approx(theirs.pvalues["score"], rel=1e-8)
        # Equations 16 and 17, with all networks in one multivariate model, and without the stray 1/N.
        residuals = unmixed[:, :, voxel].T - fitted.components_[:, voxel] - x @ fitted.effects_[:, :, voxel]
        inverse = np.linalg.inv(residuals.T @ residuals / N)
        covariance = np.linalg.inv(
            sum(np.kron(row, np.eye(3)).T @ inverse @ np.kron(row, np.eye(3)) for row in x)
        )
        want = fitted.effects_[1, :, voxel] / np.sqrt(np.diag(covariance)[3:])
        np.testing.assert_allclose(z["z"][:, voxel], want, 1e-8)
        np.testing.assert_allclose(z["p"][:, voxel], 2 * stats.norm.sf(np.abs(want)), 1e-8)


def test_the_papers_z_is_for_the_published_model_only(study):
    with pytest.raises(InputError, match="published model"):
        HCICA(3, formula="group").fit(*study).test("group", statistic="z")


@pytest.mark.parametrize("method", ["bh", "by"])
def test_fdr_matches_scipy(method):
    rng = np.random.default_rng(0)
    p = (rng.random((3, 500)) ** 3).round(3)  # with ties and zeros
    np.testing.assert_allclose(
        q_values(p, method), stats.false_discovery_control(p, axis=1, method=method), 1e-12
    )
    within = rng.random(p.shape) < np.array([[0.2], [0], [1]])
    q = q_values(p, method, within)
    np.testing.assert_allclose(q[0, within[0]], stats.false_discovery_control(p[0, within[0]], method=method))
    assert (q[~within] == 1).all()


@pytest.mark.parametrize("shift", [0, 3, 30])
def test_the_gates_threshold_is_benjamini_hochbergs(shift):
    f = stats.f.rvs(2, 15, size=2000, random_state=1)
    f[:100] += shift
    want = stats.false_discovery_control(stats.f.sf(f, 2, 15)) <= 0.1
    np.testing.assert_array_equal(f >= critical_f(f, 2, 15, 0.1), want)


@pytest.mark.parametrize("columns", [1, 3])
def test_shrinkage_is_the_posterior_mean_under_the_true_prior(columns):
    rng = np.random.default_rng(0)
    f = stats.f.rvs(columns, 20, size=200_000, random_state=rng) * np.where(rng.random(200_000) < 0.1, 17, 1)
    slab = 0.1 * stats.f.pdf(f, columns, 20, scale=17)
    spike = 0.9 * stats.f.pdf(f, columns, 20)
    np.testing.assert_allclose(shrinkage(f, columns, 20), slab / (slab + spike) * 16 / 17, atol=0.02)


def test_weights_are_the_subjects_precisions():
    rng = np.random.default_rng(0)
    variances = np.array([1, 1, 2, 4, 0.5, 1, 8, 1, 3, 1])
    maps = rng.standard_normal(8000) + np.sqrt(variances)[:, None] * rng.standard_normal(
        (10, 8000)
    ) * rng.uniform(0.5, 2, 8000)
    np.testing.assert_allclose(precision_weights(maps), (1 / variances) / (1 / variances).mean(), rtol=0.06)


def test_weights_come_from_the_given_voxels_alone():
    maps = np.random.default_rng(0).standard_normal((10, 6000))
    maps[:3, :3000] *= 5
    np.testing.assert_allclose(precision_weights(maps, np.arange(3000, 6000)), 1, atol=0.1)


def test_no_subject_weighs_more_than_five_typical_ones():
    maps = np.random.default_rng(0).standard_normal((20, 2000))
    maps[0] /= 100
    weights = precision_weights(maps)
    assert weights[0] / np.median(weights) == pytest.approx(5)


def test_a_very_noisy_subject_weighs_as_little_as_its_precision():
    maps = np.random.default_rng(0).standard_normal((20, 4000))
    maps[0] *= 7
    weights = precision_weights(maps)
    assert weights[0] / np.median(weights) == pytest.approx(1 / 49, rel=0.1)


def test_a_few_extreme_voxels_hardly_move_the_weights():
    maps = np.random.default_rng(0).standard_normal((20, 4000))
    maps[:4, :20] += 50
    np.testing.assert_allclose(precision_weights(maps), 1, atol=0.1)


def test_weighted_residuals_match_statsmodels():
    rng = np.random.default_rng(0)
    centred = stats.zscore(rng.standard_normal((12, 2)))
    weights = rng.uniform(0.2, 3, 12)
    maps = 10 + rng.standard_normal((12, 3))
    want = [sm.WLS(voxel, sm.add_constant(centred), weights).fit().wresid for voxel in maps.T]
    np.testing.assert_allclose(Regression(centred, weights).residuals(maps).T, want)


def test_laplace_evidence_matches_scikit_learn():
    values = np.sort(np.random.default_rng(0).gamma(2, size=25))[::-1]
    values /= values.mean()
    want = [_assess_dimension(values, rank, 300) for rank in range(1, 25)]
    np.testing.assert_allclose(laplace_evidence(values, 300, corrected=False), want, rtol=1e-10)


def test_the_corrected_evidence_is_not_fooled_by_smooth_noise():
    rng = np.random.default_rng(0)
    noise = ndimage.gaussian_filter(rng.standard_normal((80, 60, 60)), (0, 1.5, 1.5), mode="wrap").reshape(
        80, -1
    )
    data = noise / noise.std() + rng.standard_normal((80, 5)) @ rng.standard_normal((5, 3600))
    values = np.linalg.eigvalsh(np.cov(data))[::-1]
    assert laplace_evidence(values, 3600, corrected=False).argmax() + 1 > 20
    assert laplace_evidence(values, 3600).argmax() + 1 == 5


@pytest.mark.parametrize("n_columns", [1, 2, 7])
@pytest.mark.parametrize("dof", [1.5, 21, 997.3, 1e5])
def test_interpolated_tail_probabilities_have_nine_digits(n_columns, dof):
    f = np.concatenate([[0], np.geomspace(1e-12, 1e9, 30_000)])
    exact = np.maximum(stats.f.sf(f, n_columns, dof), 1e-300)
    np.testing.assert_allclose(f_tail(f, n_columns, dof), exact, rtol=1e-9)
    f[:2] = np.nan, np.inf
    np.testing.assert_array_equal(f_tail(f, n_columns, dof)[:2], [np.nan, 1e-300])
