import numpy as np
import pytest

from hcica_nipype.stats.normative import Norm


@pytest.mark.parametrize("block", [None, 3])
def test_z_is_that_of_a_regression_without_the_block(block):
    rng = np.random.default_rng(0)
    covariates = rng.normal(size=(20, 2))
    values = 1e6 + rng.normal(size=(20, 3, 5)) + covariates[:, :1, None]
    blocks = np.arange(20) // 2
    kept = blocks != block
    design = np.column_stack([np.ones(20), covariates])[kept]
    coefficients, squares = np.linalg.lstsq(design, values[kept].reshape(-1, 15))[:2]
    row = np.array([1, 0.5, -3])
    variance = (
        (squares + 10 * 2.0) / (kept.sum() - 3 + 10) * (1 + row @ np.linalg.inv(design.T @ design) @ row)
    )
    want = (values[6].ravel() - row @ coefficients) / np.sqrt(variance)

    z = Norm(values.__getitem__, covariates, blocks).z(values[6], row[1:], block, 2.0)
    np.testing.assert_allclose(z.ravel(), want, rtol=1e-6)
