"""Check a study and its settings before any heavy computation, and fill in the defaults that depend on the data."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from hcica_nipype.design.reference import reference_group
from hcica_nipype.design.units import all_runs
from hcica_nipype.errors import InputError, Problems
from hcica_nipype.files import brief_list
from hcica_nipype.model.hypotheses import check_model, check_test
from hcica_nipype.model.order.laplace import MAX_AUTO
from hcica_nipype.model.stack import model_dimensions
from hcica_nipype.outputs.publish import check_output_folder
from hcica_nipype.preprocess.denoising import CUSTOM
from hcica_nipype.results.measures import check_runs
from hcica_nipype.results.naming import check_template
from hcica_nipype.results.regions import read_regions
from hcica_nipype.settings import Cleaning, Fitting, Questions, Selection
from hcica_nipype.spaces.kinds import names_notices
from hcica_nipype.spaces.space import Space
from hcica_nipype.study.checks import smoothing_notice
from hcica_nipype.study.given_networks import (
    check_fits_space,
    check_refits,
    coverage_notices,
    with_given_networks,
)
from hcica_nipype.study.given_runs import GivenStudy, runs_of
from hcica_nipype.study.study import Study, load_study

DEFAULT_FWHM = 6.0


@dataclass(frozen=True)
class Plan:
    """A plan holds a study that has passed all checks, and its settings with every default filled in."""

    study: Study
    output_dir: Path | None
    """The folder for the results. The estimator has none."""
    selection: Selection
    cleaning: Cleaning
    fitting: Fitting
    questions: Questions

    @property
    def notices(self) -> Sequence[str]:
        """Return what the checks have to tell the user."""
        return self.study.notices


def _smoothing(study: Study, asked: float | None) -> tuple[float, list[str]]:
    """Return the FWHM of the smoothing, in mm, and any notices about it.

    `asked` is the user's value, or None for the default: 6 mm, or none if the runs are already denoised. If the runs
    cannot be smoothed, the default is dropped with a notice, but a value from the user is an error.
    """
    space = study.columns
    if space is None:
        if asked:
            raise InputError("Arrays cannot be smoothed without their mask. Give a mask, or set fwhm=0.")
        return 0.0, []
    default = 0.0 if study.is_denoised else DEFAULT_FWHM
    fwhm = default if asked is None else asked
    if fwhm and space.missing_geometry_reason:
        if asked:
            raise InputError(
                f"--fwhm {asked:g}: these runs cannot be smoothed. {space.missing_geometry_reason} Or leave --fwhm out."
            )
        return 0.0, [f"The runs are not smoothed. {space.missing_geometry_reason}"]
    notice = smoothing_notice(space, fwhm)
    if notice and asked is None:
        raise InputError(f"{study.source}: {notice}")
    return fwhm, [notice] if notice else []


def _check_dimensions(study: Study, fitting: Fitting, problems: Problems) -> None:
    """Refuse reduced subjects who kept fewer principal components than the model needs."""
    assert study.reduced
    assert study.columns
    if fitting._all_dimensions:
        needed = math.inf
        option = "--model dual-regression"
    else:
        needed = model_dimensions(fitting._order or MAX_AUTO, study.columns.size)
        option = f"--n-components {fitting.n_components}"
    is_open = not fitting._all_dimensions and (fitting._order is None or bool(fitting.networks))
    short = [
        f"sub-{unit.label}"
        for unit in study.subjects
        for header in map(study.reduced.header_of, unit.runs)
        if header["n_dimensions"] < min(needed, header["rank"]) and not (is_open and header["is_trimmed"])
    ]
    if short:
        problems.add(
            f"{brief_list(dict.fromkeys(short), 10)}: kept too few dimensions for {option}. Give that option to the "
            "participant level too, and reduce them again."
        )


def check_against_space(questions: Questions, space: Space | None, problems: Problems) -> None:
    """Check that the `questions` can be asked of these voxels, vertices or parcels."""
    if space and questions.template:
        with problems.collect():
            check_fits_space(questions.template, space)
    if questions.regions:
        with problems.collect():
            read_regions(questions.regions, space)


def make_plan(
    source: str | Path | GivenStudy,
    output_dir: str | Path | None,
    formula: str | None,
    selection: Selection,
    cleaning: Cleaning,
    fitting: Fitting,
    questions: Questions,
) -> Plan:
    """Find a study's runs and covariates, check them and the settings, and return the `Plan`.

    The command, the study's workflow and the estimator all begin here. Only quick checks are made. All problems that
    they find are raised together, in one `InputError`.
    """
    problems = Problems()
    with problems.collect():
        if output_dir is not None:
            check_output_folder(Path(output_dir))
    asked = fitting
    with problems.collect():
        fitting = with_given_networks(fitting)
    with problems.collect():
        check_refits(questions.robustness and bool(fitting.networks))
    with problems.collect():
        check_test(questions.test, fitting.model)
    with problems.collect():
        if questions.template:
            check_template(questions.template)
    with problems.collect():
        study = load_study(source, formula, selection, cleaning, fitting._order, questions)
        check_model(fitting.model, study.design)
        with problems.collect():
            if questions.reference:
                reference_group(study.design, questions.reference)
        with problems.collect():
            times = [(str(run.bold), run.repetition_time) for run in all_runs(study.subjects)]
            check_runs(questions.measures, times)
        if study.reduced:
            cleaning = study.reduced.cleaning
            _check_dimensions(study, fitting, problems)
        fwhm, notices = _smoothing(study, cleaning.fwhm)
        space = study.columns
        check_against_space(questions, space, problems)
        if space and fitting.networks:
            check_fits_space(fitting.networks, space)
        fitting = with_given_networks(asked, space)
        notices += coverage_notices(fitting.networks, space)
        notices += names_notices(fitting.networks, questions.template)
        is_group = formula is not None or isinstance(source, GivenStudy)
        if len(study.subjects) < 2 and is_group:
            problems.add(
                f"{source}: has one subject, but a group analysis needs at least two. Select more subjects."
            )
    n_networks = fitting._order or MAX_AUTO
    for word in map(str, questions.test_networks):
        if word.isdecimal() and not 1 <= int(word) <= n_networks:
            problems.add(f"--test-networks {word}: there is no such network. Count from 1 to {n_networks}.")
    problems.raise_any()
    study = replace(study, notices=(*study.notices, *notices))
    has_regressors = any(run.regressors is not None for run in runs_of(study.subjects))
    cleaning = replace(cleaning, denoise=CUSTOM if has_regressors else str(study.denoising), fwhm=fwhm)
    folder = None if output_dir is None else Path(output_dir).absolute()
    return Plan(study, folder, selection, cleaning, fitting, questions)
