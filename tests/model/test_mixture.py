"""The mixture of a population map, against the one that it was drawn from."""

import numpy as np

from hcica_nipype.model.mixture import NoisyMaps


def test_the_states_are_the_background_then_the_positive_then_the_negative():
    rng = np.random.default_rng(0)
    means = np.array([0.0, 6.0, -6.0])
    weights = np.array([[0.8, 0.15, 0.05], [0.8, 0.05, 0.15]])
    maps = np.array([rng.normal(rng.choice(means, 4000, p=row)) for row in weights])
    mixture = NoisyMaps(maps, np.full(2, 0.1)).fit(3)
    np.testing.assert_allclose(mixture.means, [means, means], atol=0.3)
    np.testing.assert_allclose(mixture.weights, weights, atol=0.02)


def test_a_large_map_has_the_mixture_of_all_its_values(monkeypatch):
    rng = np.random.default_rng(0)
    maps = rng.normal(rng.choice([0.0, 3.0, -4.0], (2, 70_001), p=[0.85, 0.13, 0.02])).astype(np.float32)

    def activation():
        observed = NoisyMaps(maps, np.full(2, 0.1))
        observed.e_step(observed.fit(3))
        return observed.activation()

    from_quantiles = activation()
    monkeypatch.setattr("hcica_nipype.model.mixture._QUANTILES", maps.size)
    np.testing.assert_allclose(from_quantiles, activation(), atol=0.005)
