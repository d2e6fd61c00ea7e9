"""A subject's principal components, against NumPy's."""

import numpy as np
import pytest
from stacks import plain_stack

from hcica_nipype import InputError
from hcica_nipype.model.layout.chunks import from_chunks
from hcica_nipype.model.stack import Rescaling, Stacker
from hcica_nipype.model.whitening import reduce_subject, spectrum


def test_voxels_that_are_not_usable_do_not_count():
    series = np.random.default_rng(0).standard_normal((12, 200)) + np.arange(12)[:, None]
    usable = np.arange(200) % 4 > 0
    want = np.linalg.eigvalsh(np.cov(series[:, usable], bias=True))[::-1]
    reduced = reduce_subject([series], usable, 12, None)
    np.testing.assert_allclose(reduced.eigenvalues, want)
    np.testing.assert_allclose(np.cov(reduced.scores[:, usable], bias=True), np.eye(12), atol=1e-9)


def test_a_long_runs_leading_eigenvectors_are_those_of_a_full_decomposition():
    series = np.random.default_rng(0).standard_normal((1010, 1000))
    covariance = series @ series.T
    values, vectors = spectrum(covariance, 1009, 20)
    all_values, all_vectors = np.linalg.eigh(covariance)
    np.testing.assert_allclose(values, all_values[::-1][: len(values)], atol=1e-9)
    assert 990 < len(values) <= 1000
    np.testing.assert_allclose(np.abs(all_vectors[:, :-21:-1].T @ vectors), np.eye(20), atol=1e-8)


def with_components(count, **options):
    rng = np.random.default_rng(count)
    series = rng.standard_normal((200, count)) @ rng.standard_normal((count, 5000))
    series += rng.standard_normal(series.shape)
    return reduce_subject([series], np.ones(5000, bool), 200, **options)


@pytest.mark.parametrize(("count", "kept"), [(5, 60), (20, 60), (21, 180)])
def test_only_dimensions_that_hold_noise_are_trimmed(count, kept):
    whole = with_components(count, dimensions=180)
    trimmed = with_components(count, dimensions=180, trim=True)
    assert len(whole.scores) == 180
    np.testing.assert_allclose(trimmed.scores, whole.scores[:kept], atol=1e-9)
    assert len(with_components(count, dimensions=None, trim=True).scores) == 200


def test_few_voxels_keep_more_dimensions():
    series = np.random.default_rng(0).standard_normal((100, 300))
    assert len(reduce_subject([series], np.ones(300, bool), 100, 20).scores) == 100


def test_a_trimmed_subject_can_join_a_study_with_many_networks():
    rich = with_components(30, dimensions=180, trim=True)
    stack = plain_stack([rich, with_components(5, dimensions=180, trim=True)], 30)
    assert np.count_nonzero(stack.eigenvalues, axis=1).tolist() == [90, 60]
    with pytest.raises(InputError, match="60 dimensions"):
        plain_stack([rich, with_components(5, dimensions=60)], 30)


def test_a_stack_of_many_voxels_holds_the_series_in_the_voxels_that_are_kept():
    rng = np.random.default_rng(0)
    series = rng.standard_normal((6, 20_000)) + 1
    keep = rng.random(20_000) < 0.9
    subject = reduce_subject([series.copy()], np.ones(20_000, bool), 6, None)
    divisors = rng.uniform(1, 2, 20_000)
    stack = Stacker(lambda _: subject, [""], keep, 2, Rescaling(np.log(divisors), [np.ones(6)])).in_memory()
    white = from_chunks(stack.data[:, 0], keep.sum())
    np.testing.assert_allclose(np.cov(white, bias=True), np.eye(6), atol=1e-9)
    rebuilt = stack.bases[0] @ (white + stack.means[0][:, None])
    np.testing.assert_allclose(rebuilt, (series / divisors)[:, keep], atol=1e-9)
