"""A person's own maps: their unshrunk start, their noise, and their posterior."""

import warnings

import numpy as np
import pandas as pd
import pytest
from people import NETWORKS, numbers_of, own_maps, scan

from hcica_nipype import HCICA, InputError
from hcica_nipype.model import whitening
from hcica_nipype.model.individual.equal_noise import at_equal_noise

pytestmark = pytest.mark.filterwarnings("ignore::hcica_nipype.HCICAWarning")

LENGTHS = [40, 320] * 12


@pytest.fixture(scope="module")
def runs():
    return [scan(person, length) for person, length in enumerate(LENGTHS)]


@pytest.fixture(scope="module")
def model(runs):
    with warnings.catch_warnings(action="ignore"):
        return HCICA(4, voxel_scaling="none").fit(runs)


def on_the_fits_scale(model, maps):
    """The true `maps` (people, networks, voxels) in the fit's order, with one scale and zero for each network."""
    maps = np.array(maps)[:, np.argsort(numbers_of(model.components_))]
    lines = np.array(
        [np.polyfit(*pair, 1) for pair in zip(maps.mean(axis=0), model._fitted.template.mean, strict=True)]
    )
    return maps * lines[:, :1] + lines[:, 1:]


def test_the_start_is_dual_regression_on_the_population_maps(model, runs):
    series = runs[0] - runs[0].mean(axis=0)
    courses = np.linalg.lstsq(np.c_[model.components_.T, np.ones(400)], series.T)[0][:4].T
    np.testing.assert_allclose(model._fitted.scans.maps[0], np.linalg.lstsq(courses, series)[0], atol=0.01)


@pytest.mark.parametrize("few_values", [2**18, 0], ids=["all dimensions", "the leading ones"])
def test_the_noise_is_that_of_least_squares(runs, few_values, monkeypatch):
    """With white noise of variance 0.64, it is 0.64 (A'A)⁻¹, whether or not the PCA dropped most dimensions."""
    monkeypatch.setattr(whitening, "_FEW_VALUES", few_values)
    fitted = HCICA(4, voxel_scaling="none").fit(runs)
    courses = (runs[1] - runs[1].mean(axis=0)) @ np.linalg.pinv(
        fitted.components_ - fitted.components_.mean(axis=1, keepdims=True)
    )
    want = 0.64 * np.diag(np.linalg.inv(courses.T @ courses))
    np.testing.assert_allclose(np.diag(fitted._fitted.scans.noise[1]), want, rtol=0.15)


@pytest.mark.parametrize("first", [0, 1], ids=["short", "long"])
def test_intervals_cover_and_the_maps_beat_both_the_group_and_the_scan(model, first):
    rows = range(first, len(LENGTHS), 2)
    truth = on_the_fits_scale(model, list(map(own_maps, range(len(LENGTHS)))))[rows]
    own = [model.individual(row) for row in rows]
    errors = np.array([one.maps for one in own]) - truth
    assert 0.92 < np.mean(np.abs(errors) < 1.96 * np.array([one.se for one in own])) < 0.98
    for other in (model._fitted.template.mean, model._fitted.scans.maps[rows]):
        assert np.square(errors).mean() < 0.9 * np.square(other - truth).mean()


def test_engagement_is_a_calibrated_probability(model):
    truth = on_the_fits_scale(model, list(map(own_maps, range(len(LENGTHS)))))
    engagement = np.array([model.individual(row).engagement for row in range(len(LENGTHS))])
    is_engaged = truth > model._fitted.template.edges
    for low, high in [(0, 0.05), (0.05, 0.5), (0.5, 0.95), (0.95, 1.01)]:
        chosen = (engagement >= low) & (engagement < high)
        assert is_engaged[chosen].mean() == pytest.approx(engagement[chosen].mean(), abs=0.07)


def test_transform_and_a_stored_fit_give_the_same(model, runs, tmp_path):
    model.save(tmp_path / "fit.npz")
    loaded = HCICA.load(tmp_path / "fit.npz")
    new = loaded.transform(runs[:2]).individual
    for name, values in model.individual(1).items():
        np.testing.assert_array_equal(loaded.individual(1)[name], values)
        np.testing.assert_allclose(new[name][1], values, atol=0.02)


def test_more_runs_give_smaller_errors_and_missing_voxels_get_the_prior(model):
    holed = scan(99)
    holed[:, 40:45] = np.nan
    new = model.transform([scan(99), [scan(99), scan(99, visit=1)], holed]).individual
    assert new.se[1].mean() < 0.95 * new.se[0].mean()
    template = model._fitted.template
    np.testing.assert_array_equal(new.maps[2][:, 40:45], (template.mean + template._offset)[:, 40:45])
    assert (new.se[2][:, 40:45] > new.se[0][:, 40:45]).all()


@pytest.mark.parametrize("kind", ["sparse", "published", "dual-regression"])
def test_a_poor_scan_is_shrunk_towards_its_own_group(kind):
    def maps_of(person):
        return own_maps(person) + person % 2 * np.outer([1, 0, 0, 0], np.roll(NETWORKS[0] ** 8, 40))

    runs = [scan(person, 80, 4 if person < 2 else 0.5, maps=maps_of(person)) for person in range(24)]
    fitted = HCICA(4, model=kind).fit(runs, {"group": list("ab") * 12})
    network = numbers_of(fitted.components_)[0] - 1
    control, patient = (fitted.individual(row).maps[network] for row in (0, 1))
    assert patient[90] - control[90] > 0.5 * control[50]


def test_what_differs_between_days_is_not_taken_to_last():
    def spread(visits):
        runs = {
            (person, visit): scan(
                person, 200, visit=visit, maps=own_maps(person) + own_maps(100 * visit + person) - NETWORKS
            )
            for person in range(12)
            for visit in visits
        }
        table = pd.DataFrame(list(runs), columns=["participant_id", "session"])
        fitted = HCICA(4, formula="session" if len(visits) > 1 else "1").fit(list(runs.values()), table)
        return np.std(fitted.individual(0).maps - fitted._fitted.template.mean)

    assert spread([1, 2]) < 0.75 * spread([1])


def test_maps_at_equal_noise_do_not_follow_added_noise():
    """A signal beside the networks spreads into their maps by an amount that depends on the noise."""
    rng = np.random.default_rng(0)
    runs = []
    for person in range(20):
        clean = scan(person, 300, 0.3)
        runs.append((clean + np.outer(clean[:, 50], np.roll(NETWORKS[0], 45)) / 2)[:, ::4])
    runs += [run + rng.normal(0, 1.0, run.shape).astype(np.float32) for run in runs]
    analysis = HCICA(4, voxel_scaling="none").fit(runs)._fitted

    def gap(read):
        maps = np.array([read(row).maps for row in range(40)], float)
        return np.linalg.norm(maps[:20].mean(axis=0) - maps[20:].mean(axis=0))

    assert gap(at_equal_noise(analysis.scans, analysis.fit.population)) < 0.7 * gap(analysis.scans.scan)


def test_a_fit_of_an_earlier_release_is_refused_with_a_remedy(model, runs, tmp_path):
    model.save(tmp_path / "fit.npz")
    with np.load(tmp_path / "fit.npz") as stored:
        np.savez(
            tmp_path / "old.npz", **{name: stored[name] for name in stored if not name.startswith("scan_")}
        )
    old = HCICA.load(tmp_path / "old.npz")
    assert old.transform(runs[:1]).individual is None
    for ask in (lambda: old.individual(0), old.deviations):
        with pytest.raises(InputError, match="Fit the study again"):
            ask()


def test_the_group_is_shown_with_a_persons_zero_and_edges():
    fitted = HCICA(4, model="published").fit([scan(person) for person in range(8)])
    template = fitted._fitted.template_with_effects
    group = template.of_group()
    np.testing.assert_array_equal(group.edges, template.of_row(0).edges)
    np.testing.assert_allclose(
        np.median(group.maps, axis=1), np.median(fitted.components_, axis=1), atol=1e-5
    )
