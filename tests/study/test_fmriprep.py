import json
import os
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st
from small_studies import find_runs

from hcica_nipype.errors import InputError
from hcica_nipype.study.entities import BidsName, parse_name

MNI = "MNI152NLin2009cAsym"
BOLD = f"space-{MNI}_desc-preproc_bold.nii.gz"
TABLE = "desc-confounds_timeseries.tsv"
labels = st.text("abcXYZ0189", min_size=1, max_size=6)
entities = st.dictionaries(st.sampled_from(["sub", "ses", "task", "acq", "run", "echo"]), labels, min_size=1)


def stem(entities):
    return "_".join(f"{key}-{value}" for key, value in entities.items())


def put(root, *names, content="{}"):
    for name in names:
        path = root.joinpath(*re.findall(r"(?:^|_)((?:sub|ses)-[^_]+)", name), "func", name)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(content)
    return path


def runs_of(folder, **selection):
    return [run for subject in find_runs(folder, **selection).subjects for run in subject.runs]


@given(entities, labels, st.sampled_from([".nii.gz", ".tsv", ".dtseries.nii"]))
def test_names_come_apart_as_they_were_joined(entities, suffix, extension):
    name = f"{stem(entities)}_{suffix}{extension}"
    assert parse_name(name) == BidsName(entities, suffix, extension)
    assert list(parse_name(name).entities) == list(entities)
    assert parse_name(f".{name}") is None
    assert parse_name(f"{stem(entities)}_{name}") is None


@given(entities, labels)
def test_all_generations_parse_alike(entities, space):
    for old, new in [
        (f"bold_space-{space}_preproc.nii.gz", f"space-{space}_desc-preproc_bold.nii.gz"),
        (f"bold_space-{space}_brainmask.nii.gz", f"space-{space}_desc-brain_mask.nii.gz"),
        ("bold_variant-smoothAROMAnonaggr_preproc.nii.gz", "desc-smoothAROMAnonaggr_bold.nii.gz"),
        ("bold_confounds.tsv", TABLE),
        ("desc-confounds_regressors.tsv", TABLE),
    ]:
        assert parse_name(f"{stem(entities)}_{old}") == parse_name(f"{stem(entities)}_{new}") is not None


@pytest.mark.slow
@given(
    st.lists(st.sampled_from(["sub-1", "_", "-", ".", "run-2_", "x", "x.nii", " ", "é", "\n"])) | st.text()
)
def test_no_part_of_a_name_is_lost(pieces):
    name = "".join(pieces)
    parsed = parse_name(name)
    assert parsed is None or f"{stem(parsed.entities)}_{parsed.suffix}{parsed.extension}" == name


def test_a_run_never_takes_its_neighbours_files(tmp_path):
    put(tmp_path, *(f"sub-1_task-rest_{own}{BOLD}" for own in ("", "acq-mb_", "run-10_", "run-2_")))
    table = put(tmp_path, f"sub-1_task-rest_acq-mb_{TABLE}")
    padded = put(tmp_path, f"sub-1_task-rest_run-02_{TABLE}")
    mask = put(tmp_path, f"sub-1_task-rest_space-{MNI}_desc-brain_mask.nii.gz")
    put(tmp_path, "sub-1_task-rest_acq-mb_desc-brain_mask.nii.gz")
    put(tmp_path, f"sub-1_task-rest_acq-mb_space-{MNI}_res-2_desc-brain_mask.nii.gz")
    put(
        tmp_path,
        f"sub-1_task-rest_acq-mb_space-{MNI}_desc-preproc_bold.json",
        content='{"RepetitionTime": 1}',
    )
    assert [(run.entities, run.confounds, run.mask, run.repetition_time) for run in runs_of(tmp_path)] == [
        ({"task": "rest"}, None, mask, None),
        ({"task": "rest", "acq": "mb"}, table, None, 1),
        ({"task": "rest", "run": "2"}, padded, None, None),
        ({"task": "rest", "run": "10"}, None, None, None),
    ]


@pytest.mark.parametrize(("in_bold", "in_table"), [("echo-1_", ""), ("", "echo-1_"), ("part-mag_", "")])
def test_an_entity_in_one_name_only(tmp_path, in_bold, in_table):
    put(tmp_path, f"sub-1_task-a_{in_bold}{BOLD}")
    table = put(tmp_path, f"sub-1_task-a_{in_table}{TABLE}")
    assert [run.confounds for run in runs_of(tmp_path)] == [table]


def test_echoes_and_phase_are_not_runs(tmp_path):
    put(tmp_path, *(f"sub-1_task-a_{own}_{BOLD}" for own in ("echo-1", "echo-2", "part-phase", "rec-phase")))
    with pytest.raises(InputError, match="one of several echoes"):
        find_runs(tmp_path)
    combined = put(tmp_path, f"sub-1_task-a_{BOLD}")
    assert [run.bold for run in runs_of(tmp_path)] == [combined]


@pytest.mark.parametrize(
    ("leftover", "message"),
    [
        (f"run-01_{BOLD}", "is the same run as"),
        (f"run-1_bold_space-{MNI}_preproc.nii.gz", "is the same run as"),
        ("run-1_desc-confounds_regressors.tsv", "could each be its confounds"),
    ],
)
def test_leftovers_of_another_version(tmp_path, leftover, message):
    put(tmp_path, *(f"sub-1_task-a_{name}" for name in (f"run-1_{BOLD}", f"run-1_{TABLE}", leftover)))
    with pytest.raises(InputError, match=message):
        find_runs(tmp_path)


def test_what_is_left_out_is_said(tmp_path):
    bold = put(tmp_path, f"sub-1_task-a_{BOLD[:-3]}", f"sub-1_task-a_{BOLD}")
    put(tmp_path, f"sub-1_task-a_run-2_{TABLE}", f"sub-2_task-b_{BOLD}")
    bold.with_name(f"sub-3_task-a_{BOLD}").write_text("in the wrong folder")
    found = find_runs(tmp_path, task="a")
    assert [run.bold for subject in found.subjects for run in subject.runs] == [bold]
    for notice, words in zip(found.notices, ["sub-3", "bold.nii.", "run-2", "sub-2"], strict=True):
        assert words in notice


def test_spaces_and_resolutions(tmp_path):
    spaces = ["T1w", MNI, f"{MNI}_res-02", "MNIInfant_cohort-1", "MNIInfant_cohort-2"]
    paths = [put(tmp_path, f"sub-1_task-a_space-{space}_desc-preproc_bold.nii.gz") for space in spaces]
    choices = f"from: {MNI}:res-2, {MNI}:res-native, MNIInfant:cohort-1, MNIInfant:cohort-2."
    for space in (None, MNI, "MNIInfant", "T1w", f"{MNI}:res-1"):
        with pytest.raises(InputError, match=choices):
            find_runs(tmp_path, space=space)
    for space, path in [(f"{MNI}:res-native", 1), (f"{MNI}:res-2", 2), ("MNIInfant:cohort-2", 4)]:
        assert [run.bold for run in runs_of(tmp_path, space=space)] == [paths[path]]


def test_subjects_and_sessions(tmp_path):
    put(tmp_path, *(f"sub-{s}_ses-{v}_task-a_{BOLD}" for s, v in ["2x", "1x", "1y"]))
    found = find_runs(tmp_path)
    assert [(subject.label, len(subject.runs)) for subject in found.subjects] == [("1", 2), ("2", 1)]
    assert (found.task, found.space) == ("a", MNI)
    for label, session in [("1", "ses-y"), ("sub-1", "y")]:
        (run,) = runs_of(tmp_path, participant_labels=[label], sessions=[session])
        assert run.entities == {"ses": "y", "task": "a"}
    with pytest.raises(InputError, match=r"no run .* for sub-2"):
        find_runs(tmp_path, participant_labels=["1", "2"], sessions=["y"])
    with pytest.raises(InputError, match=r"(?s)no sub-9.*--session from: x, y.*--task from: a"):
        find_runs(tmp_path, participant_labels=["1", "9"], sessions=["z"], task="b")


@pytest.mark.parametrize("content", ["{", "[]", '{"RepetitionTime": 2000}', '{"RepetitionTime": "long"}'])
def test_a_broken_sidecar(tmp_path, content):
    put(tmp_path, f"sub-1_task-a_{BOLD}", f"sub-1_task-a_space-{MNI}_desc-preproc_bold.json", content=content)
    with pytest.raises(InputError, match=r"preproc_bold\.json: "):
        find_runs(tmp_path)


def test_links_keep_their_names_even_without_content(tmp_path):
    bold = put(tmp_path, f"sub-1_task-a_{BOLD}")
    bold.unlink()
    bold.symlink_to("../../.git/annex/objects/key.nii.gz")
    assert [run.bold for run in runs_of(tmp_path)] == [bold]


@pytest.mark.parametrize(("folder", "raw"), [("derivatives/fmriprep", "."), ("out", "out/sourcedata/raw")])
def test_events_and_time_are_inherited(tmp_path, folder, raw):
    folder = tmp_path / folder
    raw = tmp_path / raw
    put(folder, *(f"sub-1_task-a_run-{run}_{BOLD}" for run in (1, 2, 3)))
    own = put(raw, "sub-1_task-b_run-2_events.tsv", "sub-1_task-a_run-01_events.tsv")
    beside = put(folder, "sub-1_task-a_run-3_events.tsv")
    (general := raw / "task-a_events.tsv").write_text("onset")
    (raw / "task-a_bold.json").write_text(json.dumps({"RepetitionTime": 1.5}))
    assert [(run.events, run.repetition_time) for run in runs_of(folder)] == [
        (path, 1.5) for path in (own, general, beside)
    ]


@pytest.mark.parametrize("inner", ["fmriprep", "derivatives/fmriprep-23.2"])
def test_the_folder_above_is_recognised(tmp_path, inner):
    put(tmp_path / inner, f"sub-1_task-a_{BOLD}")
    if "derivatives" in inner:
        put(tmp_path, "sub-1_task-a_bold.nii.gz")
    with pytest.raises(InputError, match=f"inside it: {tmp_path / inner}"):
        find_runs(tmp_path)


def make_tree(shared_data, root, tree):
    """The tree's functional files, as links to one small file."""
    (small := root / "small").write_text('{"RepetitionTime": 2}')
    names = [
        name
        for name in (shared_data / "fmriprep" / tree / "files.txt").read_text().split()
        if "/func/" in name
    ]
    for folder in {os.path.dirname(name) for name in names}:
        (root / folder).mkdir(parents=True)
    for name in names:
        os.link(small, f"{root}/{name}")
    return names


@pytest.mark.slow
@pytest.mark.parametrize(
    ("tree", "refusal", "selection", "pattern"),
    [
        ("v1.1.4_ds001734", None, {}, rf"/sub-[^/]*_space-{MNI}_preproc"),
        ("v1.5.1rc1_ds002799", "--task from: es, rest", {"task": "rest"}, f"task-rest_.*{MNI}_desc-preproc"),
        ("v20.2.0rc0_ds000001", None, {}, f"{MNI}_res-2_desc-preproc"),
        ("v21.0.2_ds000114", "several tasks", {"task": "linebisection"}, "linebis.*res-2_desc-preproc"),
        ("v21.0.2_ds000228", None, {}, f"{MNI}_res-2_desc-preproc"),
        ("v22.0.1_ds002156", None, {}, f"{MNI}_res-2_desc-preproc"),
        ("v23.2.0_ds005239", "--task from: agency, motor, rest", None, None),
        (
            "v24.1.1_ds005625",
            "several standard spaces",
            {"space": "MNI152NLin6Asym:res-2"},
            "02_desc-preproc",
        ),
        ("v25.0.0_ds007088", "no preprocessed BOLD", None, None),
        ("v25.2.4_ds006185", "--task from: bao, rat, rest", {"task": "bao"}, "bao.*6Asym_res-2_desc-preproc"),
        ("vunknown_ds002790", "several tasks", {"task": "restingstate"}, f"resting.*{MNI}_desc-preproc"),
    ],
)
def test_real_trees(shared_data, tmp_path, tree, refusal, selection, pattern):
    names = make_tree(shared_data, tmp_path, tree)
    if refusal:
        with pytest.raises(InputError, match=refusal):
            find_runs(tmp_path)
    if selection is None:
        return
    runs = runs_of(tmp_path, **selection)
    expected = {tmp_path / name for name in names if re.search(pattern + r"(_bold)?\.nii\.gz$", name)}
    assert expected
    assert sorted(run.bold for run in runs) == sorted(expected)
    for run in runs:
        source = run.bold.name.split("_space-")[0]
        old = source.endswith("_bold")
        assert re.fullmatch(source + r"_(desc-)?confounds(_regressors|_timeseries)?\.tsv", run.confounds.name)
        assert run.confounds_json == (None if old else run.confounds.with_suffix(".json"))
        assert run.mask.name == run.bold.name.replace("preproc_bold", "brain_mask").replace(
            "preproc", "brainmask"
        )
        assert run.repetition_time == (None if old else 2)
