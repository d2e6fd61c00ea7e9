"""What must not change the sparse model's answer."""

import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hcica_nipype import HCICA
from hcica_nipype.kernels import parallel
from hcica_nipype.simulate import Scenario, SimulatedStudy

pytestmark = pytest.mark.slow

N = 15
few = settings(max_examples=4)


@pytest.fixture(scope="module")
def study():
    scenario = Scenario(n_subjects=N, shape=(16, 16, 3), n_volumes=50, n_artefacts=1, amplitude_spread=0.2)
    simulated = SimulatedStudy(scenario, seed=3)
    table = simulated.covariates.assign(site=list("abc") * 5)
    return [simulated.series(i).astype(float) for i in range(N)], table, simulated.mask_img


def analyse(series, table, mask, formula="group * score + site", model="sparse"):
    return HCICA(3, formula=formula, mask=mask, model=model, dtype="float64").fit(series, table)


@pytest.fixture(scope="module")
def reference(study):
    fitted = analyse(*study)
    assert fitted.effects_.any(), "the effects must be found, or the second stage would go untested"
    return fitted


def assert_same(fitted, reference, *, group=1.0, score=1.0):
    np.testing.assert_allclose(fitted.components_, reference.components_, atol=1e-6)
    for term, factor in (("group", group), ("score", score), ("group:score", group * score), ("site", None)):
        ours = fitted.test(term)
        theirs = reference.test(term)
        np.testing.assert_allclose(ours["p"], theirs["p"], atol=1e-5)
        for name in ("effect", "shrunk") if factor else ():
            np.testing.assert_allclose(ours[name] * factor, theirs[name], atol=1e-4)
    np.testing.assert_allclose(fitted.subgroup("site=b")[0], reference.subgroup("site=b")[0], atol=1e-4)


@few
@given(order=st.permutations(range(N)))
def test_order_of_subjects(study, reference, order):
    series, table, mask = study
    fitted = analyse([series[i] for i in order], table.iloc[order], mask)
    assert_same(fitted, reference)
    np.testing.assert_allclose(fitted.subject_maps(0), reference.subject_maps(order[0]), atol=1e-6)


@few
@given(powers=st.lists(st.floats(-8, 8), min_size=N, max_size=N))
def test_scale_of_each_subject(study, reference, powers):
    series, table, mask = study
    assert_same(
        analyse([10**k * (one + 100) for one, k in zip(series, powers, strict=True)], table, mask), reference
    )


@few
@given(power=st.floats(-6, 6), sign=st.sampled_from([-1, 1]), origin=st.floats(-2000, 2000))
def test_units_and_origin_of_a_covariate(study, reference, power, sign, origin):
    series, table, mask = study
    unit = sign * 10**power
    assert_same(
        analyse(series, table.assign(score=unit * (table.score + origin)), mask), reference, score=unit
    )


@few
@given(group=st.sampled_from(["patient", "control"]), site=st.sampled_from("bc"))
def test_reference_levels(study, reference, group, site):
    fitted = analyse(*study, formula=f"C(group, ref={group}) * score + C(site, ref={site})")
    assert_same(fitted, reference, group=-1 if group == "patient" else 1)


@pytest.mark.skipif(numba.get_num_threads() < 2, reason="there is one core")
def test_networks_and_subjects_on_threads_of_their_own(study, reference, monkeypatch):
    monkeypatch.setattr(parallel, "_WORTH_A_THREAD", 0)  # the reference is too small to be spread
    fitted = analyse(*study)
    for name in ("p", "effect", "shrunk"):
        np.testing.assert_array_equal(fitted.test("group")[name], reference.test("group")[name])


@pytest.mark.parametrize("model", ["published", "dual-regression"])
def test_the_other_models_ignore_all_of_these_too(study, model):
    series, table, mask = study
    series = [
        one + 1000 * 1.1**i for i, one in enumerate(series)
    ]  # dual regression takes the scale from the mean
    changed = (
        [1000.0 ** (i % 2) * one for i, one in enumerate(series)][::-1],
        table.assign(score=table.score + 50)[::-1],
    )
    ours = analyse(*changed, mask, "C(group, ref=patient) * score + C(site, ref=c)", model)
    theirs = analyse(series, table, mask, model=model)
    for term in ("group", "score", "site"):
        np.testing.assert_allclose(ours.test(term)["p"], theirs.test(term)["p"], atol=1e-5)
