"""The tests of the whole study, against statsmodels and against what was planted."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.stats.multitest import multipletests

from hcica_nipype import HCICA, InputError
from hcica_nipype.stats.moderation import moderate
from hcica_nipype.stats.noise import Noise

pytestmark = pytest.mark.slow

N = 40
Q = 4
V = 1200
NETWORKS = 4.0 * (np.arange(V) // 100 == np.arange(Q)[:, None])
TABLE = pd.DataFrame({"group": ["control", "patient"] * (N // 2), "site": list("aabbcccb") * 5})
PATIENT = (TABLE.group == "patient").to_numpy()


def study(strength=1.0, correlation=0.0, shape=0.0, noise=1.0, scale=1.0):
    rng = np.random.default_rng(0)
    series = []
    for ill in PATIENT:
        courses = rng.standard_normal((60, Q))
        maps = NETWORKS + 0.5 * rng.standard_normal((Q, V))
        if ill:
            courses[:, 2] = correlation * courses[:, 1] + np.sqrt(1 - correlation**2) * courses[:, 2]
            courses[:, 0] *= strength
            maps[3, 300:325] += shape
        courses *= np.exp(0.15 * rng.standard_normal(Q))
        series.append((courses @ maps + noise**ill * rng.standard_normal((60, V))) * scale**ill)
    return series


def fit(series, formula="group", **options):
    """The fit, and the number that it gives each true network."""
    fitted = HCICA(Q, formula=formula, n_starts=2, **options).fit(series, TABLE)
    return fitted, 1 + np.corrcoef(NETWORKS, fitted.components_)[:Q, Q:].argmax(axis=1)


def found(fitted, **options):
    table = fitted.findings(**options).table
    return table[table.p_adjusted < 0.05]


@pytest.mark.parametrize("model", ["sparse", "published"])
def test_a_stronger_network_is_found_as_that_alone(model):
    fitted, numbers = fit(study(strength=1.5), model=model)
    rows = found(fitted)
    (row,) = rows[rows.measure != ("shape" if model == "published" else "")].itertuples()
    assert (row.measure, row.network) == ("strength", numbers[0])
    assert row.ci_low < np.log(1.5) < row.ci_high
    assert f"is {round(100 * np.expm1(row.effect))}% higher for group = patient" in row.statement


@pytest.mark.parametrize("usual", [[0.5, 1, 2], [1, 2]], ids=str)
def test_among_few_unequal_networks_only_the_stronger_one_is_found(usual):
    rng = np.random.default_rng(0)
    q = len(usual)
    series = []
    for ill in PATIENT:
        amplitudes = usual * np.exp(0.05 * rng.standard_normal(q)) * np.where(np.arange(q) == 1, 1.5**ill, 1)
        series.append(
            stats.zscore(rng.standard_normal((60, q))) * amplitudes @ NETWORKS[:q]
            + rng.standard_normal((60, V))
        )
    fitted = HCICA(q, formula="group", n_starts=2).fit(series, TABLE)
    (row,) = found(fitted).itertuples()
    assert row.network == 1 + np.argmax(fitted.components_ @ NETWORKS[1])
    assert row.effect == pytest.approx(np.log(1.5), abs=0.05)
    assert ("relative to network" in row.statement) == (q == 2)
    assert not any("all networks together" in text for text in fitted.warnings_) or q == 2


def test_dual_regression_takes_strength_from_its_maps():
    fitted, numbers = fit(study(strength=1.5), model="dual-regression")
    (row,) = found(fitted).query("measure == 'strength'").itertuples()
    assert row.network == numbers[0]
    assert row.ci_low < np.log(1.5) < row.ci_high


def test_a_more_correlated_pair_is_found_as_that_alone():
    fitted, numbers = fit(study(correlation=0.4))
    (row,) = found(fitted).itertuples()
    assert (row.measure, {row.network, row.other_network}) == ("connectivity", set(numbers[1:3]))
    assert row.ci_low < np.arctanh(0.4) < row.ci_high


@pytest.mark.parametrize("change", [{"noise": 2.0}, {"scale": 1.5}], ids=str)
def test_noise_and_the_files_scale_are_no_finding(change):
    fitted, _ = fit(study(**change))
    result = fitted.findings()
    assert result.summary[0].startswith("No finding among the study's 14 tests")
    assert "80% power" in result.summary[1]
    assert not result.finding["groupPatient"].any()
    assert any("all networks together" in text for text in fitted.warnings_) == ("scale" in change)


@pytest.fixture(scope="module")
def everything():
    return fit(study(strength=1.5, correlation=0.4, shape=-1.5), "group + site")


def test_a_change_of_shape_is_found_where_it_is(everything):
    fitted, numbers = everything
    result = fitted.findings()
    (row,) = found(fitted).query("measure == 'shape'").itertuples()
    assert (row.contrast, row.network) == ("groupPatient", numbers[3])
    z = result.finding["groupPatient"]
    assert (z[numbers[3] - 1, 300:325] < 0).all()
    assert np.count_nonzero(z) == row.voxels <= 32
    assert (
        f"the other way in {(z > 0).sum()} voxels, of {row.voxels:.0f} in all, which may be chance"
        in row.statement
    )
    assert -0.4 < row.effect < -0.25  # 1.5 of a peak of 4, and some noise
    assert result.qstudy["groupPatient"].min() == pytest.approx(row.p_adjusted, abs=1e-30)


def test_strength_and_connectivity_match_statsmodels(everything):
    fitted, _ = everything
    result = fitted.findings()
    for row in result.table.query("measure != 'shape' and contrast in ['groupPatient', 'site']").itertuples():
        column = f"network_{row.network:02}" + (
            "" if row.measure == "strength" else f"_{row.other_network:02.0f}"
        )
        model = smf.ols("y ~ group + site", TABLE.assign(y=result[row.measure][column].to_numpy())).fit()
        if row.contrast == "site":
            assert row.p == pytest.approx(model.f_test("site[T.b] = site[T.c] = 0").pvalue)
        else:
            name = "group[T.patient]"
            want = [model.params[name], model.pvalues[name], *model.conf_int().loc[name]]
            assert [row.effect, row.p, row.ci_low, row.ci_high] == pytest.approx(want)
    r = np.corrcoef(fitted.time_courses_[3].T)
    assert result.connectivity.iloc[3]["network_02_04"] == pytest.approx(np.arctanh(r[1, 3]))
    inverse = np.linalg.inv(r + 0.1 * np.eye(Q))
    partial = -inverse[1, 3] / np.sqrt(inverse[1, 1] * inverse[3, 3])
    assert fitted.findings(connectivity="partial").connectivity.iloc[3]["network_02_04"] == pytest.approx(
        np.arctanh(partial)
    )


def test_in_the_peak_test_each_measure_has_a_third_of_alpha(everything):
    table = everything[0].findings(findings_test="peak").table
    assert table.measure.value_counts().to_dict() == {"connectivity": 24, "shape": 16, "strength": 16}
    assert table.p_adjusted.is_monotonic_increasing
    for measure, rows in table.groupby("measure"):
        holm = np.minimum(3 * multipletests(rows.p, method="holm")[1], 1)
        if measure == "shape":
            np.testing.assert_allclose(rows.p_adjusted, holm)
        assert (rows.p_adjusted >= holm * (1 - 1e-9)).all()  # the guards can only raise a p-value


def test_the_shape_test_is_weighted_simes_with_moderated_variances():
    fitted, numbers = fit(study(shape=-0.5), model="dual-regression")
    network = numbers[3] - 1
    maps = np.array([fitted.subject_maps(i)[network] for i in range(N)], float)
    difference = maps[PATIENT].mean(axis=0) - maps[~PATIENT].mean(axis=0)
    pooled = (maps[PATIENT].var(axis=0, ddof=1) + maps[~PATIENT].var(axis=0, ddof=1)) / 2
    noise = moderate(Noise(pooled, N - 2), fitted.components_[network])
    variance, dof = noise.variance, noise.dof
    p = 2 * stats.t.sf(np.abs(difference) / np.sqrt(variance * 4 / N), dof)
    active = fitted.activation_[network]
    weighted = np.sort(p / (0.3 + 0.7 * active / active.mean()))
    table = fitted.findings(findings_test="peak").table
    (row,) = table.query("measure == 'shape' and network == @network + 1").itertuples()
    assert row.p == pytest.approx((weighted * V / np.arange(1, V + 1)).min(), rel=1e-3)


def test_in_the_peak_test_a_refitted_network_must_pass_before_the_refit_too(everything, monkeypatch):
    fitted, numbers = everything
    first_stage = fitted._analysis.fit.first_stage
    assert numbers[3] - 1 in first_stage.networks
    monkeypatch.setitem(vars(first_stage), "effects", first_stage.effects / 10)
    assert "shape" not in set(found(fitted, findings_test="peak").measure)


def test_the_family_can_be_chosen(everything):
    fitted, numbers = everything
    result = fitted.findings(test_networks=[int(numbers[3])])
    assert set(zip(result.table.measure, result.table.network, strict=True)) == {
        ("shape", numbers[3]),
        ("strength", numbers[3]),
    }
    assert result.networks.tested.tolist() == [number == numbers[3] for number in range(1, Q + 1)]
    assert (np.delete(result.qstudy["groupPatient"], numbers[3] - 1, axis=0) == 1).all()
    with pytest.raises(InputError, match="no such network"):
        fitted.findings(test_networks=[Q + 1])


def test_a_term_that_is_adjusted_for_is_fitted_but_not_tested(everything, tmp_path):
    adjusted, _ = fit(study(strength=1.5, correlation=0.4, shape=-1.5), adjust_for="site")
    np.testing.assert_allclose(adjusted.test("group")["t"], everything[0].test("group")["t"], atol=1e-4)
    adjusted.save(tmp_path / "fit.npz")
    loaded = HCICA.load(tmp_path / "fit.npz")
    assert loaded.adjust_for == "site"
    assert set(loaded.findings().table.contrast) == {"groupPatient"}


def test_a_term_that_is_adjusted_for_gets_no_warning():
    fitted, _ = fit(study(scale=1.5), "site", adjust_for="group")
    assert fitted.warnings_ == []
