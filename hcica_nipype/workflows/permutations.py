"""Family-wise error as a workflow, with a node for each chunk of permutations."""

from typing import Any

from nipype import IdentityInterface, Merge, Node, Workflow

from hcica_nipype.errors import InputError
from hcica_nipype.interfaces.permutations import FamilyWise, PermutationChunk
from hcica_nipype.settings import Questions
from hcica_nipype.workflows.node import stage_node
from hcica_nipype.workflows.resources import Needs

CHUNK = 250
"""Permutations in a node. It does not depend on their number, so that more of them reuse the earlier chunks."""

_COMPILING_GB = 0.25
_VOXELS_A_MINUTE = 5e7  # permuted and enhanced, on a slow core and with few subjects


def _needs(needs: Needs, questions: Questions, count: int) -> dict[str, Any]:
    """Those of reading the subjects' maps, and besides one network's residuals and `count` permutations."""
    base, n_voxels = needs.maps(), needs._size.n_voxels
    voxels = count * (needs._n_columns + len(questions.contrasts)) * needs._q * n_voxels
    slowdown = 1 + needs._n_subjects * needs._n_columns / 1000
    return {
        "mem_gb": base["mem_gb"] + _COMPILING_GB + n_voxels * (4 * needs._n_subjects + 200) / 2**30,
        "minutes": base["minutes"] + slowdown * voxels / _VOXELS_A_MINUTE,
    }


def init_permutation_wf(
    *, questions: Questions, random_seed: int, needs: Needs, name: str = "permutation_wf"
) -> Workflow:
    """Correct every test for family-wise error, by the maximum statistic and by TFCE.

    Parameters
    ----------
    questions
        Its ``permutations``, ``contrasts`` and ``fwe_across_networks`` are used.
    random_seed
        Fixes the permutations.
    needs
        From which each node declares its memory and time.
    name
        The workflow's name.

    Inputs
    ------
    fit_file
        From `EMFit` or `HCICA.save`.

    Outputs
    -------
    pmax_files, ptfce_files
        One for each of `WaldTest`'s names.
    """
    total, contrasts = int(questions.permutations), dict(questions.contrasts)
    if not total:
        raise InputError("permutations (--permutations) is 0. Family-wise error needs some, such as 5000.")
    workflow, firsts = Workflow(name=name), range(0, total, CHUNK)
    inputnode = Node(IdentityInterface(["fit_file"]), "inputnode")
    gather = Node(Merge(len(firsts)), "gather", run_without_submitting=True)
    combine = stage_node(
        FamilyWise(contrasts=contrasts, across_networks=questions.fwe_across_networks),
        "family_wise",
        **_needs(needs, questions, 1),
    )
    outputs = ["pmax_files", "ptfce_files"]
    links = [
        (inputnode, combine, [("fit_file", "fit_file")]),
        (gather, combine, [("out", "maxima_files")]),
        (combine, Node(IdentityInterface(outputs), "outputnode"), [(field, field) for field in outputs]),
    ]
    for number, first in enumerate(firsts, 1):
        count = min(CHUNK, total - first)
        chunk = stage_node(
            PermutationChunk(contrasts=contrasts, first=first, count=count, random_seed=int(random_seed)),
            f"permute_{number:03}",
            **_needs(needs, questions, count),
        )
        links.append((inputnode, chunk, [("fit_file", "fit_file")]))
        links.append((chunk, gather, [("maxima_file", f"in{number}")]))
    workflow.connect(links)
    return workflow
