import gzip
import shutil
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from image_files import AFFINE, BRAIN, ORIENTATIONS, SHAPE, noise, save, shifted, subjects_of

from hcica_nipype.design.units import Unit
from hcica_nipype.errors import InputError
from hcica_nipype.preprocess.confounds import Denoising
from hcica_nipype.runs import Run
from hcica_nipype.spaces import limits
from hcica_nipype.study.checks import check_runs


@pytest.fixture
def runs(tmp_path):
    mask = save(tmp_path / "mask.nii.gz", BRAIN)
    return [
        Run(save(tmp_path / f"{i}.nii.gz", BRAIN[..., None] * noise(i, 20 + i)), mask=mask) for i in range(3)
    ]


def check(runs, strategy="none", **options):
    return check_runs(subjects_of(runs), denoising=Denoising.parse(strategy), **options)


def problems(runs, *arguments, **options):
    with pytest.raises(InputError) as error:
        check(runs, *arguments, **options)
    return error.value.problems


def with_motion(run, displacement):
    path = run.bold.with_suffix(".tsv")
    np.savetxt(path, displacement, header="framewise_displacement", comments="")
    return replace(run, confounds=path)


def test_a_sound_study(runs):
    save(runs[1].bold, noise(1, 21), orientation=ORIENTATIONS[2])
    checked = check(runs, n_components=18)
    assert checked.volumes == {run.bold: 20 + i for i, run in enumerate(runs)}
    assert (checked.space_estimate.space.size, checked.space_estimate.grid_size) == (BRAIN.sum(), BRAIN.size)
    assert [subject.runs[0].repetition_time for subject in checked.subjects] == [2, 2, 2]
    assert checked.notices == []
    assert check(run.bold for run in runs).space_estimate.space.size == BRAIN.sum()


def test_all_problems_come_at_once(tmp_path, runs):
    whole = save(tmp_path / "whole.nii", noise(9, 30)).read_bytes()
    contents = {
        "lfs.nii.gz": (b"version https://git-lfs.github.com/spec/v1\noid sha256:00\n", "git lfs pull"),
        "annex.nii.gz": (b"/annex/objects/MD5E-s1--0.nii.gz\n", "datalad get"),
        "empty.nii": (b"", "is empty"),
        "page.nii.gz": (b"<html>Not found</html>", "not a NIfTI"),
        "cut.nii": (whole[:-4], "cut short"),
        "cut.nii.gz": (gzip.compress(whole, 1)[:-4000], "cut short"),
        "cut_first.nii.gz": (gzip.compress(whole[:-4000], 1), "cut short"),
    }
    for name, (content, _) in contents.items():
        (tmp_path / name).write_bytes(content)
    (tmp_path / "link.nii.gz").symlink_to(".git/annex/objects/ab/cd/key.nii.gz")
    (tmp_path / "moved.nii.gz").symlink_to("elsewhere.nii.gz")
    (tmp_path / "folder.nii").mkdir()
    save(tmp_path / "3d.nii", noise()[..., 0])
    save(tmp_path / "short.nii", noise(8, 5))
    save(tmp_path / "far.nii", noise(7), shifted(400))
    expected = {name: words for name, (_, words) in contents.items()} | {
        "link.nii.gz": "never downloaded",
        "moved.nii.gz": "does not exist",
        "folder.nii": "is not a file",
        "absent.nii": "no such file",
        "3d.nii": "single 3D volume",
        "short.nii": "too few volumes",
        "far.nii": "does not overlap",
    }
    found = problems([*runs, *(tmp_path / name for name in expected)], n_components=5)
    assert len(found) == len(expected)
    for name, words in expected.items():
        assert any(text.startswith(f"{tmp_path / name}: ") and words in text for text in found), name


def test_gzip_of_several_members_is_not_called_cut(runs):
    content = gzip.decompress(runs[0].bold.read_bytes())
    runs[0].bold.write_bytes(gzip.compress(content[:999]) + gzip.compress(content[999:]))
    assert check(runs).volumes[runs[0].bold] == 20


@pytest.mark.parametrize(
    "copy",
    [
        lambda source, path: path.symlink_to(source),
        lambda source, path: path.hardlink_to(source),
        shutil.copy,
        lambda source, path: path.write_bytes(gzip.decompress(source.read_bytes())),
    ],
    ids=["link", "hard link", "copy", "inflated"],
)
def test_one_image_under_two_names(tmp_path, runs, copy):
    copy(runs[0].bold, other := tmp_path / "other.nii")
    (problem,) = problems([*runs, other])
    assert f"{other}: is the same image as {runs[0].bold} (sub-1 and sub-4)" in problem


def test_one_image_listed_twice(runs):
    assert "is listed twice (sub-2 and sub-4)" in problems([*runs, runs[1]])[0]


def test_runs_that_only_start_alike(runs):
    for i, run in enumerate(runs):
        save(run.bold, np.concatenate([noise(9, 5), noise(i)], axis=3))
    assert len(check(runs).subjects) == 3


def test_volumes_are_counted_after_cleaning(runs):
    run = with_motion(runs[0], np.arange(20) % 2)
    assert check([run], "scrub", n_components=8).notices == []
    assert "10 of 20 are kept" in problems([run], "scrub", n_components=9)[0]
    pooled = Unit("1", (run, with_motion(runs[1], np.zeros(21))))
    (notice,) = check_runs([pooled], denoising=Denoising.parse("scrub"), n_components=9).notices
    assert notice.startswith(f"{run.bold}: too few volumes")
    assert "0 of 20 are kept" in problems([with_motion(runs[0], np.ones(20))], "scrub")[0]


def test_regressors_use_up_volumes(tmp_path, runs):
    path = tmp_path / "confounds.tsv"
    np.savetxt(path, noise(shape=(20,), n_volumes=6), header="X Y Z RotX RotY RotZ", comments="")
    run = replace(runs[0], confounds=path)
    assert "leaves 13 degrees of freedom" in problems([run], "motion6", n_components=13)[0]
    assert "leaves 0 degrees of freedom" in problems([run], "motion")[0]


def test_problems_of_confounds_and_masks(tmp_path, runs):
    runs[0] = with_motion(runs[0], np.zeros(19))
    runs[2] = replace(with_motion(runs[2], np.zeros(22)), mask=save(tmp_path / "e.nii", np.zeros(SHAPE)))
    found = problems(runs, "scrub")
    for text, words in zip(found, ["19 rows", "no confounds", "mask is empty"], strict=True):
        assert words in text


def test_a_subject_who_shrinks_the_mask(tmp_path, runs):
    runs[1] = replace(runs[1], mask=save(tmp_path / "half.nii", BRAIN & (np.indices(SHAPE)[0] > 5)))
    assert problems(runs)[0].startswith("sub-2 lacks")
    assert check(runs, mask=runs[0].mask).space_estimate.space.size == BRAIN.sum()
    save(runs[2].bold, noise()[:, :, :4])
    assert problems(runs, mask=runs[0].mask)[0].startswith("sub-3 lacks")


def test_the_users_mask_is_checked_even_if_no_run_is_sound(tmp_path):
    assert len(problems([tmp_path / "a.nii"], mask=tmp_path / "mask.nii")) == 2


def test_sizes_against_limits(tmp_path, runs, monkeypatch):
    speck = save(tmp_path / "speck.nii", np.arange(BRAIN.size).reshape(SHAPE) < 4)
    assert "4 voxels, too few for 5 networks" in problems(runs, mask=speck, n_components=5)[0]
    monkeypatch.setattr(limits, "MAX_RUN_VALUES", 21 * BRAIN.sum())
    (problem,) = problems(runs)
    assert problem.startswith(f"{runs[2].bold}: 22 volumes")


def test_notices_of_grid_and_time(runs):
    save(runs[0].bold, noise(), shifted(1))
    runs[1] = replace(runs[1], repetition_time=0.8)
    checked = check(runs)
    assert checked.subjects[1].runs[0].repetition_time == 0.8
    resampled, time = checked.notices
    assert resampled.startswith(f"{runs[0].bold}: will be resampled")
    assert "0.8 s, is used, not the header's 2 s" in time


def test_a_repetition_time_that_may_be_a_default(runs):
    run = with_motion(Run(save(runs[0].bold, noise(), step=1)), np.zeros(12))
    assert "may be a default" in check([run], "scrub").notices[0]
    assert check([run]).notices == []


@pytest.mark.parametrize(("mirror", "words"), [(True, "mirror images"), (False, "neither sform nor qform")])
def test_doubt_about_left_and_right(tmp_path, mirror, words):
    image = nib.Nifti1Image(noise(), AFFINE if mirror else None)
    if mirror:
        image.header.set_qform(np.diag([-1, 1, 1, 1]) @ AFFINE, code=1)
    image.to_filename(path := tmp_path / "a.nii")
    assert words in check([path]).notices[0]
