"""Provide a Nipype interface for each stage. Each is imported on first use, so that a job loads only what it needs."""

from typing import TYPE_CHECKING

from hcica_nipype.lazy import lazy_exports

if TYPE_CHECKING:
    from hcica_nipype.interfaces.design import BuildDesign
    from hcica_nipype.interfaces.findings import Findings
    from hcica_nipype.interfaces.fitting import EMFit, Stability, StartingValues
    from hcica_nipype.interfaces.maps import PopulationMaps, SubjectMaps
    from hcica_nipype.interfaces.tables import ClusterTables, TaskCorrelation, TemplateMatch
    from hcica_nipype.interfaces.testing import FDR, Threshold, WaldTest
    from hcica_nipype.interfaces.whitening import StackSubjects, Whiten

__all__ = [
    "FDR",
    "BuildDesign",
    "ClusterTables",
    "EMFit",
    "Findings",
    "PopulationMaps",
    "Stability",
    "StackSubjects",
    "StartingValues",
    "SubjectMaps",
    "TaskCorrelation",
    "TemplateMatch",
    "Threshold",
    "WaldTest",
    "Whiten",
]
__getattr__ = lazy_exports(
    __name__,
    {
        "BuildDesign": "design",
        "EMFit": "fitting",
        "Findings": "findings",
        "Stability": "fitting",
        "StartingValues": "fitting",
        "PopulationMaps": "maps",
        "SubjectMaps": "maps",
        "ClusterTables": "tables",
        "TaskCorrelation": "tables",
        "TemplateMatch": "tables",
        "FDR": "testing",
        "Threshold": "testing",
        "WaldTest": "testing",
        "StackSubjects": "whitening",
        "Whiten": "whitening",
    },
)
