"""What a NIfTI header says, in inputs and in outputs."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from commands import provenance, run
from folders import NETWORKS, NUMBERS, SPACE, save, scan, write_folder, write_json, write_run, write_table

from hcica_nipype.errors import InputError
from hcica_nipype.spaces.volumes.nifti import open_volumes, read_header
from hcica_nipype.stats.correlation import task_regressor


@pytest.mark.parametrize("name", ["a.img", "a.hdr", "a.img.gz"])
def test_either_file_of_a_pair_is_read(tmp_path, name):
    data = scan(1)
    with open_volumes(save(tmp_path / name, data, kind=nib.Nifti1Pair)) as (header, volumes):
        np.testing.assert_array_equal(list(volumes), data.reshape(-1, 50, order="F").T)
    assert header.repetition_time == 2


def test_analyze_is_refused_as_it_has_no_left(tmp_path):
    with pytest.raises(InputError, match="left from right"):
        read_header(save(tmp_path / "a.img", scan(1), kind=nib.AnalyzeImage))


@pytest.mark.parametrize(("unit", "size"), [("meter", 0.004), ("micron", 4000), ("mm", 4), ("meter", 4)])
def test_units_become_millimetres(tmp_path, unit, size):
    image = nib.Nifti1Image(scan(1), nib.affines.from_matvec(size * np.eye(3), [size, 0, 0]))
    image.header.set_xyzt_units(unit, "sec")
    image.to_filename(tmp_path / "a.nii")
    for source in (image, tmp_path / "a.nii"):
        np.testing.assert_allclose(read_header(source).grid.affine[0], [4, 0, 0, 4], rtol=1e-6)


def test_outputs_keep_the_space_and_say_what_they_hold(tmp_path):
    table = write_table(tmp_path, name="s{}.img", kind=nib.Nifti1Pair)
    for path in tmp_path.glob("*.hdr"):
        image = nib.load(path, mmap=False)
        image.set_sform(image.affine, "mni")
        nib.Nifti1Pair(image.get_fdata(), None, image.header).to_filename(path)
    assert run(table, tmp_path / "out", formula="group") == 0
    headers = {path.name: nib.load(path).header for path in tmp_path.glob("out/**/*.nii.gz")}
    assert {int(header["sform_code"]) for header in headers.values()} == {4}
    intents = {
        "t": ("t test", (6.0,)),
        "z": ("z score", ()),
        "q": ("p value", ()),
        "effect": ("estimate", ()),
    }
    for statistic, intent in intents.items():
        assert headers[f"contrast-groupPatient_stat-{statistic}_statmap.nii.gz"].get_intent()[:2] == intent
    assert sum(one["path"].endswith((".img", ".hdr")) for one in provenance(tmp_path / "out")["inputs"]) == 16


def test_task_regressors_begin_at_the_start_time(tmp_path):
    folder = write_folder(tmp_path / "in")
    onsets = np.arange(8.0, 90, 12)
    pd.DataFrame({"onset": onsets, "duration": 2}).to_csv(
        folder / "task-rest_events.tsv", sep="\t", index=False
    )
    course = task_regressor(onsets, np.full(len(onsets), 2.0), 4.5 + 2 * np.arange(50))
    for number in NUMBERS:
        write_run(folder, number, data=scan(number) + 300 * NETWORKS[0, ..., None] * course / course.std())
        write_json(
            folder / f"sub-{number:02}/func/sub-{number:02}_task-rest_{SPACE}_desc-preproc_bold.json",
            StartTime=4.5,
        )
    assert run(folder, tmp_path / "out", "--denoise", "none", formula="group") == 0
    assert pd.read_csv(tmp_path / "out/group/task_correlations.tsv", sep="\t").mean_r.max() > 0.98
