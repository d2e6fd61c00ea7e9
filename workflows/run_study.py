"""Copy this file, change the settings, and run it.

python run_study.py INPUT OUTPUT [PLUGIN]

PLUGIN is MultiProc (the default), Linear, SLURM or SLURMGraph.
"""

import sys

from hcica_nipype import Cleaning, Fitting, Questions
from hcica_nipype.workflows import init_study_wf, run_workflow

PLUGIN_ARGS = {
    "Linear": {},
    "MultiProc": {"n_procs": 2, "memory_gb": 8},
    # Each job asks for its own CPUs, memory and time. Add your site's, such as "--partition=normal".
    "SLURM": {"sbatch_args": "", "max_jobs": 200},
    "SLURMGraph": {"sbatch_args": ""},
}

source, output, plugin = [*sys.argv[1:], "MultiProc"][:3]
workflow = init_study_wf(
    source=source,
    output_dir=output,
    formula="group + score",
    cleaning=Cleaning(denoise="motion+wmcsf", fwhm=6),
    fitting=Fitting(n_components="auto", model="sparse", random_seed=0),
    questions=Questions(subgroups={"patients": "group=patient"}, alpha=0.05),
    omp_nthreads=2,
)
summary = run_workflow(workflow, work_dir=f"{output}_work", plugin=plugin, plugin_args=PLUGIN_ARGS[plugin])
print(f"{len(summary.ran)} stages ran and {len(summary.cached)} were cached. The results are in {output}")
