"""Simulated studies with a known truth: the paper's three, and ones that are more like real data."""

from hcica_nipype.simulate.scenario import Scenario, paper_study
from hcica_nipype.simulate.study import SimulatedStudy

__all__ = ["Scenario", "SimulatedStudy", "paper_study"]
