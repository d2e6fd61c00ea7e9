"""The outputs of an analysis of any size, quickly: the subjects' maps are drawn at random, not fitted."""

import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from hcica_nipype.design.coding import build_design
from hcica_nipype.interfaces import FDR, Findings, PopulationMaps, WaldTest
from hcica_nipype.model.population import summarise
from hcica_nipype.outputs import derivatives
from hcica_nipype.outputs.stored_fit import save_analysis
from hcica_nipype.results.fitted import Analysis
from hcica_nipype.results.recipe import Recipe
from hcica_nipype.results.sample import RunRecord, Sample, SubjectRecord
from hcica_nipype.settings import Cleaning, FitSettings, Questions
from hcica_nipype.spaces.volumes.space import VolumeSpace
from hcica_nipype.stats.sandwich import Covariance


def run(stage, folder):
    """Run a stage in a new folder under `folder`, and return its outputs."""
    return stage.run(cwd=tempfile.mkdtemp(dir=folder)).outputs


def subject_maps(mask, design, n_networks, effect, rng):
    """(q, N, V): a blob for each network, in which every column of the design has an effect."""
    maps = rng.standard_normal((n_networks, len(design.units), mask.n_voxels), dtype=np.float32)
    gain = 6 + effect * (design.centred / design.centred.std(axis=0)).sum(axis=1)
    for own in maps:
        squares = ((mask.world - rng.choice(mask.world)) ** 2).sum(axis=1)
        own += np.outer(
            gain.astype(np.float32), np.exp(-squares / np.quantile(squares, 0.05), dtype=np.float32)
        )
    return maps


def made_up_analysis(
    mask, covariates, formula, n_networks, effect=2.0, model="sparse", motion=None, n_volumes=10
):
    rng = np.random.default_rng(0)
    design = build_design(covariates, formula)
    count = len(design.units)
    maps = subject_maps(mask, design, n_networks, effect, rng)
    courses = list(rng.standard_normal((count, n_volumes, n_networks)))
    fit = summarise(
        maps, [Covariance.independent(np.ones(count))] * n_networks, design, courses, FitSettings(model=model)
    )
    fit = replace(fit, unbiased_courses=courses)
    if model != "dual-regression":
        fit = replace(fit, log_likelihood=-(0.5 ** np.arange(12)), change=0.5 ** np.arange(12))
    subjects = [
        SubjectRecord(label, (RunRecord(n_volumes, mean_displacement=mm),))
        for label, mm in zip(design.units, [None] * count if motion is None else motion, strict=True)
    ]
    recipe = Recipe(cleaning=Cleaning(denoise="none", fwhm=0))
    evidence = -((np.arange(1, 61) - rng.normal(n_networks, 1, (count, 1))) ** 2)
    sample = Sample(
        tuple(subjects), VolumeSpace(mask), np.ones(mask.n_voxels, bool), recipe, evidence, True, ()
    )
    return Analysis(fit, design, sample, np.full(n_networks, 0.5 / n_networks))


def made_up_results(
    folder,
    mask,
    covariates,
    formula,
    *,
    n_networks,
    effect=2.0,
    model="sparse",
    motion=None,
    change=lambda analysis: analysis,
    **questions,
):
    """Write the fit, its findings and its maps, which `Report` takes as its `files`, and return them by stage.

    `questions` are those of `Questions`. `change` may add to the analysis before it is stored.
    """
    asked = Questions(**questions)
    analysis = made_up_analysis(mask, covariates, formula, n_networks, effect, model, motion)
    fit_file = str(derivatives.OutputWriter(Path(folder)).path(derivatives.FIT))
    save_analysis(fit_file, change(analysis.asking(asked)))
    findings = run(Findings(fit_file=fit_file, contrasts=asked.contrasts, alpha=asked.alpha), folder)
    population = run(PopulationMaps(fit_file=fit_file), folder)
    wald = run(WaldTest(fit_file=fit_file, contrasts=asked.contrasts), folder)
    return {
        "fit": fit_file,
        "findings": findings.findings_file,
        "population": population.mask_file,
        "z": wald.z_files,
        "p": wald.p_files,
        "effect": wald.effect_files,
        "q": run(FDR(p_files=wald.p_files, mask_file=population.mask_file), folder).q_files,
    }
