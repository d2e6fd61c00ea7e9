import os
import shutil
import subprocess
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from browsing import QUIET
from commands import HCICA, ROOT, SECRET
from hypothesis import settings

import hcica_nipype  # noqa: F401  (turns Nipype's version check off before any test imports it)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared_data():
    folder = Path(os.environ.get("HCICA_DATA") or ROOT.parent / "shared" / "data").resolve()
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


@pytest.fixture(scope="session")
def full(small_study, tmp_path_factory):
    """Everything switched on, under MultiProc, from a folder with events and a mask that leaves a slice out."""
    folder = tmp_path_factory.mktemp("full") / "é and a space"
    source = shutil.copytree(small_study[0], folder / "study")
    (source / "task-rest_events.tsv").write_text("onset\tduration\ttrial_type\n20\t20\tgo\n80\t20\tgo\n")
    voxels = np.ones((16, 16, 3), np.uint8)
    voxels[0] = 0
    nib.Nifti1Image(voxels, small_study[1].mask_img.affine).to_filename(folder / "mask.nii")
    options = [
        "--mask",
        "mask.nii",
        "--contrast",
        "ten=10*score",
        "--subgroup",
        "ill=group=patient",
        "--write-prov",
    ]
    options += ["--permutations", "39", "--template", "study/truth/population.nii.gz", "--write-graph"]
    command = [HCICA, "study", "out", "group", "--formula", "group + score", "--fwhm", "0", *options]
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("HCICA_TEST_SECRET", SECRET)
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    return folder / "out", done.stdout


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if not program:
        pytest.skip("there is no chromium on the PATH")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=QUIET.split())


@pytest.fixture
def visit(browser):
    """Opens a report. Whatever the test then does, the page must log no error and ask for nothing."""
    page = browser.new_page()
    faults = []
    page.on("console", lambda message: message.type == "error" and faults.append(message.text))
    page.on("pageerror", faults.append)
    page.on("request", lambda request: request.is_navigation_request() or faults.append(request.url[:80]))

    def go(path):
        page.goto(Path(path).as_uri())
        page.wait_for_selector("body:not(:has(#viewer)), #viewer[aria-busy=false]")
        return page

    yield go
    page.close()
    assert faults == []
