"""Provide the Nipype interfaces that write the tables of clusters, task correlations and template matches."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import traits

from hcica_nipype.errors import InputError
from hcica_nipype.files import plural
from hcica_nipype.interfaces import fields
from hcica_nipype.interfaces.base import Stage, StageOutputSpec
from hcica_nipype.outputs import derivatives
from hcica_nipype.outputs.derivatives import OutputWriter, read_result
from hcica_nipype.outputs.stored_fit import load_analysis
from hcica_nipype.results.clusters import CORRECTIONS, cluster_columns, cluster_rows
from hcica_nipype.results.naming import template_table
from hcica_nipype.results.regions import read_regions
from hcica_nipype.settings import Questions
from hcica_nipype.study.events import ALL_EVENTS, run_correlations, summary_rows
from hcica_nipype.study.pairing import check_pairing, contrast_labels_in

_CORRECTION_KEYS = ("FDRMethod", "WithinActivation", "Permutations", "CorrectedOver", "TFCE")
_NETWORK = {"network": "The network's number, from 1. It is also the number of its volume in the maps."}
_TRIAL_TYPE = {
    "trial_type": f"The trial type in the events files. {ALL_EVENTS} stands for all events together."
}
_TASK_COLUMNS = {
    **_NETWORK,
    **_TRIAL_TYPE,
    "factor": "The factor of the design by which subjects are grouped; n/a in a row of all subjects.",
    "level": "The level of that factor; n/a in a row of all subjects.",
    "subjects": "The number of subjects who have events of this trial type.",
    "mean_r": "The mean over subjects of Pearson's r, which is first averaged over each subject's runs.",
    "sd_r": "The sample standard deviation of r over subjects.",
}
_RUN_COLUMNS = {
    "participant_id": "The subject's identifier.",
    "run": "The run's number among the subject's runs, from 1.",
    "entities": "The run's BIDS entities.",
    **_NETWORK,
    **_TRIAL_TYPE,
    "r": "Pearson's r of the time course with the task regressor, over the volumes that were kept.",
}


def _maps(desc: str, mandatory: bool = True) -> Any:
    return traits.List(fields.GivenFile(exists=True), mandatory=mandatory, desc=desc)


class _ClusterInputs(fields.FitInputs):
    names = traits.List(
        traits.Str, mandatory=True, desc="the names of the contrasts and F tests, from WaldTest"
    )
    z_files = _maps("the z maps of each test, from WaldTest")
    p_files = _maps("the uncorrected p maps of each test, from WaldTest")
    effect_files = _maps("the effect maps of each contrast, from WaldTest; F tests have none")
    q_files = _maps("the FDR-adjusted p maps of each test, from FDR")
    pmax_files = _maps("the p maps corrected by the maximum statistic, from FamilyWise", mandatory=False)
    ptfce_files = _maps("the p maps corrected by TFCE, from FamilyWise", mandatory=False)
    alpha = fields.setting(
        Questions, "alpha", desc="a voxel is in a cluster if any of its corrected p-values is below this"
    )
    regions_file = fields.optional_file(
        "an anatomical atlas with a table of names, to say where clusters lie"
    )

    def _files_found(self) -> list[Path]:
        return fields.names_tables(self.regions_file)


class _ClusterOutputs(StageOutputSpec):
    table_files = fields.made_files(
        "for each test, a table of the clusters of voxels that pass any correction"
    )
    corrected_table_files = fields.made_files(
        "for each test in turn, a table of clusters for each correction that was run: q, pmax, ptfce"
    )


class ClusterTables(Stage):
    """Write each test's tables of significant clusters: one for each correction, and one for all together.

    Takes `fit_file`, `alpha` and the tests' `names`, with their `z_files`, `p_files`, `effect_files`, `q_files`
    and any `pmax_files`, `ptfce_files` and `regions_file`. Gives `corrected_table_files` and `table_files`.
    """

    input_spec = _ClusterInputs
    output_spec = _ClusterOutputs

    def _files(self, terms: set[str]) -> dict[str, dict[str, str]]:
        """Match the input files to the tests, and return their paths by test name and then by statistic.

        `terms` holds the names of the F tests, which have no effect maps.
        """
        files: dict[str, dict[str, str]] = {name: {} for name in self.inputs.names}
        if len({name.casefold() for name in files}) < len(self.inputs.names):
            raise InputError(
                f"Two of the names {', '.join(self.inputs.names)} are the same, ignoring case. Give each its own."
            )
        for statistic in ("z", "effect", "p", *CORRECTIONS):
            paths = fields.given(getattr(self.inputs, f"{statistic}_files"))
            names = [name for name in files if statistic != "effect" or name not in terms]
            if paths is None or (statistic == "ptfce" and not paths):
                continue
            if len(paths) != len(names):
                raise InputError(
                    f"There are {len(paths)} {statistic}_files for {', '.join(names)}. Give one for each."
                )
            check_pairing(names, contrast_labels_in(paths), f"Give {statistic}_files in the order of names.")
            for name, path in zip(names, paths, strict=True):
                files[name][statistic] = path
        return files

    def _compute(self, folder: Path) -> dict[str, Any]:
        analysis = load_analysis(self.inputs.fit_file)
        writer = OutputWriter(folder)
        alpha = self.inputs.alpha
        space = analysis.sample.known_space
        regions = analysis.recipe.regions
        if self.inputs.regions_file:
            regions = read_regions(self.inputs.regions_file, space)
        kind_of_column = plural(space.noun).capitalize()
        outputs: dict[str, list[str]] = {"table_files": [], "corrected_table_files": []}
        for name, files in self._files(set(analysis.design.f_test_names)).items():
            maps = {
                kind: read_result(
                    path, space, like=analysis.fit.population, probability=kind not in ("z", "effect")
                )
                for kind, path in files.items()
            }
            columns = cluster_columns(maps, space, regions)
            corrections = [kind for kind in CORRECTIONS if kind in maps]
            for correction in (None, *corrections):
                tests = [correction] if correction else corrections
                about = {
                    "Description": (
                        f"{kind_of_column} with {' or '.join(tests)} below alpha, {space.methods['joined']}."
                    ),
                    "Alpha": alpha,
                }
                if correction:
                    source = derivatives.read_sidecar(files[correction])
                    about["Correction"] = correction
                    about |= {key: source[key] for key in _CORRECTION_KEYS if key in source}
                rows = cluster_rows(maps, space, regions, tests, alpha)
                table = writer.described_table(derivatives.clusters(name, correction), columns, rows, **about)
                outputs["corrected_table_files" if correction else "table_files"].append(table)
        return outputs


class _TaskInputs(fields.FitInputs):
    events_files = traits.List(
        traits.List(traits.Union(None, fields.GivenFile())),
        mandatory=True,
        desc="for each subject, a BIDS events file or None for each run",
    )


class _TaskOutputs(StageOutputSpec):
    table_file = fields.made_file(
        "a table of the correlations' mean and SD over all subjects, and within each factor level"
    )
    runs_file = fields.made_file("a table of each run's correlations with the task")
    notices = traits.List(traits.Str, desc="a message for each run that was left out, with the reason")


class TaskCorrelation(Stage):
    """Correlate each network's time courses with the task. A run with unusable events is left out.

    Takes `fit_file` and `events_files`. Gives the summary `table_file`, `runs_file` and `notices`.
    """

    input_spec = _TaskInputs
    output_spec = _TaskOutputs

    def _compute(self, folder: Path) -> dict[str, Any]:
        analysis = load_analysis(self.inputs.fit_file)
        writer = OutputWriter(folder)
        found, notices = run_correlations(analysis, self.inputs.events_files)
        by_run = []
        for correlation in found:
            run = analysis.sample.subjects[correlation.subject].runs[correlation.run]
            entities = "_".join(f"{key}-{value}" for key, value in run.entities.items()) or None
            subject = f"sub-{analysis.design.subjects[correlation.subject].removeprefix('sub-')}"
            for network, r in enumerate(correlation.r, 1):
                by_run.append((subject, correlation.run + 1, entities, network, correlation.trial_type, r))
        about = {
            "Description": "The correlations of the networks' time courses with the task's events, after the "
            "events were convolved with SPM's canonical haemodynamic response.",
            "Notices": notices,
        }
        summary = summary_rows(found, analysis.design)
        return {
            "table_file": writer.described_table(
                derivatives.TASK_CORRELATIONS, _TASK_COLUMNS, summary, **about
            ),
            "runs_file": writer.described_table(derivatives.RUN_CORRELATIONS, _RUN_COLUMNS, by_run, **about),
            "notices": notices,
        }


class _TemplateInputs(fields.FitInputs):
    template_file = fields.needed_file(
        "a 4D image with one template map per volume, or a 3D atlas of integer labels, on any grid"
    )


class _TemplateOutputs(StageOutputSpec):
    table_file = fields.made_file("a table of each network's best and second best match in the template")


class TemplateMatch(Stage):
    """Find the template map or atlas label that correlates best with each population map.

    Takes `fit_file` and `template_file`. Gives `table_file`.
    """

    input_spec = _TemplateInputs
    output_spec = _TemplateOutputs

    def _compute(self, folder: Path) -> dict[str, Any]:
        analysis = load_analysis(self.inputs.fit_file)
        table = template_table(
            self.inputs.template_file, analysis.fit.population, analysis.sample.known_space
        )
        return {"table_file": OutputWriter(folder).plain_table(derivatives.TEMPLATE_MATCHES, table)}
