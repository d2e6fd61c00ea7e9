"""Versions of a scan, runs that cannot serve, and the options that leave them out."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest
from commands import ROOT, provenance, run
from folders import (
    NUMBERS,
    SPACE,
    confounds,
    people,
    run_names,
    save,
    scan,
    write_folder,
    write_json,
    write_run,
    write_table,
    write_tsv,
)
from small_studies import load_study, noticed, problems

from hcica_nipype.cli.main import main
from hcica_nipype.cli.parser import build_parser


def as_table(folder):
    files = sorted(folder.glob("sub-*/**/*_bold.nii"))
    rows = people().set_index("participant_id").loc[[path.name[:6] for path in files]].reset_index()
    return write_tsv(folder / "study.tsv", rows.assign(bold=list(map(str, files))))


@pytest.mark.slow
@pytest.mark.parametrize("source", [lambda folder: folder, as_table], ids=["folder", "table"])
@pytest.mark.parametrize(("first", "second"), [("_reg-a", "_reg-b"), ("_proc-a", "_proc-b"), ("", "_rec-b")])
def test_versions_of_a_scan_are_never_pooled(tmp_path, source, first, second):
    write_folder(tmp_path, f"task-rest{first}")
    for number in NUMBERS:
        write_run(tmp_path, number, f"task-rest{second}", scan(number) + 1)
    (problem,) = problems(source(tmp_path), "group")
    choices = re.findall(r"--filter (\S+=\w+)", problem)
    assert len(choices) == 2
    for choice in choices:
        names = run_names(load_study(source(tmp_path), "group", filter=[choice]))
        assert len(names) == len(NUMBERS)
        assert {second in name for name in names} == {choice.endswith("=b")}
    assert "from: " in problems(source(tmp_path), "group", filter=[f"{second[1:-2]}=c"])[0]


def test_subjects_who_were_processed_differently_are_noticed(tmp_path):
    for number in NUMBERS:
        write_run(tmp_path, number, f"task-rest_reg-{'ab'[number > 6]}")
    assert noticed(load_study(tmp_path, "1"), "6 of reg-a, 2 of reg-b")


@pytest.mark.parametrize(("numbers", "is_noticed"), [([2, 4, 6, 8], True), ([1, 2, 3, 4], False)])
def test_a_protocol_is_noticed_if_it_goes_with_a_covariate(tmp_path, numbers, is_noticed):
    write_folder(tmp_path, "task-rest_acq-mb")
    for number in numbers:
        write_run(tmp_path, number, "task-rest_acq-sb", scan(number, 1))
    assert (
        noticed(load_study(tmp_path, "group"), "runs of acq-sb (0 of 4 where group is control") == is_noticed
    )
    assert not noticed(load_study(tmp_path, "group", filter=["acq=mb"]), "acq")


@pytest.mark.slow
@pytest.mark.parametrize("source", [lambda folder: folder, as_table], ids=["folder", "table"])
@pytest.mark.parametrize(
    ("item", "gone"),
    [
        ("sub-03", 2),
        ("03", 2),
        ("sub-3_ses-b", 1),
        ("ses-b_run-01", 8),
        (f"sub-02_ses-a_task-rest_run-1_{SPACE}_desc-preproc_bold.nii", 1),
    ],
)
def test_exclude_leaves_out_what_has_all_the_entities(tmp_path, source, item, gone):
    write_folder(tmp_path, "ses-a_task-rest_run-1")
    for number in NUMBERS:
        write_run(tmp_path, number, "ses-b_task-rest_run-1", scan(number, 1))
    study = load_study(source(tmp_path), "group", exclude=[item])
    assert len(run_names(study)) == 16 - gone
    assert [one.reason for one in study.exclusions] == ["on request"] * gone
    assert not noticed(study, "left out")
    assert "matches no run" in problems(source(tmp_path), "group", exclude=["sub-03_run-2"])[0]


def test_a_concatenation_beside_its_parts_is_left_out(tmp_path):
    write_folder(tmp_path, "task-rest_run-1")
    write_run(tmp_path, 2, "task-rest_run-2", scan(2, 1))
    write_run(tmp_path, 2, "task-rest", np.concatenate([scan(2), scan(2, 1)], axis=3))
    study = load_study(tmp_path, "group")
    assert len(run_names(study)) == 9
    assert noticed(study, "is the concatenation of")


def table_of(folder, names, lengths=None, **columns):
    """Each subject has a file of each name. A column has a value for each name."""
    rows = []
    for number, person in zip(NUMBERS, people().to_dict("records"), strict=True):
        for index, pattern in enumerate(names):
            name = pattern.format(number, group=person["group"])
            save(folder / name, scan(number, index, (lengths or {}).get((number, index), 50)))
            rows.append(person | {"bold": name} | {key: own[index] for key, own in columns.items()})
    return write_tsv(folder / "study.tsv", pd.DataFrame(rows))


def advised(messages):
    return shlex.split(re.search(r"(?:give|with) --exclude ((?:\S+\.nii ?)+)", " ".join(messages))[1])


@pytest.mark.parametrize(
    ("names", "item"),
    [
        (["sub-0{}.nii", "sub-0{}_retest.nii"], "sub-03"),
        (["sub-0{}_task-rest.nii", "sub-0{}_task-rest_run-2.nii"], "sub-03_task-rest"),
    ],
)
def test_entities_come_before_a_files_stem(tmp_path, names, item):
    table = table_of(tmp_path, names)
    assert len(load_study(table, "group", exclude=[item]).exclusions) == 2
    assert len(load_study(table, "group", exclude=[f"{item}.nii"]).exclusions) == 1


def test_an_item_that_is_a_subject_and_others_files_is_refused(tmp_path):
    table = table_of(tmp_path, ["s{}/1.nii", "s{}/2.nii"])
    (problem,) = problems(table, "group", exclude=["1"])
    subject, name = re.findall(r"--exclude (\S+) for", problem)
    assert len(load_study(table, "group", exclude=[subject]).subjects) == 7
    assert run_names(load_study(table, "group", exclude=[name])) == ["2.nii"] * 8


@pytest.mark.parametrize("source", [lambda folder: folder, as_table], ids=["folder", "table"])
def test_excluding_an_unused_version_is_refused(tmp_path, source):
    write_folder(tmp_path)
    other = write_run(tmp_path, 3, ending="space-T1w_desc-preproc")
    options = {"space": SPACE.removeprefix("space-")}
    advice = advised(problems(source(tmp_path), "group", exclude=[other.name], **options))
    for items in (advice, [*advice, other.name]):
        assert len(load_study(source(tmp_path), "group", exclude=items, **options).subjects) == 7


@pytest.mark.parametrize("source", [lambda folder: folder, as_table], ids=["folder", "table"])
def test_exclude_chooses_between_versions(tmp_path, source):
    write_folder(tmp_path)
    other = write_run(tmp_path, 3, "task-rest_rec-b", scan(3) + 1)
    assert len(run_names(load_study(source(tmp_path), "group", exclude=[other.name]))) == 8


@pytest.mark.parametrize("source", [lambda folder: folder, as_table], ids=["folder", "table"])
def test_an_excluded_run_does_not_return_in_a_concatenation(tmp_path, source):
    write_folder(tmp_path, "task-rest_run-1")
    second = write_run(tmp_path, 2, "task-rest_run-2", scan(2, 1))
    write_run(tmp_path, 2, "task-rest", np.concatenate([scan(2), scan(2, 1)], axis=3))
    options = {"exclude": ["sub-02_run-2"]}
    assert (
        "but the same scan is analysed" in problems(source(tmp_path), "1", filter=["run=none"], **options)[0]
    )
    for content in (second.read_bytes(), b"damaged"):
        second.write_bytes(content)
        study = load_study(source(tmp_path), "group", **options)
        assert ["run-1" in name for name in run_names(study)] == [True] * 8
        assert not noticed(study, "no BOLD image")


@pytest.mark.parametrize(
    ("names", "columns", "formula", "n_units"),
    [
        (["sub-0{}_scan-1_bold.nii", "sub-0{}_scan-2_bold.nii"], {"run": [1, 2]}, "group", 8),
        (["sub-0{}_drug-a_bold.nii", "sub-0{}_drug-b_bold.nii"], {"drug": "ab"}, "group", 8),
        (["sub-0{}_drug-a_bold.nii", "sub-0{}_drug-b_bold.nii"], {"pill": "ab"}, "pill", 16),
        (["sub-0{}_group-{group}_bold.nii"], {}, "group", 8),
    ],
)
def test_a_tables_columns_tell_scans_apart(tmp_path, names, columns, formula, n_units):
    study = load_study(table_of(tmp_path, names, **columns), formula)
    assert (len(study.subjects), len(run_names(study))) == (n_units, 8 * len(names))
    assert not noticed(study, "--filter")


def test_columns_do_not_hide_versions(tmp_path):
    names = ["sub-0{}_reg-a_bold.nii", "sub-0{}_reg-b_bold.nii"]
    assert "versions of one scan" in problems(table_of(tmp_path, names, reg="ab", run=[1, 1]), "group")[0]
    assert noticed(load_study(table_of(tmp_path, names, run=[1, 2]), "group"), "counts it twice")
    names = ["sub-0{}_fwhm-4_bold.nii", "sub-0{}_fwhm-8_bold.nii"]
    assert "run column" in problems(table_of(tmp_path, names, tsnr=[40, 60]), "group")[0]


@pytest.mark.parametrize("names", [["a{}.nii", "b{}.nii"], ["s{}/a.nii", "s{}/b.nii"]])
def test_the_advice_for_a_short_visit_works(tmp_path, names):
    table = table_of(tmp_path, names, {(3, 1): 4}, drug=["placebo", "active"])
    advice = advised(problems(table, "drug", n_components=3))
    assert len(load_study(table, "drug", n_components=3, exclude=advice).subjects) == 15


def test_a_hemisphere_cannot_be_filtered(tmp_path):
    assert "--mask of that hemisphere" in problems(write_folder(tmp_path), "group", filter=["hemi=L"])[0]


@pytest.mark.slow
def test_every_exclusion_is_recorded_and_counted(tmp_path):
    folder = write_folder(
        tmp_path / "in", "task-rest_run-1", people(age=[31, 42, 27, 55, 38, 49, np.nan, 33])
    )
    write_run(folder, 3, "task-rest_run-2", scan(3, 1, 12))
    write_run(folder, 4, "task-rest_run-2", scan(4, 1), confounds(4).assign(framewise_displacement=2.0))
    write_run(folder, 5, "task-rest_run-2", scan(5, 1)[..., 0])
    write_run(folder, 6, "task-rest_run-2", np.where(np.arange(50) < 2, scan(6, 1), np.float32(0)))
    options = ["--denoise", "motion+scrub", "--drop-missing", "--exclude", "sub-01"]
    assert run(folder, tmp_path / "out", *options, formula="age") == 0
    reasons = {one["subject"]: one["reason"] for one in provenance(tmp_path / "out")["exclusions"]}
    short = dict.fromkeys(["03", "04", "05", "06"], "for too few usable volumes")
    assert reasons == {"01": "on request", "07": "for missing covariates"} | short
    methods = (tmp_path / "out/logs/methods.md").read_text()
    assert "took 6 runs" in methods
    assert "excluded 2 subjects (1 on request and 1 for missing covariates)" in methods
    assert "excluded 4 runs of the subjects who were analysed for too few usable volumes" in methods


def test_a_visit_without_a_usable_run_is_missed(tmp_path):
    write_folder(tmp_path, "ses-a_task-rest")
    for number in NUMBERS:
        write_run(tmp_path, number, "ses-b_task-rest", scan(number, 1, 12 if number == 3 else 50))
    units = load_study(tmp_path, "session").design.units
    assert [unit for unit in units if unit.startswith("03")] == ["03_ses-a"]


def test_the_advice_for_a_subject_without_a_usable_run_works(tmp_path):
    write_folder(tmp_path)
    write_run(tmp_path, 3, data=scan(3, 0, 12))
    (problem,) = problems(tmp_path, "group")
    assert (
        len(load_study(tmp_path, "group", exclude=re.findall(r"--exclude ([\w-]+)", problem)).subjects) == 7
    )


def test_every_flag_that_a_message_names_exists():
    fmripreps = {"--output-spaces", "--level"}
    simulators = {"--study", "--subjects", "--variance"}
    slurms = {"--clusters", "--cpus-per-task", "--mem", "--time"}
    others = fmripreps | simulators | slurms
    known = set(build_parser()._option_string_actions) | others
    for path in (ROOT / "hcica_nipype").rglob("*"):
        if path.suffix in (".py", ".html") and path.parent.name != "slurm":
            assert set(re.findall(r"(?<![\w-])--[a-z][a-z_-]*[a-z]", path.read_text())) <= known, path


def test_native_spaces_in_a_table_are_refused_unless_asked_for(tmp_path):
    table = write_table(tmp_path, name="sub-{}_task-rest_space-T1w_bold.nii")
    assert "not aligned" in problems(table, "group")[0]
    assert noticed(load_study(table, "group", space="T1w"), "only if all subjects are aligned")


def test_aroma_images_are_chosen_by_their_space(tmp_path):
    write_folder(tmp_path)
    for number in NUMBERS:
        write_run(
            tmp_path, number, data=scan(number) + 1, ending="space-MNI152NLin6Asym_desc-smoothAROMAnonaggr"
        )
    assert not load_study(tmp_path, "group").is_denoised
    study = load_study(tmp_path, "group", space="MNI152NLin6Asym")
    assert study.is_denoised
    assert all("AROMA" in name for name in run_names(study))


def test_smoothing_of_many_voxels_is_caught_before_the_fit(tmp_path, capsys):
    words = [
        str(write_folder(tmp_path / "in", size=0.3)),
        str(tmp_path / "out"),
        "group",
        "--formula",
        "group",
        "--dry-run",
    ]
    assert main(words) == 2
    assert "spans 20 voxels" in capsys.readouterr().err
    for fwhm, is_noticed in (("0.45", False), ("6", True)):
        assert main([*words, "--fwhm", fwhm]) == 0
        assert ("would blur" in capsys.readouterr().out) == is_noticed


def test_mean_motion_comes_from_the_confounds_unless_a_table_has_it(tmp_path):
    write_folder(tmp_path, "task-rest_run-1")
    write_run(tmp_path, 1, "task-rest_run-2", scan(1, 1, 150), confounds(5, 150))
    expected = [(1 + 3 * 5) / 4 / 40, *(number / 40 for number in NUMBERS[1:])]
    assert load_study(tmp_path, "group", adjust_for="mean_fd").design.covariates["mean_fd"] == pytest.approx(
        expected
    )
    write_tsv(tmp_path / "participants.tsv", people(mean_fd=np.arange(8) ** 2))
    assert load_study(tmp_path, "mean_fd").design.covariates["mean_fd"] == list(np.arange(8) ** 2)
    assert "has no confounds" in problems(write_table(tmp_path), "mean_fd")[0]


@pytest.mark.parametrize("link", [lambda raw: raw.as_uri(), str, lambda raw: "../../a raw set"])
def test_dataset_links_lead_to_the_raw_data(tmp_path, link):
    folder = write_folder(tmp_path / "results/fmriprep")
    (raw := tmp_path / "a raw set").mkdir()
    (folder / "participants.tsv").rename(raw / "participants.tsv")
    (raw / "task-rest_events.tsv").write_text("onset\tduration\n10\t10\n")
    write_json(
        folder / "dataset_description.json", DatasetLinks={"raw": link(raw), "templateflow": "https://x.org"}
    )
    study = load_study(folder, "group")
    assert study.tables == (raw / "participants.tsv",)
    assert study.subjects[0].runs[0].events == raw / "task-rest_events.tsv"


def test_the_spellings_of_bids_apps():
    words = shlex.split("in out group --formula 1 --n_cpus 3 --mem_mb 2000 --participant_label 01 02")
    options = build_parser().parse_args(words)
    assert (options.nprocs, options.mem_mb, options.participant_labels) == (3, 2000, ["01", "02"])


def test_a_protocol_that_follows_a_site_is_not_noticed_once_the_site_is_adjusted_for(tmp_path):
    sites = "AAAAAAAABBBBBBBB"
    groups = "xxxxxxxyxyyyyyyy"
    files = [
        save(tmp_path / f"s{n}.nii", scan(n, 0, 30 if site == "A" else 60)) for n, site in enumerate(sites)
    ]
    rows = pd.DataFrame(
        {"participant_id": range(16), "bold": files, "site": list(sites), "group": list(groups)}
    )
    path = write_tsv(tmp_path / "study.tsv", rows.assign(odd=list("ab" * 8)))
    assert noticed(load_study(path, "group", adjust_for="odd"), "protocol differs with group")
    assert not noticed(load_study(path, "group", adjust_for="site"), "protocol differs")
