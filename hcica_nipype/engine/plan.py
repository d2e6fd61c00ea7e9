"""A study and its settings, checked before any heavy work."""

from dataclasses import asdict, dataclass, replace
from pathlib import Path

from hcica_nipype.engine.resources import StudySize
from hcica_nipype.errors import Problems
from hcica_nipype.model.order.laplace import MAX_AUTO
from hcica_nipype.model.questions import check_model, check_test
from hcica_nipype.outputs.given_networks import with_given_networks
from hcica_nipype.outputs.name_tables import names_notices
from hcica_nipype.outputs.publish import check_output_folder
from hcica_nipype.outputs.templates import check_template
from hcica_nipype.settings import Cleaning, Fitting, Questions, Selection
from hcica_nipype.study.study import Study, load_study

DEFAULT_FWHM = 6.0


@dataclass(frozen=True)
class Plan:
    """A checked study, with every default settled."""

    study: Study
    output_dir: Path
    selection: Selection
    cleaning: Cleaning
    fitting: Fitting
    questions: Questions

    @property
    def size(self) -> StudySize:
        study = self.study
        longest = max(sum(study.volumes[run.bold] for run in subject.runs) for subject in study.subjects)
        return StudySize(
            n_voxels=study.n_voxels,
            grid_voxels=study.grid_voxels,
            n_volumes=longest,
            n_columns=len(study.design.columns),
        )


def make_plan(
    source: str | Path,
    output_dir: str | Path,
    formula: str,
    selection: Selection,
    cleaning: Cleaning,
    fitting: Fitting,
    questions: Questions,
) -> Plan:
    """Check all that can be checked without heavy work, and raise every problem at once."""
    problems = Problems()
    with problems.collect():
        check_output_folder(Path(output_dir))
    with problems.collect():
        fitting = with_given_networks(fitting)
    with problems.collect():
        check_test(questions.test, fitting.model)
    with problems.collect():
        if questions.template:
            check_template(questions.template)
    with problems.collect():
        study = load_study(
            source,
            formula,
            **asdict(selection),
            denoise=cleaning.denoise,
            n_components=fitting._order,
            contrasts=questions.contrasts,
            subgroups=questions.subgroups,
        )
        check_model(fitting.model, study.design)
        if len(study.subjects) < 2:
            problems.add(f"{source}: has one subject, but a group analysis needs at least two. Select more.")
    for word in map(str, questions.test_networks):
        if word.isdecimal() and not 1 <= int(word) <= (fitting._order or MAX_AUTO):
            problems.add(
                f"--test-networks {word}: there is no such network. Count from 1 to {fitting._order or MAX_AUTO}."
            )
    problems.raise_any()
    study = replace(study, notices=(*study.notices, *names_notices(fitting.networks, questions.template)))
    fwhm = DEFAULT_FWHM * (study.kind == "fmriprep") if cleaning.fwhm is None else cleaning.fwhm
    cleaning = replace(cleaning, denoise=str(study.denoising), fwhm=fwhm)
    return Plan(study, Path(output_dir).absolute(), selection, cleaning, fitting, questions)
