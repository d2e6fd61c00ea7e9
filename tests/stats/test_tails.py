"""The fitted tail, against maxima whose distribution is known."""

import numpy as np
import pytest
from scipy import stats

from hcica_nipype.model.family_wise import corrected_maps
from hcica_nipype.stats.permutations import corrected_p
from hcica_nipype.stats.tails import shared_shape, tail_p

VOXELS = 1000


def largest_t(p, dof):
    """What the largest |t| of independent voxels exceeds with probability p."""
    return stats.t.isf(-np.expm1(np.log1p(-p) / VOXELS) / 2, dof)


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


def test_p_falls_as_the_score_rises_and_stops_at_ten_times_the_permutations():
    maxima = largest_t(np.random.default_rng(1).random((4, 500)), 30)
    scores = np.linspace(0, 50, 5000)
    p = tail_p(scores, maxima[0], shared_shape(maxima))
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
    np.testing.assert_array_equal(tail_p(scores, maxima, shared_shape(regular)), corrected_p(scores, maxima))
