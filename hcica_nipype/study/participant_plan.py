"""Check the runs that the participant level is to reduce, and give its output folder the tables of covariates."""

from dataclasses import dataclass, replace
from pathlib import Path

from hcica_nipype.errors import InputError, Problems, RunError
from hcica_nipype.files import absolute, open_input
from hcica_nipype.outputs import derivatives
from hcica_nipype.outputs.archive import replacing
from hcica_nipype.outputs.locks import cause_and_remedy
from hcica_nipype.outputs.publish import check_reduced_folder
from hcica_nipype.settings import Cleaning, Fitting, Questions, Selection
from hcica_nipype.study.levels import sidecars_of
from hcica_nipype.study.plan import Plan, make_plan
from hcica_nipype.study.sources.bids import participants_file, read_session_tables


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
    with problems.collect():
        check_reduced_folder(absolute(output_dir))
    with problems.collect():
        plan = make_plan(source, None, None, selection, cleaning, fitting, Questions())
    problems.raise_any()
    folder = absolute(output_dir)
    # A table that is there already may have been joined with another site's, or corrected.
    notices = [
        f"{copy} differs from {original}, and is kept. The group level reads that copy: delete it to have it made "
        "again."
        for copy, original in _copies(plan, folder).items()
        if copy.exists() and copy.read_bytes() != original.read_bytes()
    ]
    study = replace(plan.study, notices=(*plan.notices, *notices))
    return ParticipantPlan(study, folder, selection, plan.cleaning, plan.fitting, plan.questions)


def _copies(plan: Plan, folder: Path) -> dict[Path, Path]:
    """Return the tables of covariates and their sidecars, by the paths of their copies in the output `folder`."""
    source = plan.study.source
    assert isinstance(source, Path)
    given = plan.selection.covariates
    table = absolute(given) if given else participants_file(source) if source.is_dir() else source
    tables = {folder / f"participants{table.suffix}": table} if table else {}
    if source.is_dir():
        sessions = (
            one.table.path for one in read_session_tables(source, table, plan.study.subjects, Problems())
        )
        tables |= {folder / path.parent.name / path.name: path for path in sessions}
    for path in tables.values():
        open_input(path).close()  # it names a table that is absent, or was never downloaded
    sidecars = {
        copy.with_suffix(".json"): found for copy, path in tables.items() for found in sidecars_of(path)[:1]
    }
    return tables | sidecars


def prepare_folder(plan: ParticipantPlan) -> None:
    """Describe the output folder, and copy the tables of covariates there, so that it can be analysed anywhere.

    Every command of a job array writes the same files, and none is ever seen half written.
    """
    try:
        derivatives.describe_reduced(plan.output_dir)
        for copy, original in _copies(plan, plan.output_dir).items():
            if not copy.exists():
                copy.parent.mkdir(exist_ok=True)
                with replacing(copy) as file:
                    file.write(original.read_bytes())
    except OSError as error:
        raise RunError(f"Could not write in {plan.output_dir}: {cause_and_remedy(error)}.") from None
