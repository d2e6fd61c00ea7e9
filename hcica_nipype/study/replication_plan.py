"""Check that a new study can test the claims of an earlier one, and clean its runs as that one's were."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from hcica_nipype.design.units import all_runs
from hcica_nipype.errors import InputError, Problems
from hcica_nipype.files import plural
from hcica_nipype.options import flags_of, options_of
from hcica_nipype.outputs.derivatives import reduced_files_in
from hcica_nipype.outputs.stored_claims import claims_file_in, load_claims
from hcica_nipype.preprocess.denoising import CUSTOM
from hcica_nipype.results.claims import Claims
from hcica_nipype.results.recipe import Recipe
from hcica_nipype.results.replication import hypotheses_for
from hcica_nipype.settings import Cleaning, Fitting, Questions, Selection
from hcica_nipype.spaces.survey import notices_from_notes
from hcica_nipype.study.plan import Plan, make_plan

_FOR_A_REPLICATION = ("replicate", "alpha", "stability", "random_seed")


@dataclass(frozen=True)
class ReplicationPlan(Plan):
    """This plan holds a new study, and the claims that it will test."""

    claims: Claims


def _unused(fitting: Fitting, questions: Questions) -> Iterator[str]:
    """Yield the flag of each option that was set, although a replication has no use for it."""
    for group in (fitting, questions):
        for name, default, declared in options_of(group):
            if name not in _FOR_A_REPLICATION and getattr(group, name) != default:
                yield flags_of(name, declared)[0]


def _cleaning(earlier: Cleaning, asked: Cleaning, notices: list[str]) -> Cleaning:
    """Return the earlier study's cleaning, except where the user has asked for another."""
    changes = {}
    for name, default, declared in options_of(asked):
        if (value := getattr(asked, name)) not in (default, getattr(earlier, name)):
            if name == "voxel_scaling":
                raise InputError(
                    f"--voxel-scaling {value}: the claims need {earlier.voxel_scaling}. Leave it out."
                )
            changes[name] = value
            notices.append(
                f"{flags_of(name, declared)[0]} is {value}, but was {getattr(earlier, name)} in the earlier study. The "
                "tests stay valid, but may have less power."
            )
    return replace(earlier, **changes)


def check_same_space(name: str | None, recipe: Recipe) -> None:
    """Refuse new runs whose standard space has another `name` than that of the claims."""
    if name and recipe.space_name and name.lower() != recipe.space_name.lower():
        raise InputError(
            f"The runs are in the space {name}, but the claims are in {recipe.space_name}. Give runs in that space."
        )


def plan_replication(
    source: str | Path,
    output_dir: str | Path,
    formula: str,
    selection: Selection,
    cleaning: Cleaning,
    fitting: Fitting,
    questions: Questions,
) -> ReplicationPlan:
    """Check a new study as `make_plan` does, and then against the claims that the `questions` name."""
    if reduced_files_in(Path(source)):
        raise InputError(
            f"--replicate reads the runs in the earlier study's mask, but {source} holds reduced "
            "subjects. Give their images as the input."
        )
    file = claims_file_in(str(questions.replicate))
    claims = load_claims(file)
    if not claims.claims:
        raise InputError(
            f"{file}: that study had no finding, so nothing can replicate. Leave --replicate out."
        )
    if file.resolve().is_relative_to(Path(output_dir).resolve()):
        raise InputError(
            f"{output_dir}: holds the earlier study, which would be lost. Choose another output folder."
        )
    networks = claims.networks
    notices = []
    if unused := list(_unused(fitting, questions)):
        notices.append(
            f"A replication takes its networks and tests from the claims, and ignores {', '.join(unused)}."
        )
    cleaning = _cleaning(networks.recipe.cleaning, cleaning, notices)
    if cleaning.denoise == CUSTOM:
        raise InputError(
            "The earlier study regressed out confounds that were given in Python. Say with --denoise how these runs "
            "are to be denoised."
        )
    fitting = Fitting(n_components=len(networks.fit.population))
    questions = Questions(alpha=questions.alpha, replicate=file)
    # The runs are smoothed in the earlier study's space, whose meshes the claims hold.
    plan = make_plan(source, output_dir, formula, selection, replace(cleaning, fwhm=0.0), fitting, questions)

    study = plan.study
    problems = Problems()
    with problems.collect():
        hypotheses_for(claims, study.design)
    with problems.collect():
        check_same_space(study.space, networks.recipe)
    space = networks.sample.known_space
    try:
        notes = {run.bold: space.reading_notes(run.bold) for run in all_runs(study.subjects)}
        notices += notices_from_notes(notes)
    except InputError as error:
        problems.add(f"The runs do not have the {plural(space.noun)} of the claims in {file}. {error}")
    problems.raise_any()
    study = replace(study, notices=tuple(dict.fromkeys([*study.notices, *notices])))
    fitting = replace(fitting, model=networks.fit.settings.model)
    cleaning = replace(plan.cleaning, fwhm=cleaning.fwhm)
    return ReplicationPlan(study, plan.output_dir, selection, cleaning, fitting, questions, claims)
