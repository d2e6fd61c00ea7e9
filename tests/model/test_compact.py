"""Reduced subjects are stored as integers, and sessions are pooled after their reduction."""

import numpy as np
from people import scan

from hcica_nipype.model.compact import CompactScores
from hcica_nipype.model.pooling import pooled_pca
from hcica_nipype.model.whitening import reduce_subject

EVERYWHERE = np.ones(400, bool)


def reduced(*runs, log_scale=None):
    runs = [(run - run.mean(axis=0)) / np.exp(0 if log_scale is None else log_scale) for run in runs]
    return reduce_subject(
        [run.astype(np.float32) for run in runs],
        EVERYWHERE,
        sum(len(run) - 1 for run in runs),
        None,
        log_scale,
    )


def test_rounding_is_far_below_the_noise_in_every_component():
    pca = reduced(scan(0, noise=0.02))
    compact = CompactScores.of(pca.scores, pca.eigenvalues)
    assert (len(compact.strong), compact.weak.dtype) == (4, np.int8)
    errors = pca.eigenvalues * np.square(compact.take(np.arange(400)) - pca.scores).mean(axis=1)
    assert errors.max() < 0.003 * np.median(pca.eigenvalues)
    for count in (2, 4, 9):
        np.testing.assert_array_equal(compact[:count].take([7, 3]), compact.take([7, 3])[:count])


def test_pooled_sessions_are_those_that_were_reduced_together():
    first = scan(0, 50)
    second = scan(0, 50, visit=1)
    scale = np.linspace(0, 1, 400, dtype=np.float32)
    pooled = pooled_pca([reduced(first, log_scale=scale), reduced(second, log_scale=-scale)])
    together = reduced(first, second)
    np.testing.assert_allclose(pooled.eigenvalues, together.eigenvalues, rtol=1e-3)
    np.testing.assert_allclose(pooled.basis @ pooled.scores, together.basis @ together.scores, atol=1e-3)
    np.testing.assert_allclose(np.cov(pooled.scores, bias=True), np.eye(98), atol=1e-3)
