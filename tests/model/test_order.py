"""The number of networks is what the subjects share."""

import numpy as np
import pytest
from scipy import linalg
from stacks import plain_stack

from hcica_nipype import HCICA
from hcica_nipype.model.layout.chunks import from_chunks
from hcica_nipype.model.order import choice
from hcica_nipype.model.order.halves import count_before_gap
from hcica_nipype.model.order.laplace import MAX_AUTO
from hcica_nipype.model.order.sharing import shared_components
from hcica_nipype.model.whitening import reduce_subject
from hcica_nipype.simulate import BrainScenario, BrainStudy, Scenario, SimulatedStudy


def fit(study, n_components="auto"):
    series = [study.series(i) for i in range(study.scenario.n_subjects)]
    return HCICA(n_components, mask=study.mask_img, n_starts=2).fit(series)


def brain(**changes):
    return BrainStudy(BrainScenario(n_subjects=14, n_volumes=100, voxel_size=7.0, **changes))


@pytest.mark.slow
@pytest.mark.parametrize("changes", [{"n_artefacts": 8}, {"n_artefacts": 0, "band_pass": True}], ids=str)
def test_artefacts_and_a_filter_are_not_counted(changes):
    study = brain(**changes)
    fitted = fit(study)
    assert np.median(np.nanargmax(fitted._analysis.sample.evidence, axis=1) + 1) > 10
    assert fitted.n_components_ == 6
    assert np.corrcoef(study.population, fitted.components_)[:6, 6:].max(axis=1).min() > 0.7


@pytest.mark.slow
def test_smooth_noise_in_a_small_volume_is_not_counted():
    scenario = Scenario(
        n_subjects=16,
        n_networks=6,
        shape=(36, 24, 6),
        smoothness=2.5,
        noise_variance=16.0,
        n_artefacts=4,
        n_volumes=120,
        texture_variance=0.1,
        between_variance=(0.35,),
    )
    assert fit(SimulatedStudy(scenario)).n_components_ in (6, 7)


@pytest.mark.parametrize(
    ("matches", "count"),
    [
        ([0.96, 0.95, 0.93, 0.92, 0.6, 0.5, 0.3, 0.2], 5),
        (np.linspace(0.92, 0.25, 20), None),
        ([0.99, 0.99, 0.99, 0.9, 0.85, 0.8, 0.75], None),
        ([0.95, 0.7, 0.65, 0.6, 0.55, 0.5], None),
    ],
)
def test_only_a_gap_to_poor_matches_drops_networks(matches, count):
    assert count_before_gap(np.array(matches)) == count


def test_shared_networks_that_the_spectra_miss_are_counted():
    rng = np.random.default_rng(0)
    networks = 2.0 * (np.arange(1500) // 100 == np.arange(5)[:, None])
    series = [
        rng.standard_normal((60, 5)) @ networks + 1.2 * rng.standard_normal((60, 1500)) for _ in range(12)
    ]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(choice, "typical_order", lambda _: 3)
        assert HCICA(n_starts=1).fit(series).n_components_ == 5


@pytest.mark.slow
def test_too_few_networks_get_a_notice():
    study = brain()
    assert any("share 6 networks, more than the 4" in text for text in fit(study, 4).warnings_)
    assert not any("share" in text for text in fit(study, 6).warnings_)


def test_the_cap_is_announced(monkeypatch):
    monkeypatch.setattr(choice, "typical_order", lambda _: MAX_AUTO)
    monkeypatch.setattr(choice, "count_shared", lambda _: None)
    study = SimulatedStudy(Scenario(n_subjects=5, n_volumes=80, shape=(20, 20, 2), effect_values=()))
    assert any(f"reached its cap of {MAX_AUTO}" in text for text in fit(study).warnings_)


def graded(n_runs, n_parcels, n_volumes=100):
    """As in a brain, the networks are ever weaker, with no gap. Each subject has a list of runs."""
    rng = np.random.default_rng(0)
    networks = rng.standard_normal((70, n_parcels)) ** 3 / np.arange(1, 71)[:, None] ** 0.8

    def run(own):
        return rng.standard_normal((n_volumes, 70)) @ own + rng.standard_normal((n_volumes, n_parcels))

    owns = [networks * (1 + 0.7 * rng.standard_normal(networks.shape)) for _ in range(8)]
    return [[run(own) for _ in range(n_runs)] for own in owns]


@pytest.mark.slow
def test_pooling_scans_does_not_raise_the_number():
    subjects = graded(3, 700, 180)
    one, pooled, joined = (
        HCICA(n_starts=1).fit(runs).n_components_
        for runs in ([own[0] for own in subjects], subjects, [np.vstack(own) for own in subjects])
    )
    assert 10 < one < 50
    assert [pooled, joined] == pytest.approx([one, one], rel=0.1)


def test_too_many_networks_for_the_parcels_get_a_warning_with_a_number_that_does():
    subjects = graded(1, 100)
    (warning,) = (text for text in HCICA(20, n_starts=1).fit(subjects).warnings_ if "too many" in text)
    assert "n_components=10" in warning
    for count in (10, "auto"):
        fitted = HCICA(count, n_starts=1).fit(subjects)
        assert fitted.n_components_ == 10
        assert not any("too many" in text for text in fitted.warnings_)


@pytest.mark.parametrize(("weakest", "least_cosine"), [(1.0, 0.999), (0.05, 0.8)])
def test_the_shortened_group_pca_of_many_voxels_finds_what_an_exact_one_does(weakest, least_cosine):
    """A weak network must not be lost to the steps that see only some voxels, or to stopping early."""
    rng = np.random.default_rng(0)
    maps = rng.standard_normal((3, 33_000), np.float32) * np.float32([[1], [1], [weakest]])
    reduced = []
    for _ in range(8):
        series = rng.standard_normal((24, 3), np.float32) @ maps + rng.standard_normal(
            (24, 33_000), np.float32
        )
        reduced.append(reduce_subject([series], np.ones(33_000, bool), 24, 11))
    stack = plain_stack(reduced, 3)
    weights = np.minimum(stack.eigenvalues / stack.eigenvalues[:, [2]], 1)
    data = (np.sqrt(weights)[..., None] * from_chunks(stack.data, 33_000)).reshape(-1, 33_000)
    exact = np.linalg.eigh(data @ data.T)[1][:, -3:].T @ data
    for seed in range(12):
        found = shared_components(stack, np.random.default_rng(seed))
        assert np.cos(linalg.subspace_angles(exact.T, found.T)).min() > least_cosine
