"""Simulate fMRI studies whose true networks and effects are known.

`SimulatedStudy` makes the three studies of Shi and Guo's paper and variations on them. `BrainStudy` makes more
realistic studies in the MNI brain.
"""

from hcica_nipype.simulate.brain import BrainStudy
from hcica_nipype.simulate.brain_scenario import BrainEffect, BrainScenario, random_brain
from hcica_nipype.simulate.scenario import Scenario, paper_study
from hcica_nipype.simulate.study import SimulatedStudy

__all__ = [
    "BrainEffect",
    "BrainScenario",
    "BrainStudy",
    "Scenario",
    "SimulatedStudy",
    "paper_study",
    "random_brain",
]
