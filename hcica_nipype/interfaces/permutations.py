"""Interfaces for family-wise error: chunks of permutations, and the p-values from all chunks."""

from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import InputMultiObject, traits

from hcica_nipype import analysis as steps
from hcica_nipype.errors import InputError
from hcica_nipype.files import plural
from hcica_nipype.interfaces import fields
from hcica_nipype.interfaces.base import Stage, StageInputSpec, StageOutputSpec
from hcica_nipype.model.family_wise import KINDS, corrected_maps
from hcica_nipype.model.questions import list_questions
from hcica_nipype.outputs import derivatives
from hcica_nipype.outputs.archive import read_archive, write_archive
from hcica_nipype.outputs.stored_fit import Analysis, load_analysis
from hcica_nipype.settings import Fitting, Questions

_KIND = "chunk of permutations"


def _shape(analysis: Analysis, n_questions: int) -> tuple[int, int, int]:
    """Tests, networks, and kinds of score: TFCE needs neighbours."""
    has_tfce = analysis.sample.space and analysis.sample.space.enhancement
    return n_questions, len(analysis.fit.unmixed), len(KINDS) if has_tfce else 1


class _QuestionInputs(StageInputSpec):
    fit_file = fields.needed_file("from EMFit or HCICA.save")
    contrasts = fields.setting(Questions, "contrasts", desc="further contrasts by name, as for WaldTest")


class _ChunkInputs(_QuestionInputs):
    first = traits.Range(low=0, value=0, usedefault=True, desc="the number of the first permutation, from 0")
    count = traits.Range(low=1, mandatory=True, desc="permutations in this chunk")
    random_seed = fields.setting(Fitting, "random_seed", desc="with its number, fixes a permutation")


class _ChunkOutputs(StageOutputSpec):
    maxima_file = fields.made_file("the largest statistic and TFCE score, by test, network and permutation")


class PermutationChunk(Stage):
    """Null maxima of every test of `WaldTest`, under a range of permutations.

    Takes `fit_file`, `contrasts`, and the range as `first` and `count`. Gives `maxima_file`, for `FamilyWise`.
    """

    input_spec = _ChunkInputs
    output_spec = _ChunkOutputs

    def _compute(self, folder: Path) -> dict[str, Any]:
        inputs = self.inputs
        analysis = load_analysis(inputs.fit_file)
        questions = list_questions(analysis.design, fields.given(inputs.contrasts, {}))
        numbers = range(inputs.first, inputs.first + inputs.count)
        threads = max(1, inputs.num_threads)
        # The observed maxima tell which fit and which test a chunk belongs to.
        observed = np.empty(_shape(analysis, len(questions)))
        maxima = np.empty((*observed.shape, inputs.count))
        for index, question in enumerate(questions):
            networks = steps.permute(analysis, question, inputs.random_seed, numbers, threads)
            for network, (scores, null) in enumerate(networks):
                observed[index, network] = scores.max(axis=1)
                maxima[index, network] = null
        header = {"seed": inputs.random_seed, "first": inputs.first, "count": inputs.count}
        write_archive(folder / "maxima.npz", _KIND, header, {"observed": observed, "maxima": maxima})
        return {"maxima_file": str(folder / "maxima.npz")}


class _FamilyWiseInputs(_QuestionInputs):
    maxima_files = InputMultiObject(
        fields.GivenFile(exists=True),
        mandatory=True,
        desc="from PermutationChunk, for this fit and contrasts",
    )
    across_networks = fields.setting(Questions, "fwe_across_networks")
    fit_tail = fields.setting(Questions, "fwe_fit_tail")


class _FamilyWiseOutputs(StageOutputSpec):
    pmax_files = fields.made_files("by the maximum statistic, for each of WaldTest's names")
    ptfce_files = fields.made_files(
        "by the maximum TFCE score, for each of WaldTest's names; none without neighbours"
    )


def _foreign(path: str) -> InputError:
    return InputError(
        f"{path}: was made from another fit or other contrasts. Give PermutationChunk the same ones."
    )


class FamilyWise(Stage):
    """Family-wise p-values of every test, from the null maxima of all chunks.

    Takes `fit_file`, `contrasts` and `maxima_files`. Gives `pmax_files` and `ptfce_files`.
    """

    input_spec = _FamilyWiseInputs
    output_spec = _FamilyWiseOutputs

    def _chunks(self, shape: tuple[int, ...]) -> tuple[dict[str, dict[str, Any]], list[int]]:
        """Each file's arrays, and the seeds."""
        chunks = {}
        seen = set[tuple[int, int]]()
        for path in self.inputs.maxima_files:
            header, chunks[path] = read_archive(path, _KIND)
            if chunks[path]["observed"].shape != shape:
                raise _foreign(path)
            own = {(header["seed"], header["first"] + number) for number in range(header["count"])}
            if own & seen:
                raise InputError(f"{path}: repeats permutations of another chunk. Give each its own range.")
            seen |= own
        return chunks, sorted({seed for seed, _ in seen})

    def _compute(self, folder: Path) -> dict[str, Any]:
        inputs = self.inputs
        analysis = load_analysis(inputs.fit_file)
        share = derivatives.Share(folder)
        fit = analysis.fit
        space = analysis.sample.known_space
        questions = list_questions(analysis.design, fields.given(inputs.contrasts, {}))
        chunks, seeds = self._chunks(_shape(analysis, len(questions)))
        outputs: dict[str, list[str]] = {f"{kind}_files": [] for kind in KINDS}
        for index, question in enumerate(questions):
            observed = np.array([scores for scores, _ in steps.permute(analysis, question)])
            for path, chunk in chunks.items():
                if not np.allclose(chunk["observed"][index], observed.max(axis=2), rtol=1e-4):
                    raise _foreign(path)
            maxima = np.concatenate([chunk["maxima"][index] for chunk in chunks.values()], axis=2)
            about = {
                "Contrast": question.description,
                "Model": fit.settings.model,
                "Test": "F" if question.weights is None else "t",
                "PermutationMethod": "wild bootstrap of blocks" if analysis.design.groupings else "Smith",
                "Permutations": maxima.shape[2],
                "RandomSeed": seeds[0] if len(seeds) == 1 else seeds,
                "CorrectedOver": (
                    f"the {plural(space.noun)} of "
                    f"{'all networks' if inputs.across_networks else 'each network'}"
                ),
            }
            if inputs.fit_tail:
                about["TailApproximation"] = "generalised extreme value, below p = 0.1, where it fits"
            for kind, p in corrected_maps(observed, maxima, inputs.across_networks, inputs.fit_tail).items():
                sidecar = (
                    about | {"TFCE": space.enhancement.about}
                    if kind == "ptfce" and space.enhancement
                    else about
                )
                name = derivatives.statmap(question.name, kind)
                outputs[f"{kind}_files"].append(share.statistic(name, kind, space, p, sidecar))
        return outputs
