"""Simulated studies with a known truth: the paper's three, variations on them, and brain-like ones."""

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
