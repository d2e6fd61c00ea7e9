"""Check the runs that the participant level is to reduce, and give its output folder the tables of covariates."""

from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory

from hcica_nipype.errors import InputError, Problems, RunError
from hcica_nipype.files import absolute, brief_list, open_input
from hcica_nipype.outputs import derivatives
from hcica_nipype.outputs.archive import replacing
from hcica_nipype.outputs.locks import cause_and_remedy
from hcica_nipype.outputs.publish import check_reduced_folder
from hcica_nipype.settings import Cleaning, Fitting, Questions, Selection
from hcica_nipype.study.entities import entities_of
from hcica_nipype.study.levels import sidecars_of
from hcica_nipype.study.plan import Plan, make_plan
from hcica_nipype.study.sources.bids import participants_file, read_session_tables
from hcica_nipype.study.sources.table import list_entries
from hcica_nipype.study.study import Study
from hcica_nipype.tables.delimited import write_tsv
from hcica_nipype.tables.ids import ID_COLUMNS, SESSION_COLUMNS
from hcica_nipype.tables.table import read_table


@dataclass(frozen=True)
class ParticipantPlan(Plan):
    """This plan has no design. Its subjects are only reduced."""

    output_dir: Path


def plan_participants(
    source: str | Path, output_dir: str | Path, selection: Selection, cleaning: Cleaning, fitting: Fitting
) -> ParticipantPlan:
    """Find and check the selected subjects' runs, and fill in the defaults of their cleaning."""
    if derivatives.reduced_files_in(absolute(source)):
        raise InputError(f"{source}: holds subjects who are reduced already. Give it to the group level.")
    problems = Problems()
    if selection.covariates:
        problems.add(
            "--covariates: the participant level needs no covariates. Give the option to the group level."
        )
    with problems.collect():
        check_reduced_folder(absolute(output_dir))
    with problems.collect():
        plan = make_plan(source, None, None, selection, cleaning, fitting, Questions())
    problems.raise_any()
    folder = absolute(output_dir)
    _check_for_leftovers(plan, folder)
    # A table that is there already may have been joined with another site's, or corrected.
    notices = [
        f"{copy} differs from the input's table, and is kept. The group level reads that copy: delete it to have it "
        "made again."
        for copy, content in _copies(plan.study, folder).items()
        if copy.exists() and copy.read_bytes() != content
    ]
    study = replace(plan.study, notices=(*plan.notices, *notices))
    return ParticipantPlan(study, folder, selection, plan.cleaning, plan.fitting, plan.questions)


def _check_for_leftovers(plan: Plan, folder: Path) -> None:
    """Refuse earlier files of scans that are now excluded or gone, since the group level would still analyse them."""
    study = plan.study
    selection = plan.selection
    if selection.sessions or selection.filter or selection.bids_filter_file:
        return  # other commands may have reduced the other sessions
    scans = {(unit.subject, run.entities.get("ses")) for unit in study.subjects for run in unit.runs}
    subjects = {subject for subject, _ in scans} | {one.subject for one in study.exclusions}
    names = {path: entities_of(path) for path in derivatives.reduced_files_in(folder)}
    if leftovers := [
        path
        for path, name in names.items()
        if name["sub"] in subjects
        and name.get("task") == study.task
        and (name["sub"], name.get("ses")) not in scans
    ]:
        raise InputError(
            f"{brief_list(leftovers)}: reduced earlier, from scans that are now excluded or absent. The group level "
            "would still analyse them. Delete these files, or name this command's sessions with --session."
        )


def _as_participants(path: Path) -> bytes:
    """Return a study table as a TSV file whose rows have the ids and sessions that name the reduced files."""
    table = read_table(path, ID_COLUMNS)
    entries = list_entries(table, [])
    session = table.find(*SESSION_COLUMNS)
    keys = ("", table.find(*ID_COLUMNS), session)
    others = [name for name in table.columns if name not in keys and table.columns.count(name) == 1]
    n_keys = 1 + any("ses" in entry.entities for entry in entries)
    rows = (
        [f"sub-{entry.label}", entry.session.text if entry.session else entry.entities.get("ses")][:n_keys]
        + [table.peek(entry.row, name) for name in others]
        for entry in entries
    )
    with TemporaryDirectory() as folder:
        copy = Path(folder, "table.tsv")
        write_tsv(copy, ["participant_id", session or "session_id"][:n_keys] + others, rows)
        return copy.read_bytes()


def _copies(study: Study, folder: Path) -> dict[Path, bytes]:
    """Return the content of the tables of covariates and of their sidecars, by their paths in the output `folder`."""
    source = study.source
    assert isinstance(source, Path)
    table = participants_file(source) if source.is_dir() else source
    tables = {folder / "participants.tsv": table} if table else {}
    if source.is_dir():
        sessions = [one.table.path for one in read_session_tables(source, table, study.subjects, Problems())]
        tables |= {folder / path.parent.name / path.name: path for path in sessions}
    tables |= {
        copy.with_suffix(".json"): found for copy, path in tables.items() for found in sidecars_of(path)[:1]
    }
    contents = {}
    for copy, path in tables.items():
        with open_input(path) as file:
            contents[copy] = _as_participants(path) if path == source else file.read()
    return contents


def prepare_folder(plan: ParticipantPlan) -> None:
    """Describe the output folder, and copy the tables of covariates there, so that it can be analysed anywhere.

    Every command of a job array writes the same files, and none is ever seen half written.
    """
    try:
        derivatives.describe_reduced(plan.output_dir)
        for copy, content in _copies(plan.study, plan.output_dir).items():
            if not copy.exists():
                copy.parent.mkdir(exist_ok=True)
                with replacing(copy) as file:
                    file.write(content)
    except OSError as error:
        raise RunError(f"Could not write in {plan.output_dir}: {cause_and_remedy(error)}.") from None
