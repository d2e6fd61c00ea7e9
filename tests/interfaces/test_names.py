"""Names that contradict an order or collapse to one, and files that no input names."""

import json
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from hcica_nipype import HCICA, InputError, interfaces
from hcica_nipype.interfaces.report import Report
from hcica_nipype.interfaces.work_files import load_design, load_stack
from hcica_nipype.outputs import derivatives
from hcica_nipype.outputs.stored_fit import load_analysis, save_analysis
from hcica_nipype.outputs.stored_subject import load_subject
from hcica_nipype.results.sample import RunRecord
from hcica_nipype.spaces.volumes.images import write_maps
from hcica_nipype.study.events import run_correlations
from hcica_nipype.study.sources.table import list_entries
from hcica_nipype.tables.ids import ID_COLUMNS
from hcica_nipype.tables.table import read_table
from hcica_nipype.workflows import init_hcica_wf

LABELS = ["1_11", "11_1", "111", "a", "A", "p_7"]


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def analysis(small_study):
    study = small_study[1]
    runs = {label: np.split(study.series(index), 2) for index, label in enumerate(LABELS)}
    return HCICA(2, mask=study.mask_img, n_starts=1, max_iterations=2).fit(runs)._analysis


def with_runs(analysis, runs_of):
    subjects = tuple(replace(one, runs=runs_of(place)) for place, one in enumerate(analysis.sample.subjects))
    return replace(analysis, sample=replace(analysis.sample, subjects=subjects))


def file_of(study, label, ending):
    return next(study[0].glob(f"sub-{label}/func/*{ending}"))


def whiten(study, label, **inputs):
    Path(label).mkdir(exist_ok=True)
    files = {
        "bold_files": file_of(study, label, "bold.nii.gz"),
        "mask_file": file_of(study, "01", "mask.nii.gz"),
    }
    return (
        interfaces.Whiten(**files, **inputs, n_components=2)
        .run(cwd=Path(label).absolute())
        .outputs.whitened_file
    )


def test_no_subject_or_run_overwrites_another(analysis):
    runs = RunRecord(35, entities={"acq": "x"}), RunRecord(35, entities={"acq": "X"})
    save_analysis("fit.npz", with_runs(analysis, lambda _: runs))
    made = interfaces.SubjectMaps(fit_file="fit.npz").run().outputs
    labels = [Path(path).parts[-3][4:] for path in made.components_files]
    assert labels == ["1x11", "11x1", "111", "aV2", "A", "p7"]
    assert derivatives.read_sidecar(made.components_files[0])["Subject"] == "sub-1_11"
    assert len({path.lower() for path in made.mixing_files}) == 12


def test_nodes_have_folders_of_their_own():
    names = init_hcica_wf(subjects=LABELS).list_node_names()
    assert len({name.lower() for name in names}) == len(names)
    assert "whiten_111" in names
    with pytest.raises(InputError, match="sub-01 twice"):
        init_hcica_wf(subjects=["01", "sub-01"])


def test_derived_maps_have_names_of_their_own():
    taken = []
    for source in ("a.nii", "A.nii", "a.nii.gz"):
        taken.append(derivatives.derived_name(source, "_stat-p_", "_stat-q_", taken=taken))
    assert len({name.lower() for name in taken}) == 3


def entries(text):
    Path("study.csv").write_text(text)
    return list_entries(read_table(Path("study.csv"), ID_COLUMNS), [])


def test_images_named_alike_are_not_pooled_as_one_subject():
    found = entries("subject,age\n1_11.nii,20\n11_1.nii,20\n2_5.nii,30\n")
    assert [entry.label for entry in found] == ["1x11", "11x1", "25"]


def test_sessions_named_alike_are_refused():
    with pytest.raises(InputError, match="both be ses-15"):
        entries("participant_id,session,bold\na,1.5,a.nii\na,15,b.nii\n")


def test_an_id_that_is_a_label_is_not_taken_for_another():
    Path("table.csv").write_text("participant_id,age\nP_1,1\nP1,2\nQ,3\nR,5\n")
    build = interfaces.BuildDesign(
        covariates_file="table.csv", formula="age", subjects=["P1", "P_1", "Q", "R"]
    )
    assert load_design(build.run().outputs.design_file).covariates["age"] == [2, 1, 3, 5]


def test_runs_given_to_other_subjects_are_refused(small_study):
    files = [whiten(small_study, "01", subject="02"), whiten(small_study, "02", subject="01")]
    with pytest.raises(InputError, match="is paired with sub-02"):
        interfaces.StackSubjects(whitened_files=files, n_components=2).run()
    stack = interfaces.StackSubjects(whitened_files=files, n_components=2, check_names=False)
    assert stack.run().outputs.subjects == ["02", "01"]


def test_another_runs_confounds_are_refused(small_study):
    with pytest.raises(InputError, match="confounds are of sub-02 but the image is of sub-01"):
        whiten(small_study, "01", confounds_files=[file_of(small_study, "02", "timeseries.tsv")])


def test_subjects_that_were_cleaned_differently_are_recorded(small_study):
    files = [whiten(small_study, "01"), whiten(small_study, "02", fwhm=6)]
    stack = interfaces.StackSubjects(whitened_files=files, n_components=2).run().outputs.stack_file
    assert any("sub-02" in notice and "6.0" in notice for notice in load_stack(stack)[1].notices)


def test_another_runs_events_are_left_out_unless_shared(analysis):
    named = with_runs(
        analysis, lambda place: (RunRecord(35, repetition_time=2.0, bold=f"/sub-{place}_bold.nii"),) * 2
    )
    Path("sub-1_events.tsv").write_text("onset\tduration\n4\t10\n")
    found, notices = run_correlations(named, [["sub-1_events.tsv", None], *[[None, None]] * 5])
    assert not found
    assert "events are of sub-1 but the image is of sub-0" in notices[0]
    assert run_correlations(named, [["sub-1_events.tsv", None]] * 6)[1] == []


def test_maps_in_another_order_are_refused(analysis):
    save_analysis("fit.npz", analysis)
    space = load_analysis("fit.npz").sample.space
    space.mask.save("mask.nii")
    maps = [f"contrast-{name}_stat-x_statmap.nii" for name in "ab"]
    for path in maps:
        write_maps(path, space.mask, np.ones((2, space.size)))
    with pytest.raises(InputError, match="q_files in the order of z_files"):
        interfaces.Threshold(z_files=maps, q_files=maps[::-1], mask_file="mask.nii").run()
    files = dict.fromkeys(("z_files", "p_files", "q_files", "effect_files"), maps)
    for names, words in ((["b", "a"], "in the order of names"), (["a", "A"], "ignoring case")):
        with pytest.raises(InputError, match=words):
            interfaces.ClusterTables(fit_file="fit.npz", names=names, **files).run()


@pytest.mark.parametrize(
    ("table", "sidecar"),
    [
        ("c.csv", "c.json"),
        ("c.csv", "c.csv.json"),
        ("c.TSV", "c.json"),
        ("c.tsv.gz", "c.json"),
        ("c", "c.json"),
    ],
)
def test_the_sidecar_of_any_table_reaches_the_hash(table, sidecar):
    nib.Nifti1Image(np.ones((2, 2, 2), np.uint8), np.eye(4)).to_filename("image.nii")
    Path(table).write_text("a")
    stage = interfaces.Whiten(bold_files="image.nii", mask_file="image.nii", confounds_files=[table])
    keys = {stage.input_key()}
    for number in range(2):
        Path(sidecar).write_text(json.dumps({"a": number}))
        keys.add(stage.input_key())
    assert len(keys) == 3


def test_the_sidecar_of_a_csv_is_among_the_recorded_inputs(small_study):
    Path("c.csv").write_text(file_of(small_study, "01", "timeseries.tsv").read_text().replace("\t", ","))
    Path("c.json").write_text("{}")
    subject, _ = load_subject(whiten(small_study, "01", confounds_files=["c.csv"]))
    assert "c.json" in {Path(path).name for path in subject.record.runs[0].checksums}


def test_the_report_is_hashed_by_all_that_it_reads(tmp_path):
    writer = derivatives.OutputWriter(tmp_path)
    report = Report(files=[writer.text("group/named.tsv", "a")])
    writer.text("group/unnamed.tsv", "1")
    before = report.input_key()
    writer.text("group/unnamed.tsv", "2")
    assert report.input_key() != before
