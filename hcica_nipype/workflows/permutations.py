"""Build the workflow that corrects for family-wise error, with one node for each chunk of permutations."""

from nipype import IdentityInterface, Node, Workflow

from hcica_nipype.engine.node import merge_node, stage_node
from hcica_nipype.engine.resources import Needs
from hcica_nipype.errors import InputError
from hcica_nipype.interfaces.permutations import FamilyWise, PermutationChunk
from hcica_nipype.settings import Questions

PERMUTATIONS_PER_NODE = 250
"""The number of permutations in one node. It is fixed, so that a run with more permutations reuses the cached ones."""


def init_permutation_wf(
    *, questions: Questions, random_seed: int, needs: Needs, name: str = "permutation_wf"
) -> Workflow:
    """Correct every test for family-wise error, by the maximum statistic and by TFCE.

    Parameters
    ----------
    questions : Questions
        Its ``permutations``, ``contrasts``, ``fwe_across_networks`` and ``fwe_fit_tail`` are used.
    random_seed : int
        Fixes the permutations.
    needs : Needs
        The estimates of each node's memory and time.
    name : str
        The workflow's name.

    Returns
    -------
    nipype.Workflow
        With an ``inputnode`` and an ``outputnode``, whose fields follow.

    Inputs
    ------
    fit_file
        From `EMFit` or `HCICA.save`.

    Outputs
    -------
    pmax_files, ptfce_files
        One for each of `WaldTest`'s names.
    """
    total = int(questions.permutations)
    contrasts = dict(questions.contrasts)
    if not total:
        raise InputError("permutations (--permutations) is 0. Give a number of permutations, such as 5000.")
    workflow = Workflow(name=name)
    firsts = range(0, total, PERMUTATIONS_PER_NODE)
    inputnode = Node(IdentityInterface(["fit_file"]), "inputnode")
    gather = merge_node(len(firsts), "gather")
    combine = stage_node(
        FamilyWise(
            contrasts=contrasts,
            across_networks=questions.fwe_across_networks,
            fit_tail=questions.fwe_fit_tail,
        ),
        "family_wise",
        **needs.permutations(1),
    )
    outputs = ["pmax_files", "ptfce_files"]
    links = [
        (inputnode, combine, [("fit_file", "fit_file")]),
        (gather, combine, [("out", "maxima_files")]),
        (combine, Node(IdentityInterface(outputs), "outputnode"), [(field, field) for field in outputs]),
    ]
    for number, first in enumerate(firsts, 1):
        count = min(PERMUTATIONS_PER_NODE, total - first)
        chunk = stage_node(
            PermutationChunk(contrasts=contrasts, first=first, count=count, random_seed=int(random_seed)),
            f"permute_{number:03}",
            **needs.permutations(count),
        )
        links.append((inputnode, chunk, [("fit_file", "fit_file")]))
        links.append((chunk, gather, [("maxima_file", f"in{number}")]))
    workflow.connect(links)
    return workflow
