"""XCP-D's folders, and the surfaces in fMRIPrep's."""

import numpy as np
import pandas as pd
import pytest
from commands import provenance, run
from folders import NUMBERS, SPACE, people, run_names, save, scan, write_folder, write_json, write_tsv
from small_studies import find_runs, load_study, problems
from xcpd import write_xcpd

from hcica_nipype.errors import InputError

CIFTI = "space-fsLR_den-91k_desc-denoised_bold.dtseries.nii"
NIFTI = "desc-denoised_bold.nii.gz"
PARCELS = "atlas-4S156Parcels_stat-mean_timeseries.tsv"
IMAGERY = ["task-imagery_run-01", "task-imagery_run-02"]
GAMBLES = ["task-mixedgamblestask_run-1", "task-mixedgamblestask_run-2"]
LISTINGS = [
    ("ds001419_cifti", {}, IMAGERY, CIFTI),
    ("ds001419_cifti", {"atlas": "4S156Parcels"}, IMAGERY, PARCELS),
    ("ds001419_cifti_with_skip", {}, IMAGERY, CIFTI),
    ("ds001419_nifti", {"task": "imagery"}, IMAGERY, NIFTI),
    ("ds001419_nifti", {"task": "rest"}, ["task-rest"], NIFTI),
    (
        "ds001419_nifti",
        {"task": "rest", "filter": ["desc=denoisedSmoothed"]},
        ["task-rest"],
        "Smoothed_bold.nii.gz",
    ),
    ("fmriprep_without_freesurfer", {}, GAMBLES, NIFTI),
    ("fmriprep_without_freesurfer", {"atlas": "4S156Parcels"}, GAMBLES, PARCELS),
    ("nibabies", {}, ["ses-1mo_task-rest_acq-PA_run-001"], NIFTI),
    ("nibabies", {"atlas": "4S156Parcels"}, ["ses-1mo_task-rest_acq-PA_run-001"], PARCELS),
    ("ukbiobank", {}, ["ses-01_task-rest"], NIFTI),
]


def tree(folder, listing):
    for name in listing.read_text().splitlines():
        if "." in name.rpartition("/")[2]:
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_text("{}")
    return folder


@pytest.mark.parametrize(("name", "options", "scans", "ending"), LISTINGS)
def test_each_scan_of_a_real_listing_is_taken_once(shared_data, tmp_path, name, options, scans, ending):
    found = find_runs(tree(tmp_path, shared_data / f"xcpd/test_{name}_outputs.txt"), **options)
    (subject,) = found.subjects
    assert found.is_denoised
    assert (found.anatomy.atlas is not None) == ("atlas" in options)
    for one, words in zip(subject.runs, scans, strict=True):
        stem = f"sub-{subject.label}_{words}"
        assert one.bold.name.startswith(f"{stem}_space-")
        assert one.bold.name.endswith(ending)
        assert one.confounds.name == f"{stem}_motion.tsv"
        assert (one.outliers and one.outliers.name) == (
            None if name == "nibabies" else f"{stem}_outliers.tsv"
        )


@pytest.mark.parametrize(
    ("name", "options", "remedy"),
    [
        ("ds001419_nifti", {}, "--task from: imagery, rest"),
        ("ds001419_nifti", {"atlas": "Gordon", "task": "rest"}, "has no parcel series"),
        ("fmriprep_without_freesurfer", {"atlas": "Yeo"}, "--atlas from: .*Schaefer100"),
    ],
)
def test_a_real_listing_is_refused_with_its_choices(shared_data, tmp_path, name, options, remedy):
    with pytest.raises(InputError, match=remedy):
        find_runs(tree(tmp_path, shared_data / f"xcpd/test_{name}_outputs.txt"), **options)


@pytest.mark.parametrize(
    "name",
    [
        "hemi-{}_space-fsaverage5_bold.func.gii",
        "space-fsaverage5_hemi-{}.func.gii",
        "bold_space-fsaverage5.{}.func.gii",
    ],
)
def test_volumes_stay_the_default_beside_surfaces_of_any_generation(tmp_path, name):
    write_folder(tmp_path)
    endings = [name.format("L"), name.format("R"), "space-fsLR_den-91k_bold.dtseries.nii"]
    for number in NUMBERS:
        for ending in endings:
            (tmp_path / f"sub-{number:02}/func/sub-{number:02}_task-rest_{ending}").touch()
    for space, ending in (
        (None, f"{SPACE}_desc-preproc_bold.nii"),
        ("fsaverage5", endings[0]),
        ("fsLR", endings[2]),
    ):
        (first,) = find_runs(tmp_path, space=space).subjects[0].runs
        assert first.bold.name == f"sub-01_task-rest_{ending}"
        assert first.confounds.name == "sub-01_task-rest_desc-confounds_timeseries.tsv"


@pytest.fixture
def xcpd(tmp_path):
    """Volumes 10 to 13 were outliers. They were interpolated for odd subjects, and censored for even ones."""
    folder = tmp_path / "xcp_d"
    flagged = np.isin(np.arange(50), [10, 11, 12, 13])
    for number in NUMBERS:
        stem = f"sub-{number:02}/func/sub-{number:02}_task-rest"
        data = scan(number)[..., slice(None) if number % 2 else ~flagged] - 1000
        for desc in ("denoised", "denoisedSmoothed"):
            save(folder / f"{stem}_{SPACE}_desc-{desc}_bold.nii.gz", data)
        write_tsv(
            folder / f"{stem}_outliers.tsv", pd.DataFrame({"framewise_displacement": flagged.astype(int)})
        )
        write_tsv(folder / f"{stem}_motion.tsv", pd.DataFrame({"framewise_displacement": 0.1 + flagged}))
    write_tsv(folder / "participants.tsv", people())
    steps = [{"Name": "XCP-D", "Version": "0.10.7"}, {"Name": "NiBabies", "Version": "24.1"}]
    write_json(folder / "dataset_description.json", GeneratedBy=steps)
    return folder


@pytest.mark.slow
def test_interpolated_volumes_are_dropped_and_nothing_is_cleaned_again(xcpd, tmp_path):
    assert run(xcpd, tmp_path / "out", formula="group") == 0
    record = provenance(tmp_path / "out")
    assert record["settings"]["denoise"] == "none"
    assert [record["subjects"][name][0]["dropped"] for name in ("sub-01", "sub-02")] == [[10, 11, 12, 13], []]
    assert record["subjects"]["sub-02"][0]["mean_displacement"] == pytest.approx(0.1)
    methods = (tmp_path / "out/logs/methods.md").read_text()
    assert "NiBabies 24.1 and XCP-D 0.10.7 (Mehta" in methods
    assert "16 volumes that XCP-D had interpolated" in methods
    assert "fMRIPrep" not in methods
    study = load_study(xcpd, "group")
    assert study.is_denoised
    assert all("denoised_bold" in name for name in run_names(study))


def save_series(stem, data):
    save(stem.with_name(f"{stem.name}_{NIFTI}"), data)


def save_parcels(stem, data):
    stem.parent.mkdir(parents=True, exist_ok=True)
    table = pd.DataFrame(data[::2, ::2, ::2].reshape(-1, data.shape[3]).T).add_prefix("parcel_")
    write_tsv(stem.with_name(f"{stem.name}_{PARCELS}"), table)


@pytest.mark.parametrize("write", [save_series, save_parcels])
@pytest.mark.parametrize(
    ("files", "n_runs"),
    [
        ({"_dir-AP": [0, 1], "_dir-AP_run-1": [0], "_dir-AP_run-2": [1]}, 2),
        ({"": [0, 1, 2], "_dir-AP": [0, 1], "_dir-AP_run-1": [0], "_dir-AP_run-2": [1], "_dir-PA": [2]}, 3),
        ({"": [0, 1], "_run-1": [0], "_run-2": [1], "_acq-sb": [2]}, 3),
        ({"": [0], "_dir-PA": [0]}, 1),
        ({"": [0], "_dir-PA": [1]}, 2),
        ({"": [0, 1], "_dir-PA": [2]}, 2),
    ],
)
def test_concatenations_are_told_by_names_and_lengths(tmp_path, write, files, n_runs):
    for words, scans in files.items():
        data = np.concatenate([scan(1, index) for index in scans], axis=3)
        write(tmp_path / f"sub-01/func/sub-01_task-rest{words}_{SPACE}", data)
    found = find_runs(tmp_path)
    assert len(found.subjects[0].runs) == n_runs
    assert len(found.notices) == (n_runs < len(files))


def test_outliers_that_fit_neither_length_are_refused(xcpd):
    write_tsv(
        xcpd / "sub-03/func/sub-03_task-rest_outliers.tsv", pd.DataFrame({"framewise_displacement": [0] * 60})
    )
    (problem,) = problems(xcpd, "group")
    assert "sub-03_task-rest_outliers.tsv: has 60 rows" in problem


@pytest.mark.slow
@pytest.mark.parametrize(
    ("censored", "options", "said", "unsaid"),
    [
        (
            True,
            [],
            ["XCP-D had censored 32 volumes of 400", "We removed no further confounds"],
            ["We dropped", "interpolated"],
        ),
        (
            False,
            ["--denoise", "scrub=2"],
            ["had interpolated 32 volumes", "Further denoising consisted of removal of volumes"],
            ["censored", "cosine", "steady"],
        ),
    ],
)
def test_the_methods_tell_what_xcpd_did_from_what_we_did(tmp_path, censored, options, said, unsaid):
    source = write_xcpd(tmp_path / "xcp_d", censored=censored)
    assert run(source, tmp_path / "out", "--model", "dual-regression", *options, formula="group") == 0
    methods = (tmp_path / "out/logs/methods.md").read_text()
    upstream = [
        "already been denoised, by regression of 36",
        "high-pass filtered at 0.01",
        "low-pass filtered at 0.08",
        "threshold 0.3 mm",
    ]
    assert [words for words in [*upstream, *said] if words not in methods] == []
    assert [words for words in ["further smoothing", "been smoothed", *unsaid] if words in methods] == []
