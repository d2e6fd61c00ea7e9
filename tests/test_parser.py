"""Options that are repeated or spelt as in fMRIPrep, and stored fits as INPUT."""

import shlex

import pytest

from hcica_nipype.cli.main import main
from hcica_nipype.cli.parser import build_parser
from hcica_nipype.outputs.derivatives import FIT

SINGLE = [
    action
    for action in build_parser()._actions
    if action.option_strings and action.nargs is None and action.default != [] and action.dest != "adjust_for"
]


def parse(text, source="in"):
    return build_parser().parse_args([str(source), "out", "group", *shlex.split(text)])


@pytest.mark.parametrize("action", SINGLE, ids=lambda action: action.dest)
def test_a_single_value_that_is_changed_gets_a_notice(action):
    first, second = (action.choices or (1, 2))[:2]
    one, other = action.option_strings[0], action.option_strings[-1]
    assert not parse(f"{one} {first} {other} {first}", "fit.npz").notices
    options = parse(f"{one} {first} {other}={second}", "fit.npz")
    assert options.notices[0].startswith(f"{other} is given twice, but takes one value: {second}")
    assert getattr(options, action.dest) == getattr(parse(f"{one} {second}", "fit.npz"), action.dest)


def test_the_command_prints_that_notice(tmp_path, capsys):
    main([str(tmp_path), str(tmp_path / "out"), "group", "--formula", "a", "--formula", "b", "--dry-run"])
    assert (
        "Notice:   --formula is given twice, but takes one value: b is used, and a is not"
        in capsys.readouterr().out
    )


def test_lists_and_nuisance_terms_accumulate():
    options = parse(
        "--formula 1 --adjust-for age --adjust-for 'sex + iq' --session 1 2 --session-label 3 --contrast a=b "
        "--contrast c=d --dry-run --dry-run"
    )
    assert options.adjust_for == "age + sex + iq"
    assert (options.sessions, options.contrasts) == (["1", "2", "3"], ["a=b", "c=d"])
    assert options.typed == {"formula", "adjust_for", "sessions", "contrasts", "dry_run"}


def test_a_switch_that_is_on_and_off_gets_a_notice():
    assert [parse(flag, "a.npz").stability for flag in ("", "--stability", "--no-stability")] == [
        None,
        True,
        False,
    ]
    assert parse("--stability --no-stability", "a.npz").notices


@pytest.mark.parametrize(("amount", "megabytes"), [("900", 900), ("8GB", 8000), ("1T", 10**6), ("5000K", 5)])
def test_fmripreps_spellings(amount, megabytes):
    options = parse(f"--formula 1 --mem {amount} --task-id rest --skip_bids_validator --skip-bids-validation")
    assert (options.mem_mb, options.task) == (megabytes, "rest")


def test_only_a_stored_fit_needs_no_formula(tmp_path, capsys):
    with pytest.raises(SystemExit):
        parse("", tmp_path)
    assert "required: --formula" in capsys.readouterr().err
    (tmp_path / FIT).parent.mkdir()
    (tmp_path / FIT).touch()
    for source in (tmp_path, tmp_path / FIT):
        options = parse("--alpha 0.05", source)
        assert (options.formula, options.typed) == (None, {"alpha"})
