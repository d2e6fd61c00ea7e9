"""The fused passes against plain NumPy, and their independence of threads, slabs and precision."""

import numba
import numpy as np
import pytest

from hcica_nipype import HCICA
from hcica_nipype.kernels.vector import add_product, exp_negative
from hcica_nipype.model.layout import chunks
from hcica_nipype.simulate import Scenario, SimulatedStudy

MODELS = ["sparse", "published", "dual-regression"]


@pytest.mark.slow
@pytest.mark.parametrize("rows", [1, 2, 3, 4, 5, 6, 7, 14, 25])
def test_product(rows):
    rng = np.random.default_rng(rows)
    left, right, out = (
        rng.standard_normal(shape, np.float32) for shape in ((rows, 11), (11, 48), (rows, 48))
    )
    want = out + left @ right
    add_product(left, right, out)
    np.testing.assert_allclose(out, want, atol=1e-5)


def test_exp():
    values = -np.geomspace(1e-6, 59, 2000, dtype=np.float32)
    compiled = numba.njit(lambda x: exp_negative(x))
    np.testing.assert_allclose([compiled(x) for x in values], np.exp(values.astype(float)), rtol=5e-6)
    assert 0 < compiled(np.float32(-1e30)) < 1e-25


@pytest.fixture(scope="module")
def study():
    simulated = SimulatedStudy(
        Scenario(n_subjects=13, n_networks=4, shape=(21, 19, 3), n_volumes=50, n_artefacts=2)
    )
    return simulated, [simulated.series(i) for i in range(13)]


def results(study, model, **options):
    simulated, series = study
    fitted = HCICA(4, model=model, mask=simulated.mask_img, **options).fit(series, simulated.covariates)
    return fitted.components_, fitted.test("group")["z"], fitted.log_likelihood_


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS)
def test_any_number_of_threads_gives_the_same_bits(study, model):
    most = numba.get_num_threads()
    if most < 2:
        pytest.skip("this machine has one thread")
    want = results(study, model)
    try:
        numba.set_num_threads(1)
        for ours, theirs in zip(results(study, model), want, strict=True):
            np.testing.assert_array_equal(ours, theirs)
    finally:
        numba.set_num_threads(most)


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS)
def test_float32_agrees_with_float64(study, model):
    single = results(study, model)
    double = results(study, model, dtype="float64")
    np.testing.assert_allclose(single[0], double[0], atol=1e-3 * np.abs(double[0]).max())
    np.testing.assert_allclose(single[1], double[1], atol=0.01)
    np.testing.assert_allclose(single[2], double[2], rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS)
def test_streaming_in_slabs_changes_nothing(study, model, monkeypatch):
    want = results(study, model, dtype="float64")
    monkeypatch.setattr(chunks, "SLAB_BYTES", 200_000)
    for ours, theirs in zip(results(study, model, dtype="float64"), want, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-8, atol=1e-8)
