"""Provide the Nipype interfaces that write a fit's population maps, subject maps, time courses and tables."""

from pathlib import Path
from typing import Any

import numpy as np

from hcica_nipype.design.contrasts import check_questions
from hcica_nipype.errors import Problems
from hcica_nipype.files import plural
from hcica_nipype.interfaces import fields
from hcica_nipype.interfaces.base import Stage, StageOutputSpec
from hcica_nipype.model.hypotheses import subgroup_maps
from hcica_nipype.model.layout.chunks import release
from hcica_nipype.outputs import derivatives
from hcica_nipype.outputs.derivatives import MAP_UNITS, OutputWriter
from hcica_nipype.outputs.stored_fit import load_analysis
from hcica_nipype.results.fitted import Analysis
from hcica_nipype.results.naming import network_names
from hcica_nipype.settings import Questions


def _write_tables(writer: OutputWriter, analysis: Analysis) -> None:
    """Write the tables of the design matrix, the subjects' regression weights and the fit's iterations."""
    fit = analysis.fit
    design = analysis.design
    about: dict[str, Any] = {
        "Description": f"The design of {design.formula}. The fit centres it and adds an intercept."
    }
    about |= {
        column: {"Description": text}
        for column, text in zip(design.columns, design.descriptions, strict=True)
    }
    writer.unit_table(derivatives.DESIGN, design, design.columns, design.matrix, about)
    networks = network_names(len(fit.weights))
    about = {"Description": "Each subject's weight in each network's regression."}
    if design.groupings:
        about = {
            "Description": "Each network's working covariance. The column with the network's name holds each row's "
            "weight, which is one over the variance that the row shares with no other. The further columns hold the "
            "variances that it shares with the other rows of its subject or of its block."
        }
    shared_columns = [
        f"{network}_shared_{name or 'subject'}" for network in networks for name in design.groupings
    ]
    values = np.vstack([fit.weights, fit.shared.reshape(len(shared_columns), len(design.units))])
    writer.unit_table(derivatives.WEIGHTS, design, [*networks, *shared_columns], values.T, about)
    if len(fit.change):
        steps = zip(
            range(1, len(fit.change) + 1), fit.log_likelihood.tolist(), fit.change.tolist(), strict=True
        )
        about = {
            "Description": "The log-likelihood before each iteration, and the relative change that it made."
        }
        writer.table(derivatives.ITERATIONS, ["iteration", "log_likelihood", "change"], steps, about)


class _PopulationInputs(fields.FitInputs):
    subgroups = fields.setting(
        Questions,
        "subgroups",
        desc='named subgroups to predict maps for, such as {"old": "group=patient, age=60"}',
    )


class _PopulationOutputs(StageOutputSpec):
    mask_file = fields.made_file("the mask of the voxels that were analysed")
    components_file = fields.made_file("population maps at the sample's average covariates")
    probability_file = fields.made_file("each voxel's probability of activation in the population maps")
    components_files = fields.made_files("the population maps, followed by the maps of each subgroup")
    probability_files = fields.made_files(
        "the probabilities of activation of the population, and then of each subgroup"
    )


class PopulationMaps(Stage):
    """Write the population maps, those of any subgroups, and the tables of the design and the fit.

    Takes `fit_file` and `subgroups`. Gives `mask_file`, `components_file` and `probability_file`;
    `components_files` and `probability_files` add those of the subgroups.
    """

    input_spec = _PopulationInputs
    output_spec = _PopulationOutputs
    compiled = True

    def _compute(self, folder: Path) -> dict[str, Any]:
        analysis = load_analysis(self.inputs.fit_file)
        writer = OutputWriter(folder)
        fit = analysis.fit
        space = analysis.sample.known_space
        subgroups = fields.given(self.inputs.subgroups, {})
        problems = Problems()
        check_questions(analysis.design, {}, subgroups, problems, [])
        problems.raise_any()
        about = {
            "Description": f"The {plural(space.noun)} that were analysed.",
            "Units": "1 inside, 0 outside",
            "Type": "Brain",
        }
        mask = writer.mask(space, about)
        _write_tables(writer, analysis)
        components = []
        probabilities = []
        for name, spec in [(None, "the sample's average covariates"), *subgroups.items()]:
            if name:
                maps, activation = subgroup_maps(fit, analysis.design, spec)
            else:
                maps = fit.population
                activation = fit.activation
            about = {
                "Description": f"The networks at {spec}.",
                "Units": MAP_UNITS,
                "Model": fit.settings.model,
            }
            components.append(writer.maps(derivatives.components("population", name), space, maps, about))
            about |= {"Description": f"The probability of activation at {spec}.", "Units": "probability"}
            probabilities.append(writer.maps(derivatives.probseg(name), space, activation, about))
        return {
            "mask_file": mask,
            "components_file": components[0],
            "probability_file": probabilities[0],
            "components_files": components,
            "probability_files": probabilities,
        }


class _SubjectOutputs(StageOutputSpec):
    components_files = fields.made_files("each subject's maps")
    mixing_files = fields.made_files("each run's time courses")


class SubjectMaps(Stage):
    """Write each subject's maps and each run's time courses.

    Takes `fit_file`. Gives `components_files`, one for each subject or visit, and `mixing_files`, one for each run.
    """

    input_spec = fields.FitInputs
    output_spec = _SubjectOutputs

    def _compute(self, folder: Path) -> dict[str, Any]:
        analysis = load_analysis(self.inputs.fit_file)
        writer = OutputWriter(folder)
        fit = analysis.fit
        space = analysis.sample.known_space
        centred = analysis.design.centred
        units = "arbitrary: the scale of the cleaned data"
        if fit.settings.model == "dual-regression":
            units = "standard deviations, over all of the subject's or visit's runs"
        components = []
        mixing = []
        subjects = analysis.sample.subjects
        labels = derivatives.unit_labels(analysis.design)
        for index, (subject, label) in enumerate(zip(subjects, labels, strict=True)):
            about: dict[str, Any] = {"Description": "The subject's map of each network.", "Units": MAP_UNITS}
            if label != subject.label:
                about["Subject"] = f"sub-{subject.label}"
            maps = fit.subject_maps(index, centred[index])
            components.append(writer.maps(derivatives.subject_components(label), space, maps, about))
            release(fit.unmixed)
            names = derivatives.mixing_names(label, [run.entities for run in subject.runs])
            for name, (run, courses) in zip(names, subject.by_run(fit.time_courses[index]), strict=True):
                about = {
                    "Description": "The networks' time courses, with a row for each volume. A dropped volume has n/a.",
                    "Units": units,
                    "RepetitionTime": run.repetition_time,
                    "Source": run.bold,
                }
                rows = np.round(courses, 6).tolist()
                mixing.append(writer.table(name, network_names(courses.shape[1]), rows, about))
        return {"components_files": components, "mixing_files": mixing}
