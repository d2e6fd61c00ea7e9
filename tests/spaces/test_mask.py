import nibabel as nib
import numpy as np
import pytest
from image_files import AFFINE, BRAIN, ORIENTATIONS, SHAPE, columns, noise, save, shifted, subjects_of
from numpy.testing import assert_allclose, assert_array_equal

from hcica_nipype.errors import InputError
from hcica_nipype.runs import Run
from hcica_nipype.spaces import limits
from hcica_nipype.spaces.coverage import common_voxels
from hcica_nipype.spaces.volumes.group_mask import group_mask
from hcica_nipype.spaces.volumes.mask import Mask

INSIDE = BRAIN[..., None]
FINE = nib.affines.from_matvec(AFFINE[:3, :3] / 2, AFFINE[:3, 3] - AFFINE.diagonal()[:3] / 4)


def doubled(volume):
    return volume.repeat(2, 0).repeat(2, 1).repeat(2, 2)


def study(folder, make=noise, n=3):
    return subjects_of(save(folder / f"{seed}.nii", make(seed)) for seed in range(n))


def masked_study(folder, masks):
    return subjects_of(
        Run(save(folder / f"{i}.nii", noise(i)), mask=save(folder / f"mask{i}.nii", mask))
        for i, mask in enumerate(masks)
    )


@pytest.mark.parametrize("orientation", ORIENTATIONS)
def test_columns_do_not_depend_on_orientation(tmp_path, orientation):
    mask = Mask.load(path := save(tmp_path / "mask.nii", BRAIN, orientation=orientation))
    assert_array_equal(mask.affine, nib.load(path).affine)
    assert_array_equal(mask.coordinates, columns(np.moveaxis(np.indices(SHAPE), 0, -1)).T)
    assert_allclose(mask.world, nib.affines.apply_affine(AFFINE, mask.coordinates))
    assert mask.voxel_size == (3, 3.5, 4)
    for data in (noise(), noise()[..., 0]):
        image = mask.to_image(columns(data), fill=9)
        assert image.shape[:3] == mask.voxels.shape
        assert_array_equal(nib.as_closest_canonical(image).get_fdata().T, np.where(BRAIN.T, data.T, 9))
    keep = np.arange(mask.n_voxels) % 3 == 0
    assert_array_equal(mask.subset(keep).world, mask.world[keep])


def test_arrays_of_the_wrong_kind_are_not_broadcast():
    mask = Mask(BRAIN, AFFINE)
    with pytest.raises(ValueError, match="booleans"):
        mask.subset(np.arange(mask.n_voxels))
    with pytest.raises(ValueError, match="Expected maps"):
        mask.to_image(np.ones((mask.n_voxels, 1)))


@pytest.mark.parametrize(
    "values",
    [
        np.where(BRAIN, 0.7, 0.2),
        BRAIN * np.uint8(255),
        BRAIN * np.arange(1, 11, dtype=np.int16),
        np.where(BRAIN, 1, np.nan),
        np.where(BRAIN, 1.02, -0.03),
        INSIDE.astype(np.float32),
    ],
    ids=["probabilities", "255", "labels", "nan", "ringing", "4d"],
)
def test_masks_that_are_not_binary(tmp_path, values):
    assert_array_equal(Mask.load(save(tmp_path / "mask.nii.gz", values)).voxels, BRAIN)
    assert_array_equal(Mask.load(nib.Nifti1Image(values, AFFINE)).voxels, BRAIN)


@pytest.mark.parametrize(("values", "message"), [(np.zeros(SHAPE), "is empty"), (noise(), "12 volumes")])
def test_what_is_no_mask(tmp_path, values, message):
    with pytest.raises(InputError, match=f"mask.nii: .*{message}"):
        Mask.load(save(tmp_path / "mask.nii", values))


def test_saving_is_repeatable(tmp_path):
    Mask(BRAIN, AFFINE).save(first := tmp_path / "a.nii.gz")
    Mask.load(first).save(second := tmp_path / "b.nii.gz")
    assert first.read_bytes() == second.read_bytes()
    assert first.read_bytes()[4:8] == bytes(4)  # gzip's time stamp
    assert_array_equal(nib.load(second).get_fdata(), BRAIN)


def test_the_users_mask_keeps_its_orientation(tmp_path):
    path = save(tmp_path / "mask.nii", BRAIN, orientation=ORIENTATIONS[2])
    mask, notices = group_mask(study(tmp_path), path)
    assert_array_equal(mask.voxels, nib.load(path).get_fdata())
    assert notices == []


def test_the_users_mask_is_resampled(tmp_path):
    path = save(tmp_path / "mask.nii", doubled(BRAIN), FINE, orientation=ORIENTATIONS[1])
    mask, (notice,) = group_mask(study(tmp_path), path)
    assert_array_equal(mask.voxels, BRAIN)
    assert_array_equal(mask.affine, AFFINE)
    assert "resampled" in notice


def test_doubtful_user_masks(tmp_path, monkeypatch):
    subjects = study(tmp_path)
    path = tmp_path / "mask.nii"
    assert "not binary" in group_mask(subjects, save(path, np.where(BRAIN, 0.7, 0.2)))[1][0]
    assert "outside the runs' field" in group_mask(subjects, save(path, BRAIN, shifted([18, 0, 0])))[1][1]
    with pytest.raises(InputError, match="does not overlap"):
        group_mask(subjects, save(path, BRAIN, shifted(300)))
    monkeypatch.setattr(limits, "MAX_MASK_VOXELS", 100)
    with pytest.raises(InputError, match="over the limit"):
        group_mask(subjects, save(path, BRAIN))


def test_the_runs_masks_are_intersected(tmp_path):
    masks = [BRAIN & (noise(seed)[..., 0] < 2) for seed in range(4)]
    mask, notices = group_mask(masked_study(tmp_path, masks))
    assert_array_equal(mask.voxels, np.all(masks, axis=0))
    assert notices == []


@pytest.mark.parametrize("n", [2, 3, 6])
def test_who_shrinks_the_mask_is_named(tmp_path, n):
    height = np.indices(SHAPE)[2]
    _, (notice,) = group_mask(masked_study(tmp_path, [BRAIN & (height > 2)] + [BRAIN] * (n - 1)))
    assert notice.startswith("sub-1 lacks")
    with pytest.raises(InputError, match=r"^sub-1 lacks .* leave it out") as error:
        group_mask(masked_study(tmp_path, [BRAIN & (height > 4)] + [BRAIN] * (n - 1)))
    assert len(error.value.problems) == 1


def test_one_generous_mask_blames_nobody(tmp_path):
    mask, notices = group_mask(masked_study(tmp_path, [np.ones(SHAPE, bool), BRAIN, BRAIN]))
    assert_array_equal(mask.voxels, BRAIN)
    assert notices == []


def test_small_losses_that_add_up():
    covered = {str(i): np.arange(100) % 20 != i for i in range(20)}
    keep, (notice,) = common_voxels(list(covered.items())[:10])
    assert keep.sum() == 50
    assert notice.startswith("Only 50%")
    with pytest.raises(InputError, match="mask is empty"):
        common_voxels(covered.items())


def slow_signal(seed):
    """Blobs that all rise over the first volumes, with little noise and no baseline."""
    return INSIDE * np.sin(np.arange(12) / 4) + 0.02 * noise(seed)


@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (lambda s: np.abs(1000 * INSIDE + 20 * noise(s)), BRAIN),
        (lambda s: 1000 * INSIDE + 20 * noise(s).astype(float), BRAIN),
        (lambda s: (INSIDE * (1000 + 20 * noise(s))).astype(np.int16), BRAIN),
        (lambda s: np.where(INSIDE, 1000 + 20 * noise(s), np.nan), BRAIN),
        (lambda s: INSIDE * noise(s), BRAIN),
        (lambda s: 100 + INSIDE * noise(s), BRAIN),
        (lambda s: INSIDE * (1e9 + noise(s).astype(float)), BRAIN),
        (noise, True),
        (lambda s: 100 + 10 * noise(s), True),
        (slow_signal, True),
    ],
    ids=["magnitude", "noisy", "stripped", "nan", "zscored", "filled", "huge", "box", "baseline", "slow"],
)
@pytest.mark.parametrize("scale", [1, 1e-3])
def test_a_mask_from_the_data(tmp_path, make, expected, scale):
    mask, (notice,) = group_mask(study(tmp_path, lambda seed: make(seed) * (1 if seed else scale)))
    assert_array_equal(mask.voxels, expected)
    assert "no brain mask" in notice


def test_runs_without_data_are_named(tmp_path):
    with pytest.raises(InputError, match=r"1\.nii: .* empty or constant"):
        group_mask(study(tmp_path, lambda seed: noise(seed) * (seed != 1)))


def test_the_grid_does_not_depend_on_the_order_of_subjects(tmp_path):
    subjects = subjects_of(
        [
            save(tmp_path / "a.nii", doubled(INSIDE * noise(0)), FINE),
            save(tmp_path / "b.nii", INSIDE * noise(1), orientation=ORIENTATIONS[0]),
            save(tmp_path / "c.nii", INSIDE * noise(2)),
        ]
    )
    for chosen in (subjects, subjects[:2]):
        forward = group_mask(chosen)[0]
        backward = group_mask(chosen[::-1])[0]
        assert_array_equal(forward.affine, backward.affine)
        assert_array_equal(forward.voxels, backward.voxels)
        assert_allclose(forward.world, Mask(BRAIN, AFFINE).world)


@pytest.mark.parametrize(
    ("runs", "reference"),
    [("rest6/sub-*.nii", "rest6/mask.nii.gz"), ("haxby/run*.nii.gz", "haxby/mask_1slice.nii.gz")],
)
def test_real_data_give_their_brain(shared_data, runs, reference):
    mask, _ = group_mask(subjects_of(sorted(shared_data.glob(runs))))
    brain = nib.load(shared_data / reference).get_fdata() > 0
    assert mask.voxels[brain].mean() > 0.95
    assert brain[mask.voxels].mean() > 0.75
