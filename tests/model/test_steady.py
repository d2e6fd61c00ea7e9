"""The same people give the same values, whatever the formula and the seed."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from stacks import plain_stack

from hcica_nipype import HCICA
from hcica_nipype.model.courses import courses_of, courses_of_expected_maps
from hcica_nipype.model.whitening import reduce_subject

pytestmark = pytest.mark.slow

N, Q, V = 40, 4, 600
NETWORKS = 4.0 * (np.arange(V) // 100 == np.arange(Q)[:, None])
PATIENT = np.arange(N) % 2 == 1
TABLE = pd.DataFrame({"group": np.where(PATIENT, "patient", "control"), "age": np.linspace(20, 60, N)})


def study(lobe=0.0, louder=1.0, count=Q):
    """In patients, a third of the first network is `lobe` higher, and the second is `louder` times as strong."""
    rng = np.random.default_rng(0)
    runs = []
    for is_patient in PATIENT:
        maps = NETWORKS + 0.5 * rng.standard_normal((Q, V))
        maps[0, :33] += 4 * lobe * is_patient
        maps[1] *= louder**is_patient
        courses = stats.zscore(rng.standard_normal((80, Q))) * np.exp(0.1 * rng.standard_normal(Q))
        runs.append(courses[:, :count] @ maps[:count] + rng.standard_normal((80, V)))
    return runs


@pytest.fixture(scope="module")
def changed():
    runs = study(lobe=0.8, louder=1.5)
    return runs, HCICA(Q, formula="group + age").fit(runs, TABLE)


def test_maps_time_courses_and_values_do_not_depend_on_the_formula(changed):
    runs, fitted = changed
    other = HCICA(Q, formula="age").fit(runs, TABLE)
    assert len(fitted._analysis.fit.first_stage.networks) > len(other._analysis.fit.first_stage.networks)
    for name in ("components_", "activation_", "time_courses_"):
        np.testing.assert_array_equal(getattr(fitted, name), getattr(other, name))
    for name in ("strength", "connectivity"):
        pd.testing.assert_frame_equal(fitted.findings()[name], other.findings()[name])


def test_transform_gives_the_fitted_people_their_values(changed):
    runs, fitted = changed
    again = fitted.transform(runs)
    np.testing.assert_allclose(again.strength, fitted.findings().strength, atol=1e-3)
    np.testing.assert_allclose(again.time_courses, fitted.time_courses_, atol=1e-2)


def test_a_change_of_shape_alone_is_not_reported_as_strength():
    fitted = HCICA(Q, formula="group").fit(study(lobe=0.8), TABLE)
    for test in ("pooled", "combined", "peak"):
        result = fitted.findings(findings_test=test)
        # The lobe does leak into the values themselves.
        assert result.table.query("measure == 'strength'").p.min() < 1e-4
        assert set(result.table.query("p_adjusted < 0.05").measure) == {"shape"}
        assert any("values of strength also differ" in sentence for sentence in result.summary)


def test_a_stronger_network_does_not_make_findings_of_the_others():
    fitted = HCICA(3, formula="group").fit(study(louder=2, count=3), TABLE)
    strength = fitted.findings().table.query("measure == 'strength'")
    assert (strength.p < 1e-4).all()  # with three networks, the others' median moves
    (found,) = strength.query("p_adjusted < 0.05").itertuples()
    assert found.effect == pytest.approx(np.log(2), abs=0.1)


def test_expected_maps_give_each_subjects_own_regression():
    rng = np.random.default_rng(1)
    stack = plain_stack([reduce_subject([run], np.ones(V, bool), 80, None) for run in study()[:6]], Q)
    effects = rng.standard_normal((3, Q, V)) * (rng.random((3, Q, 1)) < 0.6)
    covariates = rng.standard_normal((6, 3))
    got = courses_of_expected_maps(stack, NETWORKS, effects, covariates)
    for subject, row in enumerate(covariates):
        expected = NETWORKS + np.tensordot(row, effects, 1)
        np.testing.assert_allclose(got[subject], courses_of(stack, expected)[subject], atol=1e-4)


def test_a_nuisance_term_causes_no_refit_and_keeps_its_shrunk_effects(changed):
    adjusted = HCICA(Q, formula="age", adjust_for="group").fit(changed[0], TABLE)
    assert not len(adjusted._analysis.fit.first_stage.networks)
    assert adjusted.effects_[list(adjusted.design_).index("group[patient]")].any()


def test_real_networks_and_p_values_do_not_depend_on_the_seed(shared_data):
    table = pd.read_csv(shared_data / "abide/scans.csv").iloc[::4].reset_index(drop=True)
    runs = [np.load(shared_data / "abide" / name) for name in table.file]
    first, *others = (
        HCICA(16, formula="AGE_AT_SCAN", random_state=seed).fit(runs, table[["AGE_AT_SCAN"]])
        for seed in range(3)
    )
    for other in others:
        np.testing.assert_allclose(other.components_, first.components_, atol=0.02)
        np.testing.assert_allclose(
            np.log(other.findings().overview.p), np.log(first.findings().overview.p), atol=0.1
        )


@pytest.mark.parametrize("model", ["sparse", "dual-regression"])
def test_a_reused_network_keeps_its_sign_even_if_it_is_negative(changed, tmp_path, model):
    runs, fitted = changed
    fitted.save(tmp_path / "fit.npz")
    negated = HCICA.load(tmp_path / "fit.npz")
    negated._analysis.fit.population[0] *= -1
    negated.save(tmp_path / "negated.npz")
    again = HCICA(formula="group", networks=tmp_path / "negated.npz", model=model).fit(runs, TABLE)
    r = np.diag(np.corrcoef(again.components_, fitted.components_)[:Q, Q:])
    np.testing.assert_allclose(r, [-1, 1, 1, 1], atol=0.02)
    assert any("largest values of network 1 are negative" in text for text in again.warnings_)


@pytest.mark.parametrize("seed", range(2))
def test_wide_networks_are_not_taken_for_their_sums(seed):
    maps = HCICA(3, random_state=seed).fit(study(louder=2, count=3)).components_
    assert np.corrcoef(NETWORKS[:3], maps)[:3, 3:].max(axis=1).min() > 0.95
