"""The pooled test, and the numbers that stand beside it."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

from hcica_nipype import HCICA
from hcica_nipype.model.fine_covariance import FineCovariance
from hcica_nipype.results.family import PValues, Sum
from hcica_nipype.results.pooling import below, pooled
from hcica_nipype.stats.regression import Regression
from hcica_nipype.stats.sum_test import SumTest, WeightedValues

N, V = 40, 600
NETWORKS = 4.0 * (np.arange(V) // 100 == np.arange(6)[:, None])
PATIENT = np.arange(N) % 2 == 1
TABLE = pd.DataFrame({"group": np.where(PATIENT, "patient", "control"), "age": np.linspace(20, 60, N)})


def study(coupling=0.0):
    """There are three strong networks and three weak ones, of which two are coupled in patients."""
    rng = np.random.default_rng(0)
    runs = []
    for is_patient in PATIENT:
        courses = rng.standard_normal((80, 6))
        r = coupling * (is_patient - 0.5)
        courses[:, 4] = r * courses[:, 3] + np.sqrt(1 - r**2) * courses[:, 4]
        maps = NETWORKS + 0.3 * rng.standard_normal(NETWORKS.shape)
        runs.append(courses * [3, 3, 3, 1, 1, 1] @ maps + rng.standard_normal((80, V)))
    return runs


def measure_with(values):
    test = SumTest(Regression(PATIENT[:, None] - 0.5), np.eye(1), np.arange(N))
    flipped = test.flipped(test.products(WeightedValues(values, np.ones(values.shape[1]))))
    p = test.p_value(flipped)
    return PValues(p, min(4 * p, 1), np.array([p]), np.array([min(4 * p, 1)]), total=Sum(test, flipped))


def test_small_effects_in_several_measures_add_up_however_many_values_each_has():
    rng = np.random.default_rng(0)
    ratios = []
    for _ in range(9):
        # These sizes give each measure the same power.
        measures = [
            measure_with(rng.standard_normal((N, n)) + 0.5 * n**-0.25 * PATIENT[:, None])
            for n in (20, 80, 320, 1280)
        ]
        top = pooled(measures, None, 1)
        z = sum(one.total.flipped / np.sqrt(np.mean(one.total.flipped**2)) for one in measures)
        counted = np.mean(z >= z[0])
        best = 4 * min(one.overall for one in measures)
        if counted > 0.002:
            assert top.overall == pytest.approx(min(2 * counted, 2 * best, 1), rel=0.02)
        ratios.append(top.overall / best)
    assert np.median(ratios) < 0.5


def test_a_measure_is_no_more_significant_than_the_pooled_test():
    top = PValues(0.03, 0.06, np.empty(0), np.empty(0))
    measure = below(top, PValues(0.005, 0.03, np.array([0.001, 0.2]), np.array([0.03, 0.5])))
    assert (measure.overall, measure.overall_adjusted) == (0.005, 0.06)
    assert measure.parts_adjusted.tolist() == [0.06, 0.5]


def test_the_fine_values_are_matrix_logarithms_without_the_left_out_networks():
    rng = np.random.default_rng(0)
    courses = rng.standard_normal((8, 30, 5))
    covariances = courses.mT @ courses * rng.uniform(1, 100, (8, 1, 1))
    scaled = covariances / np.trace(covariances, axis1=1, axis2=2)[:, None, None]
    whitener = linalg.inv(linalg.sqrtm(scaled.mean(axis=0)))
    white = whitener @ scaled @ whitener
    want = [linalg.logm(2.5 * one / np.trace(one) + 0.5 * np.eye(5))[np.triu_indices(5, 1)] for one in white]
    fine = FineCovariance(covariances, rng.standard_normal((2, 5)))
    np.testing.assert_allclose(fine.tangent_values(), want, atol=1e-9)

    with_artefact = courses + 10 * rng.standard_normal((8, 30, 1)) * fine.networks[1]
    np.testing.assert_allclose(
        replace(fine, covariances=with_artefact.mT @ with_artefact).tangent_values(without=[1]),
        fine.tangent_values(without=[1]),
        atol=1e-9,
    )


@pytest.fixture(scope="module")
def finer():
    return HCICA(3, formula="group + age").fit(study(coupling=0.8), TABLE)


@pytest.mark.slow
def test_a_covariate_can_matter_where_no_measure_shows_it(finer, tmp_path):
    result = finer.findings()
    assert result.overview.measure.tolist() == ["all", "shape", "strength", "connectivity"] * 2
    (found,) = result.overview.query("p_adjusted < 0.05").itertuples()
    assert (found.contrast, found.measure) == ("groupPatient", "all")
    assert result.summary[1].startswith("Overall, the networks differ between group = patient and control")
    assert "No single measure shows where" in result.summary[1]
    page = finer.report(tmp_path / "report.html").read_text()
    assert "All measures, group: patient vs control" in page
    assert f"{finer._analysis.fit.fine.covariances.shape[1]} leading principal components" in page
    finer.save(tmp_path / "fit.npz")
    pd.testing.assert_frame_equal(HCICA.load(tmp_path / "fit.npz").findings().overview, result.overview)


@pytest.mark.slow
@pytest.mark.parametrize(
    "asked", [{"findings_test": "combined"}, {"test_networks": [1, 2]}, {"measures": ["shape", "strength"]}]
)
def test_the_fine_covariance_answers_no_narrower_question(finer, asked):
    assert finer.findings(**asked).summary[0].startswith("No finding")


@pytest.mark.slow
def test_the_points_of_every_prediction_have_its_r():
    table = TABLE.assign(arm=np.resize(list("aabbcc"), N))
    result = HCICA(3, formula="group + arm").fit(study(0.8), table).findings()
    assert "arm" in set(result.overview.contrast)  # an F test
    for row in result.overview.itertuples():
        name = f"{row.contrast}_{row.measure}"
        assert stats.pearsonr(result.predictions[name], result.predictions[f"{name}_observed"])[
            0
        ] == pytest.approx(row.r_held_out)


@pytest.mark.slow
def test_an_interval_excludes_zero_just_where_its_p_is_below_005(finer):
    table = finer.findings().table
    is_shape = table.measure == "shape"
    assert table[is_shape][["ci_low", "ci_high"]].isna().all(axis=None)
    others = table[~is_shape]
    assert ((others.ci_low * others.ci_high > 0) == (others.p < 0.05)).all()


@pytest.mark.slow
def test_few_people_are_named_and_a_group_of_one_gets_no_held_out_r():
    levels = np.array(list("abcd"))[np.searchsorted([2, 8, 9], np.arange(N), side="right")]
    table = TABLE.assign(level=levels, income=np.r_[np.linspace(0, 1, N - 4), 6, 7, 8, 9])
    fitted = HCICA(3, formula="C(level, ref=d) + income").fit(study(), table)
    result = fitted.findings()
    r = result.overview.set_index(["contrast", "measure"]).r_held_out
    assert r["levelC"].isna().all()
    assert r["levelB"].notna().all()
    assert any(text.startswith("Too few subjects bear on levelA and levelC") for text in result.summary)
    assert any("carry half of the information on income (2 of 40)" in text for text in result.summary)


@pytest.mark.slow
def test_one_measure_alone_is_not_pooled_or_reported_twice(tmp_path):
    runs = [
        run * np.where(is_patient & (np.arange(V) < 20), 2, 1)
        for run, is_patient in zip(study(), PATIENT, strict=True)
    ]
    fitted = HCICA(3, formula="group").fit(runs, TABLE)
    result = fitted.findings(measures=["shape"])
    assert result.overview.p.iloc[0] == result.overview.p.iloc[1] < 0.001
    assert result.summary[0].startswith("1 overall finding,")
    assert "mattered at all" not in fitted.report(tmp_path / "report.html", findings=result).read_text()
