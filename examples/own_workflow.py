"""The interfaces inside a plain Nipype workflow of your own, here with a MapNode and the stricter BY correction.

python examples/own_workflow.py OUTPUT_FOLDER
"""

import sys
from pathlib import Path

from hcica_nipype.interfaces import FDR, BuildDesign, EMFit, StackSubjects, StartingValues, WaldTest, Whiten  # isort: skip

from nipype import DataSink, MapNode, Node, Workflow

from hcica_nipype.simulate import SimulatedStudy, paper_study

folder = Path(sys.argv[1]).resolve()
study = SimulatedStudy(paper_study(3, n_subjects=10)).write(folder / "study")

whiten = MapNode(Whiten(n_components=2), iterfield="bold_files", name="whiten")
whiten.inputs.bold_files = sorted(study.glob("sub-*/func/*_bold.nii.gz"))
whiten.inputs.mask_file = next(study.glob("sub-*/func/*_mask.nii.gz"))
stack = Node(StackSubjects(n_components=2), name="stack")
design = Node(BuildDesign(covariates_file=study / "participants.tsv", formula="group + score"), name="design")
start = Node(StartingValues(), name="start")
fit = Node(EMFit(), name="fit")
wald = Node(WaldTest(), name="wald")
fdr = Node(FDR(method="by"), name="fdr")
sink = Node(DataSink(base_directory=str(folder)), name="sink")

workflow = Workflow(name="mine", base_dir=folder / "work")
workflow.connect(
    [
        (whiten, stack, [("whitened_file", "whitened_files")]),
        (stack, design, [("subjects", "subjects")]),
        (stack, start, [("stack_file", "stack_file")]),
        (stack, fit, [("stack_file", "stack_file")]),
        (start, fit, [("start_file", "start_file")]),
        (design, fit, [("design_file", "design_file")]),
        (fit, wald, [("fit_file", "fit_file")]),
        (wald, fdr, [("p_files", "p_files")]),
        (stack, fdr, [("mask_file", "mask_file")]),
        (fdr, sink, [("q_files", "results")]),
    ]
)
workflow.run()
