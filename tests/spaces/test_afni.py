"""AFNI's datasets, and runs that were never registered."""

import gzip
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from folders import NUMBERS, SHAPE, people, scan, write_tsv
from numpy.testing import assert_allclose
from small_studies import load_study, noticed, problems

from hcica_nipype.files import partners_of
from hcica_nipype.spaces.volumes.images import read_run
from hcica_nipype.spaces.volumes.mask import Mask
from hcica_nipype.spaces.volumes.nifti import open_volumes, read_header

TO_DICOM = [4.0, 0, 0, -20, 0, 4, 0, -24, 0, 0, 4, -10]


def write_afni(stem, data, *, dtype="<f4", view=2, step=(2.0, 77002), ending=".BRIK"):
    count = data.shape[3]
    factors = np.abs(data).max(axis=(0, 1, 2)) / 32767 if "i2" in dtype else np.zeros(count)
    stored = (np.rint(data / factors) if factors.any() else data).astype(dtype).tobytes("F")
    attributes = {
        "DATASET_RANK": [3, count],
        "DATASET_DIMENSIONS": list(data.shape[:3]),
        "SCENE_DATA": [view, 2, 0],
        "DELTA": [4.0] * 3,
        "IJK_TO_DICOM_REAL": TO_DICOM,
        "BRICK_TYPES": [1 if factors.any() else 3] * count,
        "BRICK_FLOAT_FACS": factors.tolist(),
        "TAXIS_NUMS": [count, 0, step[1]],
        "TAXIS_FLOATS": [0.0, step[0], 0],
        "BYTEORDER_STRING": ["'MSB_FIRST~" if dtype[0] == ">" else "'LSB_FIRST~"],
        "TEMPLATE_SPACE": ["'MNI_2009c_asym~" if view else "'ORIG~"],
    }
    kinds = {int: "integer", float: "float", str: "string"}
    Path(f"{stem}.HEAD").write_text(
        "".join(
            f"\ntype = {kinds[type(values[0])]}-attribute\nname = {name}\ncount = {len(values)}\n"
            f"{' '.join(map(str, values))}\n"
            for name, values in attributes.items()
        )
    )
    Path(f"{stem}{ending}").write_bytes(gzip.compress(stored, 1) if ending.endswith("gz") else stored)
    return Path(f"{stem}.HEAD")


@pytest.mark.parametrize("name", ["example4d+orig.HEAD", "example4d+orig.BRIK.gz", "scaled+tlrc.BRIK"])
def test_files_that_afni_wrote_are_read_as_nibabel_reads_them(name):
    path = Path(nib.__file__).parent / "tests/data" / name
    if not path.exists():
        pytest.skip("this nibabel has no test data")
    image = nib.load(path)
    with open_volumes(path) as (header, volumes):
        assert_allclose(np.concatenate(list(volumes)), image.get_fdata().ravel("F"), rtol=1e-6)
    assert_allclose(header.grid.affine, image.affine)
    assert (header.repetition_time, header.is_native) == ((3, True) if "orig" in name else (None, False))


@pytest.mark.parametrize(("dtype", "ending"), [("<f4", ".BRIK"), (">i2", ".BRIK"), ("<i2", ".BRIK.gz")])
def test_a_run_has_each_volumes_scale_and_its_time_in_seconds(tmp_path, dtype, ending):
    data = scan(1, n_volumes=5) * np.arange(1, 6)
    head = write_afni(tmp_path / "errts.s1+tlrc", data, dtype=dtype, ending=ending, step=(80.0, 77001))
    mask = Mask.load(write_afni(tmp_path / "mask+tlrc", np.ones((*SHAPE, 1))))
    assert_allclose(mask.to_image(read_run(head, mask).series).get_fdata(), data, rtol=1e-4)
    assert (read_header(head).repetition_time, mask.code) == (0.08, 4)
    assert partners_of(head) == [tmp_path / f"errts.s1+tlrc{ending}"]


@pytest.mark.parametrize(("view", "ending"), [(2, ".HEAD"), (2, ""), (0, ".BRIK")])
def test_a_table_may_list_datasets_and_the_orig_view_gets_a_notice(tmp_path, view, ending):
    for number in NUMBERS:
        write_afni(tmp_path / f"s{number}+view", scan(number, n_volumes=12), view=view)
    table = write_tsv(tmp_path / "study.tsv", people(bold=[f"s{number}+view{ending}" for number in NUMBERS]))
    assert noticed(load_study(table, "group"), "native scanner space") == (view == 0)
    (tmp_path / "s1+view.HEAD").write_text("notes")
    (tmp_path / "s2+view.BRIK").write_bytes(bytes(100))
    first, second = problems(table, "group")
    assert "AFNI header" in first
    assert "s2+view.BRIK: is cut short" in second


@pytest.mark.parametrize(
    ("code", "shifts", "is_noticed"),
    [
        ("scanner", range(8), True),
        ("aligned", range(8), True),
        ("scanner", [0] * 7 + [3], True),
        ("scanner", [0] * 8, False),  # as ANTs leaves registered images
        ("scanner", [0, 3] * 4, False),
        ("aligned", [0] * 7 + [3], False),
        ("mni", range(8), False),
    ],
)
def test_grids_of_single_people_suggest_native_space(tmp_path, code, shifts, is_noticed):
    for number, shift in zip(NUMBERS, shifts, strict=True):
        image = nib.Nifti1Image(scan(number, n_volumes=12), None)
        image.set_sform(nib.affines.from_matvec(4 * np.eye(3), [shift / 5, 0, 0]), code)
        image.to_filename(tmp_path / f"s{number}.nii")
    table = write_tsv(tmp_path / "study.tsv", people(bold=[f"s{number}.nii" for number in NUMBERS]))
    assert noticed(load_study(table, "group"), "native scanner space") == is_noticed
