"""Provide a Nipype interface for each stage. Each is imported on first use, so that a job loads only what it needs."""

from typing import TYPE_CHECKING

from hcica_nipype.lazy import lazy_exports

if TYPE_CHECKING:
    from hcica_nipype.interfaces.design import BuildDesign
    from hcica_nipype.interfaces.findings import Findings
    from hcica_nipype.interfaces.fitting import EMFit, Stability, StartingValues
    from hcica_nipype.interfaces.individuals import IndividualMaps
    from hcica_nipype.interfaces.maps import PopulationMaps, SubjectMaps
    from hcica_nipype.interfaces.reducing import Reduce
    from hcica_nipype.interfaces.tables import ClusterTables, TaskCorrelation, TemplateMatch
    from hcica_nipype.interfaces.testing import FDR, Threshold, WaldTest
    from hcica_nipype.interfaces.whitening import StackSubjects, Whiten

__all__ = [
    "FDR",
    "BuildDesign",
    "ClusterTables",
    "EMFit",
    "Findings",
    "IndividualMaps",
    "PopulationMaps",
    "Reduce",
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
_NAMES = {
    "design": ["BuildDesign"],
    "findings": ["Findings"],
    "fitting": ["EMFit", "Stability", "StartingValues"],
    "individuals": ["IndividualMaps"],
    "maps": ["PopulationMaps", "SubjectMaps"],
    "tables": ["ClusterTables", "TaskCorrelation", "TemplateMatch"],
    "testing": ["FDR", "Threshold", "WaldTest"],
    "reducing": ["Reduce"],
    "whitening": ["StackSubjects", "Whiten"],
}
__getattr__ = lazy_exports(__name__, {name: module for module, names in _NAMES.items() for name in names})
