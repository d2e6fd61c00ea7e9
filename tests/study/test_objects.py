"""The objects of nilearn, nibabel, NumPy and pandas are taken where their users expect it, or refused by name."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import small_brains as brains
from nilearn.maskers import NiftiLabelsMasker, NiftiMasker, SurfaceMasker
from nilearn.surface import InMemoryMesh, SurfaceImage
from scipy import sparse
from sklearn.base import clone
from sklearn.utils import Bunch

from hcica_nipype import HCICA, InputError

pytestmark = pytest.mark.filterwarnings("ignore::hcica_nipype.HCICAWarning")

RUNS = [brains.series(person) for person in range(6)]
IMAGES = list(map(brains.image, RUNS))
INSIDE = np.arange(300).reshape(brains.SHAPE) >= 30
MASK = nib.Nifti1Image(INSIDE.astype(np.uint8), brains.GRID)


def fit(runs=IMAGES, confounds=None, **options):
    return HCICA(3, n_starts=1, **options).fit(runs, confounds=confounds)


def test_maskers_and_arrays_give_their_mask():
    want = fit(mask=MASK).components_
    for mask in (NiftiMasker(MASK), NiftiMasker(MASK).fit(), INSIDE):
        np.testing.assert_array_equal(fit(mask=mask).components_, want)
    smoothing = clone(HCICA(3, mask=NiftiMasker(MASK, smoothing_fwhm=6))).fit(IMAGES)
    assert "Only the mask of the NiftiMasker is used, and not its smoothing_fwhm" in smoothing.warnings_[0]


def test_surface_images_are_runs_and_masks():
    half = InMemoryMesh(np.random.default_rng(0).normal(size=(150, 3)), np.array([[0, 1, 2]]))

    def surface(values):
        left, right = np.split(values.T, 2)
        return SurfaceImage({"left": half, "right": half}, {"right": right, "left": left})

    runs = list(map(surface, RUNS))
    inside = surface(INSIDE.ravel())
    want = fit([values[:, 30:] for values in RUNS]).components_
    for mask in (inside, SurfaceMasker(inside)):
        np.testing.assert_allclose(fit(runs, mask=mask).components_, want, atol=0.02)


def test_images_serve_as_networks_templates_and_regions(tmp_path):
    atlas = brains.write_atlas(tmp_path)
    given = fit(mask=MASK, networks=brains.image(brains.NETWORKS))
    assert np.diag(np.corrcoef(given.components_, brains.NETWORKS[:, 30:]), 3).min() > 0.9
    image = nib.load(atlas)
    image.get_fdata()  # it may now differ from its file, but keeps the names beside that
    assert list(given.findings(template=image).networks.name) == ["front", "middle", "back"]


def test_masked_values_are_missing():
    masked = np.ma.masked_array(RUNS[0], np.broadcast_to(np.arange(300) < 4, RUNS[0].shape))
    assert not fit([masked, *RUNS[1:]]).components_[:, :4].any()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: fit(mask=NiftiLabelsMasker(MASK)), "mask is a NiftiLabelsMasker, which extracts regions"),
        (lambda: fit(RUNS, mask=INSIDE), r"mask is an array of shape \(10, 6, 5\)"),
        (lambda: fit(mask=INSIDE.ravel()), r"mask is an array of shape \(300,\)"),
        (lambda: fit(["absent.nii"] * 3, mask=INSIDE), "absent.nii"),
        (lambda: fit(RUNS).findings(pd.Series(["a", "b"])), "contrasts is"),
        (lambda: fit(mask=Bunch(maps=MASK)), "mask is a Bunch"),
        (lambda: fit(atlas=Bunch(maps=MASK)), "atlas is"),
        (lambda: fit(list(map(sparse.csr_array, RUNS))), "run 1 of sub-1: is a csr_array"),
        (lambda: fit([None, *RUNS]), "run 1 of sub-1: is a NoneType"),
        (lambda: fit([values.astype(complex) for values in RUNS]), "no array of numbers"),
        (lambda: fit([pd.Series(values[:, 0]) for values in RUNS]), r"has shape \(60,\)"),
        (lambda: fit([image.get_fdata() for image in IMAGES]), r"has shape \(10, 6, 5, 60\)"),
        (lambda: fit(RUNS, [MASK] * 6), "confounds of run 1 of sub-1 are a Nifti1Image"),
        (lambda: fit(RUNS, 3), "confounds is a"),
        (lambda: fit(Bunch(func=IMAGES, confounds=[], description="")), "subjects is a Bunch"),
        (lambda: fit(RUNS).save(None), "path is a NoneType"),
        (lambda: HCICA.load(3), "path is a "),
    ],
)
def test_other_objects_are_refused_by_name(call, words):
    with pytest.raises(InputError, match=words):
        call()
