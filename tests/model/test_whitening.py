"""A subject's principal components, against NumPy's."""

import numpy as np

from hcica_nipype.model.whitening import reduce_subject


def test_voxels_that_are_not_usable_do_not_count():
    series = np.random.default_rng(0).standard_normal((12, 200)) + np.arange(12)[:, None]
    usable = np.arange(200) % 4 > 0
    want = np.linalg.eigvalsh(np.cov(series[:, usable], bias=True))[::-1]
    reduced = reduce_subject([series], usable, 12, None)
    np.testing.assert_allclose(reduced.eigenvalues, want)
    np.testing.assert_allclose(np.cov(reduced.scores[:, usable], bias=True), np.eye(12), atol=1e-9)
