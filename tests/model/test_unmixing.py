"""The sparse model's unmixings, against direct solutions of the problems that define them."""

import numpy as np
import pytest
from scipy import linalg
from stacks import plain_stack

from hcica_nipype.model.layout import chunks
from hcica_nipype.model.layout.chunks import from_chunks, to_chunks
from hcica_nipype.model.layout.passes import covariance_with
from hcica_nipype.model.sparse.alignment import Population, average
from hcica_nipype.model.sparse.instruments import instruments_for
from hcica_nipype.model.sparse.refit import Refit
from hcica_nipype.model.sparse.support import Support
from hcica_nipype.model.whitening import reduce_subject
from hcica_nipype.simulate import Scenario, SimulatedStudy

N = 7
K = 12
V = 21 * 19 * 3


@pytest.fixture(scope="module")
def study():
    scenario = Scenario(n_subjects=N, n_networks=4, shape=(21, 19, 3), n_volumes=50, n_artefacts=2)
    simulated = SimulatedStudy(scenario)
    rng = np.random.default_rng(0)
    series = [simulated.series(i) + (4 * (i == 0)) * rng.standard_normal((50, V)) for i in range(N)]
    stack = plain_stack([reduce_subject([one], np.ones(V, bool), 50, K) for one in series], 4)
    maps = simulated.population - simulated.population.mean(axis=1, keepdims=True)
    return stack, maps, Population(to_chunks(maps), *covariance_with(stack, to_chunks(maps), K))


def white_noise(stack, subject):
    values = stack.eigenvalues[subject]
    return np.diag((values[-1] + 10 * K / V * np.median(values)) / values)


def test_the_first_unmixing_is_generalised_least_squares(study):
    stack, maps, population = study
    for subject, data in enumerate(from_chunks(stack.data, V)):
        mixing = np.linalg.lstsq(maps.T, data.T)[0].T
        precision = np.linalg.inv(np.cov(data - mixing @ maps, bias=True) + white_noise(stack, subject))
        want = np.linalg.solve(mixing.T @ precision @ mixing, mixing.T @ precision)
        np.testing.assert_allclose(population.unmixing(stack)[subject], want, atol=1e-9)


def test_a_noisy_subject_counts_less_in_the_population_maps(study):
    stack, _, population = study
    own = population.unmixing(stack) @ from_chunks(stack.data, V)
    shares = np.linalg.lstsq(own[:, 0].T, from_chunks(average(stack, population).maps, V)[0])[0]
    assert shares.sum() == pytest.approx(1)
    assert shares[0] < 0.8 * shares[1:].min()


@pytest.mark.parametrize("slab_bytes", [chunks.SLAB_BYTES, 200_000])
def test_the_refit_is_constrained_least_squares_on_the_kept_voxels(study, monkeypatch, slab_bytes):
    monkeypatch.setattr(chunks, "SLAB_BYTES", slab_bytes)
    stack, maps, population = study
    rng = np.random.default_rng(0)
    kept = rng.random(V) < 0.7
    support = Support(~kept, rng.standard_normal((N, 2)), rng.standard_normal((2, V)), np.empty(0))
    instruments = instruments_for(maps)
    first = population.unmixing(stack)[:, 2]

    rows, offsets = Refit(stack, maps, instruments).unmixing_without(2, support, first)

    centred = instruments[:, kept] - instruments[:, kept].mean(axis=1, keepdims=True)
    for subject, data in enumerate(from_chunks(stack.data, V)[:, :, kept]):
        expected = (maps[2] + support.covariates[subject] @ support.effects)[kept]
        constraints = centred @ data.T
        one_solution = np.linalg.lstsq(constraints, centred @ expected)[0]
        free = linalg.null_space(constraints)
        curvature = np.cov(data, bias=True) + white_noise(stack, subject)
        slope = curvature @ (first[subject] - one_solution)
        want = one_solution + free @ np.linalg.solve(free.T @ curvature @ free, free.T @ slope)
        np.testing.assert_allclose(rows[subject], want, atol=1e-8)
        assert offsets[subject] == pytest.approx(np.mean(expected - want @ data), abs=1e-8)


def test_a_slope_on_a_noisy_map_is_right_with_its_instrument():
    rng = np.random.default_rng(0)
    true = np.where(np.arange(40_000) < 1000, 5.0, 0.0)
    noisy = true + 0.6 * rng.standard_normal(len(true))
    instrument = instruments_for(noisy[None])[0]
    assert np.polyfit(noisy, true, 1)[0] < 0.7
    assert np.cov(instrument, true)[0, 1] / np.cov(instrument, noisy)[0, 1] == pytest.approx(1, abs=0.04)
