import os
from pathlib import Path

import pytest
from hypothesis import settings

import hcica_nipype  # noqa: F401  (turns Nipype's version check off before any test imports it)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared_data():
    folder = Path(
        os.environ.get("HCICA_DATA") or Path(__file__).resolve().parents[2] / "shared" / "data"
    ).resolve()
    if not folder.is_dir():
        pytest.skip(f"the public data are not in {folder}: set HCICA_DATA to their folder")
    return folder


@pytest.fixture(scope="session")
def small_study(tmp_path_factory):
    """An fMRIPrep-style folder of eight subjects, which tests must not change, and its truth."""
    from hcica_nipype.simulate import Scenario, SimulatedStudy

    study = SimulatedStudy(
        Scenario(n_subjects=8, shape=(16, 16, 3), n_volumes=70, effect_values=(3.0,)), seed=1
    )
    return study.write(tmp_path_factory.mktemp("small") / "study"), study
