"""Provide the Nipype interfaces that run permutations in chunks, and combine them into family-wise p-values."""

from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import InputMultiObject, traits

from hcica_nipype import analysis as steps
from hcica_nipype.errors import InputError
from hcica_nipype.files import plural
from hcica_nipype.interfaces import fields
from hcica_nipype.interfaces.base import Stage, StageOutputSpec
from hcica_nipype.model.family_wise import KINDS, corrected_maps
from hcica_nipype.model.hypotheses import list_hypotheses
from hcica_nipype.outputs import derivatives
from hcica_nipype.outputs.archive import read_archive, write_archive
from hcica_nipype.outputs.stored_fit import load_analysis
from hcica_nipype.results.fitted import Analysis
from hcica_nipype.settings import Fitting, Questions

_KIND = "chunk of permutations"


def _shape(analysis: Analysis, n_hypotheses: int) -> tuple[int, int, int]:
    """Return the numbers of tests, networks and kinds of score (two if the data allow TFCE, and otherwise one)."""
    has_tfce = analysis.sample.space and analysis.sample.space.enhancement
    return n_hypotheses, len(analysis.fit.unmixed), len(KINDS) if has_tfce else 1


class _ChunkInputs(fields.ContrastInputs):
    first = traits.Range(low=0, value=0, usedefault=True, desc="the number of the first permutation, from 0")
    count = traits.Range(low=1, mandatory=True, desc="the number of permutations in this chunk")
    random_seed = fields.setting(
        Fitting, "random_seed", desc="the seed of the sequence of permutations; use the same for all chunks"
    )


class _ChunkOutputs(StageOutputSpec):
    maxima_file = fields.made_file(
        "the largest statistic and TFCE score of each test, network and permutation"
    )


class PermutationChunk(Stage):
    """Run a range of permutations, and save the maximum statistic of each test of `WaldTest` under each.

    Takes `fit_file`, `contrasts`, and the range as `first` and `count`. Gives `maxima_file`, for `FamilyWise`.
    """

    input_spec = _ChunkInputs
    output_spec = _ChunkOutputs

    def _compute(self, folder: Path) -> dict[str, Any]:
        inputs = self.inputs
        analysis = load_analysis(inputs.fit_file)
        hypotheses = list_hypotheses(analysis.design, fields.given(inputs.contrasts, {}))
        numbers = range(inputs.first, inputs.first + inputs.count)
        threads = max(1, inputs.num_threads)
        # The observed maxima tell which fit and which test a chunk belongs to.
        observed = np.empty(_shape(analysis, len(hypotheses)))
        maxima = np.empty((*observed.shape, inputs.count))
        for index, hypothesis in enumerate(hypotheses):
            networks = steps.permute(analysis, hypothesis, inputs.random_seed, numbers, threads)
            for network, (scores, null) in enumerate(networks):
                observed[index, network] = scores.max(axis=1)
                maxima[index, network] = null
        header = {"seed": inputs.random_seed, "first": inputs.first, "count": inputs.count}
        write_archive(folder / "maxima.npz", _KIND, header, {"observed": observed, "maxima": maxima})
        return {"maxima_file": str(folder / "maxima.npz")}


class _FamilyWiseInputs(fields.ContrastInputs):
    maxima_files = InputMultiObject(
        fields.GivenFile(exists=True),
        mandatory=True,
        desc="the permutation maxima from PermutationChunk, for the same fit and contrasts",
    )
    across_networks = fields.setting(Questions, "fwe_across_networks")
    fit_tail = fields.setting(Questions, "fwe_fit_tail")


class _FamilyWiseOutputs(StageOutputSpec):
    pmax_files = fields.made_files(
        "for each test of WaldTest, maps of p-values corrected by the maximum statistic"
    )
    ptfce_files = fields.made_files(
        "for each test of WaldTest, maps of p-values corrected by TFCE; empty if the data have no spatial "
        "neighbours, as with parcels"
    )


def _foreign(path: str) -> InputError:
    """Return the error for a file of permutations that belongs to a different fit or to different contrasts."""
    return InputError(
        f"{path}: was made from another fit or other contrasts. Give PermutationChunk the same ones."
    )


class FamilyWise(Stage):
    """Compute family-wise corrected p-values for every test, from the maxima of all chunks of permutations.

    Takes `fit_file`, `contrasts` and `maxima_files`. Gives `pmax_files` and `ptfce_files`.
    """

    input_spec = _FamilyWiseInputs
    output_spec = _FamilyWiseOutputs

    def _chunks(self, shape: tuple[int, ...]) -> tuple[dict[str, dict[str, Any]], list[int]]:
        """Read the files of permutation maxima, and check that no permutation occurs twice.

        Return each file's arrays by its path, and the random seeds that were used.
        """
        chunks = {}
        seen = set[tuple[int, int]]()
        for path in self.inputs.maxima_files:
            header, chunks[path] = read_archive(path, _KIND)
            if chunks[path]["observed"].shape != shape:
                raise _foreign(path)
            in_this_chunk = {(header["seed"], header["first"] + number) for number in range(header["count"])}
            if in_this_chunk & seen:
                raise InputError(f"{path}: repeats permutations of another chunk. Give each its own range.")
            seen |= in_this_chunk
        return chunks, sorted({seed for seed, _ in seen})

    def _compute(self, folder: Path) -> dict[str, Any]:
        inputs = self.inputs
        analysis = load_analysis(inputs.fit_file)
        writer = derivatives.OutputWriter(folder)
        fit = analysis.fit
        space = analysis.sample.known_space
        hypotheses = list_hypotheses(analysis.design, fields.given(inputs.contrasts, {}))
        chunks, seeds = self._chunks(_shape(analysis, len(hypotheses)))
        outputs: dict[str, list[str]] = {f"{kind}_files": [] for kind in KINDS}
        for index, hypothesis in enumerate(hypotheses):
            observed = np.array([scores for scores, _ in steps.permute(analysis, hypothesis)])
            for path, chunk in chunks.items():
                if not np.allclose(chunk["observed"][index], observed.max(axis=2), rtol=1e-4):
                    raise _foreign(path)
            maxima = np.concatenate([chunk["maxima"][index] for chunk in chunks.values()], axis=2)
            networks = "all networks" if inputs.across_networks else "each network"
            about = {
                "Contrast": hypothesis.description,
                "Model": fit.settings.model,
                "Test": "F" if hypothesis.weights is None else "t",
                "PermutationMethod": "wild bootstrap of blocks" if analysis.design.groupings else "Smith",
                "Permutations": maxima.shape[2],
                "RandomSeed": seeds[0] if len(seeds) == 1 else seeds,
                "CorrectedOver": f"the {plural(space.noun)} of {networks}",
            }
            if inputs.fit_tail:
                about["TailApproximation"] = "generalised extreme value, below p = 0.1, where it fits"
            for kind, p in corrected_maps(observed, maxima, inputs.across_networks, inputs.fit_tail).items():
                sidecar = about
                if kind == "ptfce" and space.enhancement:
                    sidecar = about | {"TFCE": space.enhancement.about}
                name = derivatives.statmap(hypothesis.name, kind)
                outputs[f"{kind}_files"].append(writer.statistic(name, kind, space, p, sidecar))
        return outputs
