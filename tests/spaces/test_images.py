import gzip
import hashlib
import os
import subprocess
import sys
import tracemalloc

import nibabel as nib
import numpy as np
import pytest
from image_files import AFFINE, BRAIN, ORIENTATIONS, SHAPE, columns, noise, save, shifted
from nilearn.image import resample_img
from numpy.testing import assert_allclose, assert_array_equal

from hcica_nipype.errors import InputError
from hcica_nipype.spaces.formats import stream
from hcica_nipype.spaces.volumes.images import read_maps, read_run, write_maps
from hcica_nipype.spaces.volumes.mask import Mask
from hcica_nipype.spaces.volumes.nifti import read_header

MASK = Mask(BRAIN, AFFINE)


def centred(series):
    return series - series.mean(axis=0, dtype=np.float64)


def patch_header(path, **fields):
    content = path.read_bytes()
    header = nib.Nifti1Header(content[:348], check=False)
    for name, value in fields.items():
        header[name] = value
    path.write_bytes(header.binaryblock + content[348:])
    return path


@pytest.mark.parametrize("name", ["é run.nii", "run.nii.gz"])
@pytest.mark.parametrize("kind", [nib.Nifti1Image, nib.Nifti2Image])
@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("dtype", ["u1", "i2", "i4", "f4", "f8"])
def test_every_format_reads_as_in_nibabel(tmp_path, name, kind, order, dtype):
    image = kind(1000 + 20 * noise(), AFFINE, kind.header_class(endianness=order), dtype=dtype)
    image.header.extensions.append(nib.nifti1.Nifti1Extension("comment", b"a note before the data"))
    image.to_filename(path := tmp_path / name)
    run = read_run(path, MASK)
    assert nib.load(path).header.endianness == order
    assert_allclose(centred(run.series), centred(columns(nib.load(path).get_fdata())), atol=1e-4)
    assert run.sha256 == hashlib.sha256(path.read_bytes()).hexdigest()
    assert run.series.dtype == np.float32
    assert run.series.flags.c_contiguous
    assert run.series.flags.writeable


def test_a_slope_alone_is_applied(tmp_path):
    data = (100 * noise()).astype(np.int16)
    path = patch_header(save(tmp_path / "a.nii", data), scl_slope=0.25, scl_inter=0)
    assert_array_equal(read_run(path, MASK).series, columns(data) / 4)


def test_a_huge_mean_costs_no_precision(tmp_path):
    path = save(tmp_path / "a.nii", noise().astype(np.float64) + 1e9)
    assert_allclose(centred(read_run(path, MASK).series), centred(columns(noise())), atol=1e-5)


@pytest.mark.parametrize("orientation", ORIENTATIONS)
def test_orientation_changes_nothing(tmp_path, orientation):
    oblique = nib.affines.from_matvec(nib.eulerangles.euler2mat(0.1, 0.2, -0.1)) @ AFFINE
    run = save(tmp_path / "a.nii", noise(), oblique, orientation=orientation)
    turned = Mask.load(save(tmp_path / "mask.nii", BRAIN, oblique, orientation=ORIENTATIONS[2]))
    for mask in (Mask(BRAIN, oblique), turned):
        assert_array_equal(read_run(run, mask).series, columns(noise()))
        assert_array_equal(read_run(nib.load(run), mask).series, columns(noise()))


def test_nan_and_constant_voxels_stay(tmp_path):
    data = np.where(BRAIN[..., None], noise(), np.nan)
    data[5, 6, 4] = 7
    data[6, 6, 4, 3] = np.nan
    assert_array_equal(read_run(save(tmp_path / "a.nii", data), MASK).series, columns(data))


def test_another_grid_is_interpolated_as_in_nilearn(tmp_path):
    affine = nib.affines.from_matvec(np.diag([-2.0, 2.5, 3]), [21, -27, -19])
    path = save(tmp_path / "a.nii.gz", noise(shape=(22, 23, 16), n_volumes=3), affine)
    expected = columns(resample_img(path, AFFINE, SHAPE, interpolation="linear").get_fdata())
    assert_allclose(read_run(path, MASK).series, expected, atol=1e-5)
    assert_allclose(read_maps(path, MASK), expected, atol=1e-5)


def test_outside_the_field_of_view(tmp_path):
    path = save(tmp_path / "a.nii", noise()[:, :, 3:], shifted([0, 0, 12]))
    inside = MASK.coordinates[:, 2] >= 3
    assert_array_equal(read_run(path, MASK).series, np.where(inside, columns(noise()), np.nan))
    assert_array_equal(read_maps(path, MASK), np.where(inside, columns(noise()), 0))
    with pytest.raises(InputError, match="does not overlap"):
        read_run(save(path, noise(), shifted(500)), MASK)


@pytest.mark.parametrize("empty", [0, 55, np.nan])
def test_interpolation_does_not_fill_an_empty_voxel(tmp_path, empty):
    data = noise() + 100
    data[5, 6, 4] = empty
    series = read_run(save(tmp_path / "a.nii", data, shifted([1, 0, 0])), MASK).series
    assert MASK.coordinates[np.isnan(series).all(axis=0)].tolist() == [[5, 6, 4], [6, 6, 4]]
    assert np.isnan(series).sum() == 2 * len(series)


def test_gzip_of_several_members(tmp_path):
    content = save(tmp_path / "a.nii", noise()).read_bytes()
    path = tmp_path / "a.nii.gz"
    path.write_bytes(gzip.compress(content[:100]) + gzip.compress(content[100:]) + bytes(20))
    run = read_run(path, MASK)
    assert_array_equal(run.series, columns(noise()))
    assert run.sha256 == hashlib.sha256(path.read_bytes()).hexdigest()


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
@pytest.mark.parametrize("length", [30, 200, 5000, -9, -1])
def test_a_cut_file_is_refused(tmp_path, name, length):
    path = save(tmp_path / name, noise())
    path.write_bytes(path.read_bytes()[:length])
    with pytest.raises(InputError, match=f"{name}: is cut short"):
        read_run(path, MASK)


@pytest.mark.parametrize("position", [12, 30_000, -6])
def test_a_changed_byte_is_noticed(tmp_path, position):
    path = save(tmp_path / "a.nii.gz", noise())
    content = bytearray(path.read_bytes())
    content[position] ^= 0x55
    path.write_bytes(content)
    with pytest.raises(InputError, match=r"a\.nii\.gz: is"):
        read_run(path, MASK)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"dim": [4, 30000, 30000, 30000, 9, 1, 1, 1]}, "over the limit"),
        ({"dim": [4, 400, 400, 400, 30000, 1, 1, 1]}, "cut short"),
        ({"dim": [4, 12, -3, 10, 12, 1, 1, 1]}, "shape"),
        ({"dim": [5, 12, 14, 10, 4, 3, 1, 1]}, "3D or 4D"),
        ({"dim": [3, 12, 14, 10, 1, 1, 1, 1]}, "single 3D volume"),
        ({"datatype": 32, "bitpix": 64}, "complex"),
        ({"datatype": 77}, "header is damaged"),
        ({"vox_offset": np.nan}, "header is damaged"),
        ({"srow_x": [0, 0, 0, 0]}, "affine"),
        ({"srow_x": [np.nan, 0, 0, 0]}, "affine"),
        ({"magic": b"ni1"}, "not a NIfTI"),
        ({"intent_code": 3002}, "CIFTI"),
    ],
)
def test_a_bad_header_is_refused(tmp_path, fields, message):
    with pytest.raises(InputError, match=message):
        read_run(patch_header(save(tmp_path / "a.nii", noise()), **fields), MASK)


def test_too_many_volumes_are_refused_from_the_header(tmp_path):
    header = nib.Nifti2Header()
    header.set_data_shape((4, 4, 4, 10**9))
    (path := tmp_path / "a.nii.gz").write_bytes(gzip.compress(header.binaryblock))
    with pytest.raises(InputError, match="1,000,000,000 volumes, over the limit"):
        read_header(path)


@pytest.mark.parametrize(
    ("step", "unit", "seconds"),
    [(0.72, "sec", 0.72), (80, "msec", 0.08), (2e6, "usec", 2), (2500, "sec", 2.5), (0, "sec", None)],
)
def test_repetition_time_is_in_seconds(tmp_path, step, unit, seconds):
    assert read_header(save(tmp_path / "a.nii", noise(), step=step, unit=unit)).repetition_time == seconds


def test_the_whole_image_is_never_held(tmp_path):
    data = np.zeros((40, 40, 40, 100), np.float32)
    path = save(tmp_path / "a.nii.gz", data)
    tracemalloc.start()
    read_run(path, MASK)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < data.nbytes / 5


def test_a_3d_map_in_memory():
    data = noise()[..., 0]
    data[5, 6, 4] = np.nan
    assert_array_equal(read_maps(nib.Nifti1Image(data, AFFINE), MASK), [np.nan_to_num(columns(data))])


@pytest.mark.parametrize("orientation", ORIENTATIONS)
@pytest.mark.parametrize("n", [1, 3])
def test_written_maps_load_in_nibabel(tmp_path, orientation, n):
    mask = Mask.load(save(tmp_path / "mask.nii", BRAIN, orientation=orientation))
    data = noise(n_volumes=n)
    for name in ("a.nii.gz", "b.nii.gz"):
        write_maps(tmp_path / name, mask, columns(data), fill=1)
    assert (tmp_path / "a.nii.gz").read_bytes() == (tmp_path / "b.nii.gz").read_bytes()
    image = nib.load(tmp_path / "a.nii.gz")
    assert image.shape == (*mask.voxels.shape, n)
    assert_array_equal(nib.as_closest_canonical(image).get_fdata(), np.where(BRAIN[..., None], data, 1))
    for affine, code in (image.get_sform(coded=True), image.get_qform(coded=True)):
        assert code > 0
        assert_allclose(affine, mask.affine, atol=1e-5)
    assert image.header.get_xyzt_units()[0] == "mm"


def test_a_long_axis_is_written_as_nifti2(tmp_path):
    mask = Mask(np.ones((40_000, 1, 1), bool), np.eye(4))
    values = np.arange(40_000)[None]
    write_maps(path := tmp_path / "a.nii.gz", mask, values, dtype=np.int32)
    assert isinstance(nib.load(path), nib.Nifti2Image)
    assert nib.load(path).get_data_dtype() == np.int32
    assert_array_equal(read_maps(path, mask), values)


def test_workers_import_no_heavy_library():
    code = (
        "import sys, hcica_nipype.study.checks, hcica_nipype.study.companions;"
        "print(*{'pandas', 'nilearn', 'scipy.ndimage'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""


@pytest.mark.skipif(not hasattr(os, "posix_fadvise"), reason="the system takes no advice on its cache")
@pytest.mark.parametrize("is_large", [False, True])
def test_only_a_large_file_is_dropped_from_the_cache_as_it_is_read(tmp_path, monkeypatch, is_large):
    content = np.random.default_rng(0).bytes(3 * 2**20)
    path = tmp_path / "run.nii"
    path.write_bytes(content)
    advice = []
    monkeypatch.setattr(os, "posix_fadvise", lambda _, *given: advice.append(given))
    monkeypatch.setattr(stream, "_WORTH_CACHING", len(content) - is_large)
    with stream.open_stream(path) as opened:
        assert b"".join(opened.pieces()) == content
        assert opened.sha256() == hashlib.sha256(content).hexdigest()
    assert advice[-1:] == [(0, len(content), os.POSIX_FADV_DONTNEED)] * is_large
