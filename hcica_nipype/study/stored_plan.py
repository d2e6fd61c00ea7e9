"""Check the questions that are asked of a stored fit, which needs neither its images nor its work folder."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from hcica_nipype.design.contrasts import check_questions
from hcica_nipype.design.reference import reference_group
from hcica_nipype.errors import Problems
from hcica_nipype.files import absolute
from hcica_nipype.model.hypotheses import check_test, list_hypotheses
from hcica_nipype.options import flags_of, options_of
from hcica_nipype.outputs import derivatives
from hcica_nipype.outputs.publish import check_output_folder
from hcica_nipype.outputs.stored_fit import load_analysis
from hcica_nipype.results.fitted import Analysis
from hcica_nipype.results.measures import check_runs
from hcica_nipype.results.naming import tested_networks
from hcica_nipype.results.record import settings_of
from hcica_nipype.settings import Cleaning, Fitting, Questions, Selection
from hcica_nipype.spaces.kinds import names_notices
from hcica_nipype.study.plan import check_against_space


@dataclass(frozen=True)
class StoredPlan:
    """This plan holds a stored fit, and the questions that it will be asked."""

    fit_file: Path
    analysis: Analysis
    output_dir: Path
    questions: Questions
    """The fit's own questions, with the user's changes. The template and the regions are set only if they are new."""
    notices: list[str]


def stored_fit_in(source: str | Path) -> Path | None:
    """Return the stored fit that `source` is, or that it holds as an output folder. Return None for other input."""
    path = absolute(source)
    if (path / derivatives.FIT).is_file():
        return path / derivatives.FIT
    return path if path.suffix.lower() == ".npz" else None


def plan_for_fit(fit_file: Path, output_dir: str | Path, given: Mapping[str, Any]) -> StoredPlan:
    """Open a stored fit, and check what it is asked. `given` holds the formula and the settings that the user gave."""
    analysis = load_analysis(fit_file)
    design = analysis.design
    output_dir = Path(output_dir).absolute()
    problems = Problems()
    with problems.collect():
        check_output_folder(output_dir)
    is_earlier = analysis.other_version and analysis.recipe.networks is None  # its fit has no questions
    if is_earlier and fit_file.resolve().is_relative_to(output_dir.resolve()):
        problems.add(
            f"{output_dir}: holds results of {analysis.other_version}, which its fit cannot all give again. Choose "
            "another output folder, so that they are kept."
        )

    if given.get("replicate"):
        problems.add(
            f"--replicate needs the new study's runs, but {fit_file} is a fit. Give the study as the input."
        )
    if given.get("robustness") and not analysis.recipe.questions.robustness:
        problems.add(
            f"--robustness needs the study's runs, but {fit_file} is a fit. Give the study as the input."
        )
    stored = settings_of(analysis) | {"formula": design.formula}
    flags = {"formula": "--formula"}
    for group in (Selection, Cleaning, Fitting):
        flags |= {name: flags_of(name, declared)[0] for name, _, declared in options_of(group)}
    for name in sorted(flags.keys() & given.keys()):
        if str(given[name]).replace(" ", "") != str(stored[name]).replace(" ", ""):
            problems.add(
                f"{flags[name]} {given[name]}: {fit_file} was fitted with {stored[name]}, and only its contrasts and "
                "tests can be changed. Leave the option out, or give the study itself as the input, to fit it again."
            )

    changes = {name: given[name] for name, _, _ in options_of(Questions) if name in given}
    questions = replace(replace(analysis.recipe.questions, template=None, regions=None), **changes)
    notices = names_notices(questions.template)
    if is_earlier:
        notices.append(
            f"The fit was stored by {analysis.other_version}, without the options for contrasts and tests, and without "
            "the notices about its inputs. Give those options again, and read the notices in its own report."
        )
    check_questions(design, questions.contrasts, questions.subgroups, problems, notices)
    with problems.collect():
        check_against_space(questions, analysis.sample.known_space, problems)
    with problems.collect():
        check_test(questions.test, analysis.fit.settings.model)
    with problems.collect():
        check_runs(questions.measures, analysis.sample.repetition_times)
    with problems.collect():
        if questions._has_pages or "extent" in questions.measures:
            analysis.scans.scan(0)  # it refuses the fit of an earlier version
        if questions.reference:
            reference_group(design, questions.reference)
    problems.raise_any()
    list_hypotheses(design, questions.contrasts)  # it refuses a contrast that too few blocks bear on
    tested_networks(analysis.asking(questions).networks, questions.test_networks)
    return StoredPlan(fit_file, analysis, output_dir, questions, notices)
