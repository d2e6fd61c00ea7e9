"""Compiled kernels, and those read back from the cache."""

import os
import subprocess
import sys

import pytest

pytestmark = pytest.mark.slow

FITS = """
import hashlib
from hcica_nipype import HCICA
from hcica_nipype.simulate import Scenario, SimulatedStudy

study = SimulatedStudy(Scenario(n_subjects=8, n_networks=3, shape=(16, 16, 4), n_volumes=40), seed=1)
series = [study.series(subject) for subject in range(8)]
for model in ("sparse", "published"):
    fitted = HCICA(3, formula="score", model=model).fit(series, study.covariates)
    print(hashlib.sha256(fitted.test("score")["z"].tobytes()).hexdigest())
"""


def test_the_run_that_compiles_gives_the_same_bits_as_later_ones(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    cold = subprocess.check_output([sys.executable, "-c", FITS], env=environment)
    assert list(tmp_path.rglob("*.nbc"))
    assert subprocess.check_output([sys.executable, "-c", FITS], env=environment) == cold
