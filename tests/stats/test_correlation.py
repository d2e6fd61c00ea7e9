"""The task's regressor, against a convolution on a fine grid."""

import numpy as np
from scipy import stats

from hcica_nipype.stats.correlation import task_regressor


def test_a_block_is_convolved_with_the_canonical_response():
    step = 0.01
    seconds = np.arange(0, 80, step)
    response = (stats.gamma.pdf(seconds, 6) - stats.gamma.pdf(seconds, 16) / 6) * (seconds < 32)
    block = (seconds >= 10) & (seconds < 25)
    want = step * np.convolve(block, response)[: len(seconds)]
    ours = task_regressor(np.array([10.0]), np.array([15.0]), seconds[::200])
    np.testing.assert_allclose(ours, want[::200], atol=0.005)
