"""Provide the functions that build the Nipype workflows, and the function that runs them."""

from typing import TYPE_CHECKING

from hcica_nipype.lazy import lazy_exports

if TYPE_CHECKING:
    from hcica_nipype.engine.resources import StudySize
    from hcica_nipype.engine.run import run_workflow
    from hcica_nipype.workflows.hcica import init_hcica_wf
    from hcica_nipype.workflows.participant import init_participant_wf
    from hcica_nipype.workflows.study import init_study_wf

__all__ = ["StudySize", "init_hcica_wf", "init_participant_wf", "init_study_wf", "run_workflow"]
__getattr__ = lazy_exports(
    __name__,
    {
        "init_hcica_wf": "hcica",
        "init_participant_wf": "participant",
        "init_study_wf": "study",
        "run_workflow": ".engine.run",
        "StudySize": ".engine.resources",
    },
)
