"""Networks of a few soft lobes in a wide background, as in a brain. An effect on one must stay out of the others."""

import nibabel as nib
import numpy as np
import pytest

from hcica_nipype import HCICA
from hcica_nipype.design.coding import build_design
from hcica_nipype.model.population import subject_covariance
from hcica_nipype.model.sparse import fitting
from hcica_nipype.model.sparse.support import find_support
from hcica_nipype.settings import FitSettings

pytestmark = pytest.mark.slow

SHAPE = (32, 32, 16)
N = 24
GROUP = np.arange(N) % 2
SCORE = np.repeat(np.linspace(-0.5, 0.5, N // 2), 2)
SEEDS = range(6)
MOST_FALSE_POSITIVES = (
    0.07  # Six studies have over 1100 null voxels in a lobe, so this is three standard errors.
)
PLACES = [(x, y, z) for z in (4, 12) for y in (5, 16, 27) for x in (5, 16, 27)]


def lobe(place, width=2.2):
    squares = ((np.moveaxis(np.indices(SHAPE), 0, -1) - PLACES[place]) ** 2).sum(axis=-1).ravel()
    return 5 * np.exp(-squares / (2 * width**2))


def analyse(networks, group_effects, score_effects=0.0, departure=0.7, seed=0):
    """The fit, and the index of each true network in it."""
    rng = np.random.default_rng(seed)
    networks = np.array(networks)
    series = []
    for patient, score in zip(GROUP, SCORE, strict=True):
        maps = networks + patient * np.array(group_effects) + score * np.array(score_effects)
        maps += departure * rng.standard_normal(maps.shape)
        data = rng.standard_normal((40, len(maps))) @ maps
        series.append((data + 2 * rng.standard_normal(data.shape, np.float32)).astype(np.float32))
    mask = nib.Nifti1Image(np.ones(SHAPE, np.uint8), np.eye(4))
    fitted = HCICA(len(networks), mask=mask, n_starts=2).fit(series, {"group": GROUP, "score": SCORE})
    q = len(networks)
    return fitted, np.corrcoef(networks, fitted.components_)[:q, q:].argmax(axis=1)


def rate(fitted, term, network, lobes):
    return np.mean(fitted.test(term)["p"][network, lobes > 1] < 0.05)


def recovered(fitted, term, network, effect, height_in_lobe):
    """The estimate's share of the true `effect`, on the scale that the map has where that lies."""
    estimate = fitted.test(term)["effect"][network] @ effect / (effect @ effect)
    return estimate / (fitted.components_[network] @ effect / (height_in_lobe @ effect))


@pytest.fixture(scope="module")
def three_lobes():
    lobes = np.array([[lobe(3 * n + m) for m in range(3)] for n in range(3)])
    effects = 0.8 * lobes[:, 0] * [[1], [-1], [0]]
    return lobes, effects, *analyse(lobes.sum(axis=1), effects)


@pytest.mark.parametrize("network", [0, 1])
def test_one_lobe_of_three(three_lobes, network):
    lobes, effects, fitted, order = three_lobes
    assert rate(fitted, "group", order[network], lobes[network, 1:].sum(axis=0)) < 0.08  # of 500 voxels
    mean_map = lobes[network, 0] + effects[network] / 2
    assert recovered(fitted, "group", order[network], effects[network], mean_map) == pytest.approx(1, abs=0.1)


def test_such_an_effect_is_beyond_doubt_and_a_null_term_takes_no_part(three_lobes):
    *_, fitted, order = three_lobes
    first_stage = fitted._analysis.fit.first_stage
    doubtful = dict(zip(first_stage.networks, first_stage.doubtful, strict=True))
    assert not doubtful[order[0]][0]
    assert not doubtful[order[1]][0]
    assert not any("same place" in warning for warning in fitted.warnings_)


def test_the_larger_of_two_lobes_is_not_taken_for_the_reference():
    networks = [lobe(0, 2.4) + lobe(1, 2.0), lobe(4) + lobe(5), lobe(7) + lobe(8), lobe(12) + lobe(14)]
    null_rates = []
    for seed in SEEDS:
        fitted, order = analyse(networks, np.outer([0.7, 0, 0, 0], lobe(0, 2.4)), seed=seed)
        null_rates.append(rate(fitted, "group", order[0], lobe(1, 2.0)))
        assert rate(fitted, "group", order[0], lobe(0, 2.4)) > 0.75
        assert any("over a quarter" in warning for warning in fitted.warnings_)
    assert np.mean(null_rates) < MOST_FALSE_POSITIVES


def test_an_effect_at_the_core_of_a_single_lobe_leaves_a_reference(monkeypatch):
    shares = []

    def watched(evidence, *others):
        support = find_support(evidence, *others)
        shares.append(evidence.scale_weights[~support.excluded].sum())
        return support

    monkeypatch.setattr(fitting, "find_support", watched)
    fitted, order = analyse([lobe(0), lobe(4), lobe(8)], np.outer([0.7, 0, 0], lobe(0, 1.4)), departure=0.3)
    assert min(shares) >= 0.05
    assert np.mean(fitted.test("group")["q"][order[0], lobe(0, 1.4) > 2.5] < 0.05) > 0.7


def test_two_terms_that_cover_a_network_between_them():
    networks = [lobe(0) + lobe(1), lobe(4) + lobe(5), lobe(7) + lobe(8), lobe(12) + lobe(14)]
    first = np.eye(4)[0]
    null_rates = []
    for seed in SEEDS:
        effects = np.outer(0.7 * first, lobe(0)), np.outer(0.9 * first, lobe(1))
        fitted, order = analyse(networks, *effects, seed=seed)
        null_rates.append(
            [rate(fitted, "group", order[0], lobe(1)), rate(fitted, "score", order[0], lobe(0))]
        )
        assert rate(fitted, "score", order[0], lobe(1)) > 0.7
    assert (np.mean(null_rates, axis=0) < MOST_FALSE_POSITIVES).all()


def test_an_effect_at_one_place_in_two_networks_is_warned_of():
    networks = [lobe(0) + lobe(1) + lobe(2), 0.5 * lobe(0) + lobe(4) + lobe(5), lobe(7) + lobe(8) + lobe(12)]
    fitted, _ = analyse(networks, np.outer([0.6, 0.6, 0], lobe(0)))
    assert any("same place" in warning for warning in fitted.warnings_)


def test_the_network_has_half_of_the_say_in_the_weights():
    rng = np.random.default_rng(0)
    population = np.where(np.arange(40_000) < 2000, 5.0, 0.0)
    deviations = np.ones((40, len(population)))
    deviations[0, population > 0] = np.sqrt(3)
    maps = population + deviations * rng.standard_normal(deviations.shape)
    design = build_design({}, "1", list(map(str, range(len(maps)))))
    weights = subject_covariance(maps, design, FitSettings(), population).weights
    assert weights[0] / weights[1:].mean() == pytest.approx(1 / 2, abs=0.05)
