"""The fitted tail, against maxima whose distribution is known."""

import numpy as np
import pytest
from scipy import stats

from hcica_nipype.model.family_wise import corrected_maps
from hcica_nipype.stats.permutations import corrected_p
from hcica_nipype.stats.tails import fit_tails, shared_shape, tail_p

VOXELS = 1000


def largest_t(p, dof):
    """What the largest |t| of independent voxels exceeds with probability p."""
    return stats.t.isf(-np.expm1(np.log1p(-p) / VOXELS) / 2, dof)


@pytest.mark.slow
@pytest.mark.parametrize("dof", [12, 200])
@pytest.mark.parametrize("across", [False, True])
def test_the_fit_gives_the_true_tail_more_closely_than_counting(dof, across):
    rng = np.random.default_rng(0)
    levels = np.array([0.05, 0.01, 0.001])
    own_levels = 1 - (1 - levels) ** (1 / 8) if across else levels
    observed = np.tile(largest_t(own_levels, dof), (8, 1, 1))
    errors = {True: [], False: []}
    for _ in range(30):
        maxima = largest_t(rng.random((8, 1, 500)), dof)
        for fit_tail, found in errors.items():
            found.extend(np.log(corrected_maps(observed, maxima, across, fit_tail)["pmax"] / levels))
    assert np.abs(np.mean(errors[True], axis=0)).max() < 0.3
    assert (np.abs(errors[True]).mean(axis=0) < np.abs(errors[False]).mean(axis=0)).all()


def log_errors(sizes, *, together):
    """(repeats, networks) of the fitted p = 0.005, in networks whose scores are `sizes` times a t statistic."""
    rng = np.random.default_rng(3)
    errors = []
    for _ in range(25):
        maxima = sizes[:, None] * largest_t(rng.random((len(sizes), 500)), 30)
        shape = shared_shape(maxima)
        tails = fit_tails(maxima, shape) if together else [fit_tails(row[None], shape)[0] for row in maxima]
        scores = sizes * largest_t(0.005, 30)
        errors.append([tail.sf(x**2) if tail else np.nan for tail, x in zip(tails, scores, strict=True)])
    return np.log(np.array(errors) / 0.005)


@pytest.mark.slow
def test_networks_that_are_alike_improve_each_others_fit():
    alone, together = (np.nanstd(log_errors(np.ones(12), together=choice)) for choice in (False, True))
    assert together < 0.9 * alone


@pytest.mark.slow
def test_a_network_with_higher_maxima_than_the_rest_keeps_its_own_tail():
    errors = log_errors(np.array([1.05, *np.ones(19)]), together=True)
    assert np.abs(np.nanmean(errors, axis=0)).max() < 0.25


def test_p_falls_as_the_score_rises_and_stops_at_ten_times_the_permutations():
    maxima = largest_t(np.random.default_rng(1).random((4, 500)), 30)
    scores = np.linspace(0, 50, 5000)
    p = tail_p(scores, maxima[0], fit_tails(maxima, shared_shape(maxima))[0])
    assert (np.diff(p) <= 0).all()
    assert (p[0], p[-1]) == (1, 1 / 5001)
    np.testing.assert_array_equal(p[p > 0.1], corrected_p(scores, maxima[0])[p > 0.1])


@pytest.mark.parametrize("kind", ["too few", "repeats", "two humps", "constant"])
def test_maxima_that_the_fit_does_not_suit_are_counted(kind):
    rng = np.random.default_rng(2)
    regular = largest_t(rng.random((4, 500)), 30)
    maxima = {
        "too few": regular[0, :50],
        "repeats": rng.choice(regular[0, :128], 500),
        "two humps": regular[0] + 8 * (rng.random(500) < 0.04),
        "constant": np.zeros(500),
    }[kind]
    scores = np.linspace(0, 20, 200)
    (tail,) = fit_tails(maxima[None], shared_shape(regular))
    np.testing.assert_array_equal(tail_p(scores, maxima, tail), corrected_p(scores, maxima))
