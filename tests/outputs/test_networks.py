"""Names and flags, networks that are given, and new subjects."""

import json

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn import image, masking

from hcica_nipype import HCICA, HCICAWarning, InputError
from hcica_nipype.cli.main import main
from hcica_nipype.files import nilearn_file
from hcica_nipype.results import naming
from hcica_nipype.results.words import without_folders
from hcica_nipype.simulate import BrainScenario, BrainStudy
from hcica_nipype.spaces.kinds import load_space, names_notices, template_names

pytestmark = pytest.mark.slow

NAMES = ["default mode", "visual", "sensorimotor", "frontoparietal", "salience", "auditory"]


@pytest.fixture(scope="module")
def brain():
    study = BrainStudy(BrainScenario(n_subjects=16, n_volumes=60, voxel_size=7.0, n_artefacts=1, noise=0.3))
    return study, [study.series(i) for i in range(16)]


@pytest.fixture(scope="module")
def first_half(brain, tmp_path_factory):
    study, series = brain
    fitted = HCICA(6, mask=study.mask_img, n_starts=2).fit(series[:8])
    path = tmp_path_factory.mktemp("earlier") / "fit.npz"
    fitted.save(path)
    return fitted, path


def paired_r(first, second):
    return np.diag(np.corrcoef(first, second), len(first))


def test_known_networks_are_named_and_artefacts_flagged(brain):
    study = brain[0]
    space = load_space(study.mask_img)
    white = space.read_maps(nilearn_file("mni_icbm152_wm_*.nii.gz"))[0] ** 4
    edge = space.tissues(None).depth < 4
    noise = np.random.default_rng(0).standard_normal(space.size) * space.tissues(None).grey
    maps = np.vstack([study.population[:, np.argsort(space.public_order)], noise, white, edge])
    networks = naming.describe_networks(maps, space, "MNI152NLin6Asym")
    assert [one.name for one in networks] == [*NAMES, None, None, None]
    assert [one.artefact for one in networks[6:]] == [
        None,
        "in white matter or ventricles",
        "at the brain's edge",
    ]
    assert naming.tested_networks(networks, ()) == list(range(7))
    assert naming.tested_networks(networks, ["all"]) == list(range(9))
    assert naming.tested_networks(networks, ["Default-Mode", "8", 2]) == [0, 1, 7]
    with pytest.raises(InputError, match="visual"):
        naming.tested_networks(networks, ["visuel"])
    assert naming.describe_networks(maps, space, "MNIInfant") == [naming.Network()] * 9


@pytest.mark.parametrize(
    ("suffix", "text"),
    [
        ("tsv", "index\tcolor\tname\n1\t#f00\tleft, upper\n2\t#0f0\tright\n"),
        ("csv", '0,"left, upper"\n1,right\n'),
        ("csv", "id;region\n1;left, upper\n2;right\n"),
        ("tsv", "name\tcolor\nleft, upper\tred\nright\tblue\n"),
        ("txt", "left, upper\nright\n"),
        ("txt", "# An atlas\n\n1 left, upper 255 0 0 0\n2 right 0 255 0 0\n"),
        ("txt", "Background\nleft, upper\nright\n"),
        ("tsv", "name\tindex\nright\t2\nleft, upper\t1\n"),
        ("csv", ',name\n0,"left, upper"\n1,right\n'),
    ],
)
def test_a_templates_names_come_from_the_table_beside_it(tmp_path, suffix, text):
    nib.save(nib.Nifti1Image(np.ones((2, 2, 2, 2), np.float32), np.eye(4)), tmp_path / "maps.nii.gz")
    (tmp_path / f"maps.{suffix}").write_text(text)
    assert template_names(tmp_path / "maps.nii.gz") == {1: "left, upper", 2: "right"}
    assert names_notices(tmp_path / "maps.nii.gz") == []


@pytest.mark.parametrize("content", [b"a\n", b"a\nb\nc\nd\n", b"1 a\n3 c\n", b"1 K\xf6ln\n2 b\n", b"\n"])
def test_a_table_that_does_not_fit_gives_a_notice_and_no_names(tmp_path, content):
    nib.save(nib.Nifti1Image(np.ones((2, 2, 2, 2), np.float32), np.eye(4)), tmp_path / "maps.nii.gz")
    (tmp_path / "maps.txt").write_bytes(content)
    assert template_names(tmp_path / "maps.nii.gz") == {}
    assert "does not name each" in names_notices(tmp_path / "maps.nii.gz")[0]


@pytest.mark.parametrize("model", ["sparse", "published", "dual-regression"])
def test_a_second_sample_has_an_earlier_fits_networks_under_the_same_numbers(brain, first_half, model):
    study, series = brain
    earlier, path = first_half
    second = HCICA(mask=study.mask_img, networks=path, model=model).fit(series[8:])
    r = np.corrcoef(earlier.components_, second.components_)[:6, 6:]
    assert r.argmax(axis=1).tolist() == list(range(6))
    assert np.diag(r).min() > 0.6
    assert second.findings().networks.name.tolist() == earlier.findings().networks.name.tolist()


@pytest.mark.parametrize("kind", ["maps", "one map", "atlas"])
def test_given_networks_on_another_grid_keep_their_order_signs_and_names(brain, tmp_path, kind):
    study, series = brain
    chosen = study.population[[4] if kind == "one map" else [4, 0, 2]]
    values = {
        "maps": chosen,
        "one map": -chosen[0],
        "atlas": (chosen.max(axis=0) > 0.3) * (2.0 + 2 * chosen.argmax(axis=0)),
    }
    given = masking.unmask(values[kind], study.mask_img)
    nib.save(image.resample_img(given, np.diag([-4, 4, 4]), interpolation="nearest"), tmp_path / "given.nii")
    step = 2 if kind == "atlas" else 1
    (tmp_path / "given.tsv").write_text(f"index\tname\n{step}\tA\n{2 * step}\tB\n{3 * step}\tC\n")
    fitted = HCICA(mask=study.mask_img, networks=tmp_path / "given.nii").fit(series)
    assert paired_r(-chosen if kind == "one map" else chosen, fitted.components_).min() > 0.85
    assert fitted.findings().networks.name.tolist() == list("ABC")[: len(chosen)]


def test_given_maps_that_mix_two_networks_are_not_separated(brain, tmp_path):
    study, series = brain
    given = np.array([[1, 0.6], [-0.6, 1]]) @ study.population[:2]
    nib.save(masking.unmask(given, study.mask_img), tmp_path / "given.nii")
    fitted = HCICA(mask=study.mask_img, networks=tmp_path / "given.nii").fit(series[:8])
    assert paired_r(given, fitted.components_).min() > 0.88
    assert np.corrcoef(study.population[1], fitted.components_[0])[0, 1] > 0.3


def test_a_weak_given_network_is_found_among_many_stronger_ones(tmp_path):
    rng = np.random.default_rng(0)
    networks = (np.arange(2000) // 100 == np.arange(14)[:, None]) * np.r_[1.5, np.full(13, 4.0)][:, None]
    courses = rng.standard_normal((6, 80, 14))
    series = list(courses @ networks + rng.standard_normal((6, 80, 2000)))
    mask = nib.Nifti1Image(np.ones((20, 10, 10), np.uint8), np.eye(4))
    nib.save(masking.unmask(networks[0], mask), tmp_path / "given.nii")
    fitted = HCICA(mask=mask, networks=tmp_path / "given.nii").fit(series)
    assert np.corrcoef(networks[0], fitted.subject_maps(0)[0])[0, 1] > 0.9


def test_unusable_networks_are_explained(brain, tmp_path):
    study, series = brain
    for maps, count, words in (
        (study.population[:2], 3, "has 2 networks, but n_components is 3"),
        (study.population[:2] * [[1], [0]], "auto", "network 2 is empty"),
        (study.population[[0, 1, 0]], "auto", "a mix of the others"),
    ):
        nib.save(masking.unmask(maps, study.mask_img), tmp_path / "given.nii")
        with pytest.raises(InputError, match=words):
            HCICA(count, mask=study.mask_img, networks=tmp_path / "given.nii").fit(series[:3])


def test_new_subjects_get_maps_time_courses_and_strengths(brain, first_half):
    study, series = brain
    fitted = HCICA.load(first_half[1])
    new = fitted.transform([series[0], series[12], 50 * series[12]])
    assert paired_r(new.maps[0], fitted.subject_maps(0)).min() > 0.99
    np.testing.assert_allclose(new.strength[0], fitted.findings().strength.iloc[0], atol=0.05)
    order = np.corrcoef(study.population, fitted.components_)[:6, 6:].argmax(axis=1)
    assert paired_r(study.time_courses(12).T, new.time_courses[1].T[order]).min() > 0.9
    assert paired_r(study.subject_maps(12), new.maps[1, order]).min() > 0.6
    np.testing.assert_allclose(new.maps[2], new.maps[1], atol=0.01)
    np.testing.assert_array_equal(fitted.components_, first_half[0].components_)
    with pytest.warns(HCICAWarning, match="sub-1 has no signal in 0.0"):
        fitted.transform([series[0] * (np.arange(series[0].shape[1]) > 0)])


def test_the_command_takes_networks_and_changes_the_family_without_a_refit(small_study, tmp_path, capsys):
    source, study = small_study[:2]
    nib.save(masking.unmask(study.population[::-1], study.mask_img), tmp_path / "given.nii.gz")
    (tmp_path / "given.txt").write_text("c\nb\n<a>\n")
    words = [source, tmp_path / "out", "group", "--formula", "group", "--adjust-for", "score", "--fwhm", "0"]
    words = [*map(str, words), "--networks", str(tmp_path / "given.nii.gz"), "--plugin", "Linear"]
    assert main([*words, "--no-report"]) == 0
    assert not list((tmp_path / "out/group").glob("contrast-score*"))
    capsys.readouterr()
    assert main([*words, "--test-networks", "b", "3"]) == 0
    printed = capsys.readouterr().out
    assert "Fitting the model: cached" in printed
    networks = pd.read_csv(tmp_path / "out/group/networks.tsv", sep="\t")
    assert networks.name.tolist() == ["c", "b", "<a>"]
    assert networks.tested.tolist() == [False, True, True]
    record = json.loads((tmp_path / "out/logs/provenance.json").read_text())
    page = (tmp_path / "out/report.html").read_text()
    assert all(sentence in printed for sentence in [*record["findings"], *record["warnings"]])
    assert "&lt;a&gt;" in page
    assert str(tmp_path) not in page
    assert "3 given networks, from given.nii.gz" in page
    assert (tmp_path / "out/figures/connectivity.svg").read_text().lstrip().startswith("<?xml")


def test_notices_lose_their_folders():
    text = "/data/my study/raw/participants.tsv: n/a in a/b. Also /tmp/x/mask.nii."
    assert (
        without_folders(text, ["/data/my study/raw/sub-1/bold.nii"])
        == "participants.tsv: n/a in a/b. Also mask.nii."
    )
