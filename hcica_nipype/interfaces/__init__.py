"""Nipype interfaces, one a stage."""

from hcica_nipype.interfaces.design import BuildDesign
from hcica_nipype.interfaces.fitting import EMFit, Stability, StartingValues
from hcica_nipype.interfaces.maps import PopulationMaps, SubjectMaps
from hcica_nipype.interfaces.testing import FDR, Threshold, WaldTest
from hcica_nipype.interfaces.whitening import StackSubjects, Whiten

__all__ = [
    "FDR",
    "BuildDesign",
    "EMFit",
    "PopulationMaps",
    "Stability",
    "StackSubjects",
    "StartingValues",
    "SubjectMaps",
    "Threshold",
    "WaldTest",
    "Whiten",
]
