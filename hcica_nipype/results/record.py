"""Assemble the provenance, findings and messages of a study, from which the report and the methods are written."""

import platform
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from importlib import metadata
from typing import Any

from hcica_nipype import __version__
from hcica_nipype.results.cautions import messages_of
from hcica_nipype.results.fitted import Analysis
from hcica_nipype.results.sample import SubjectRecord
from hcica_nipype.results.tables import Tables
from hcica_nipype.runs import TOO_SHORT, Exclusion

_LIBRARIES = ("nipype", "nibabel", "numpy", "scipy", "numba", "pandas", "formulaic", "nilearn")


def settings_of(analysis: Analysis) -> dict[str, Any]:
    """Return every setting that the analysis was made with, by its name in the four groups of settings."""
    recipe = analysis.recipe
    return {
        **asdict(analysis.origin.selection),
        "adjust_for": analysis.design.adjust_for,
        "site": analysis.design.site,
        **asdict(recipe.cleaning),
        **asdict(analysis.fit.settings),
        **(asdict(recipe.start) if recipe.start else {"n_starts": None, "random_seed": None}),
        "n_components": "auto" if analysis.sample.automatic_order else len(analysis.fit.population),
        "stability": analysis.stability is not None,
        # A fit of an earlier version knows that its networks were given, but not their file.
        "networks": analysis.origin.networks_file or (True if analysis.given_names else None),
        **asdict(recipe.questions),
        "run_scaling": recipe.run_scaling,
        "standardised": recipe.is_standardised,
        **({} if recipe.has_noise_map else {"noise_map": False}),
    }


def study_record(analysis: Analysis, tables: Tables, significant: Mapping[str, list[int]]) -> dict[str, Any]:
    """Return the content of ``logs/provenance.json``, from an analysis and the `tables` of its findings.

    `significant` gives, for each test, the number of significant voxels in each network.
    """
    messages = messages_of(analysis)
    return _provenance(analysis) | {
        "significant_voxels": significant,
        "overview": tables.grid() if tables.overview else [],
        "findings": tables.summary,
        "deviations": [*found.method, *found.summary] if (found := tables.deviations) else [],
        "findings_family": asdict(tables.family),
        "tested_networks": [row.network for row in tables.networks if row.tested],
        "refitted_networks": (analysis.fit.first_stage.networks + 1).tolist(),
        "has_f_tests": any(name in significant for name in analysis.design.term_names.values()),
        "has_unbiased_courses": bool(analysis.fit.unbiased_courses),
        "values_follow_design": analysis.fit.values_follow_design,
        "anatomy_known": any(row.outside_grey_matter is not None for row in tables.networks),
        "order_rule": analysis.recipe.order_rule,
        "fitted_by": analysis.other_version,
        "notices": [message.text for message in messages if message.severity == "notice"],
        "warnings": [message.text for message in messages if message.severity == "warning"],
        "messages": list(map(asdict, messages)),
    }


def _provenance(analysis: Analysis) -> dict[str, Any]:
    """Return the part of the record that says what was analysed, how, and with which versions of the software."""
    fit = analysis.fit
    sample = analysis.sample
    origin = analysis.origin
    settings = settings_of(analysis)
    design = analysis.design
    space = sample.space
    enhancement = space.enhancement if space and settings.get("permutations") else None
    too_short = [
        asdict(Exclusion(person, str(run.bold), TOO_SHORT))
        for person, subject in zip(design.subjects, sample.subjects, strict=True)
        for run in subject.runs
        if not len(run.kept)
    ]
    units: dict[str, Any] = {"n_visits": len(design.units)} if design.has_visits else {}
    if design.groupings:
        units["blocks"] = {
            name or "subject": int(group.max()) + 1 for name, group in design.groupings.items()
        }
    return {
        "versions": versions(),
        "study": {
            **{name: getattr(origin, name) for name in ("source", "kind", "task", "pipelines", "is_ready")},
            "space": analysis.recipe.space_name,
            "formula": design.formula,
        },
        "settings": settings,
        "seeds": {"random_seed": settings["random_seed"]},
        "fit": {
            "model": fit.settings.model,
            "n_subjects": len(set(design.subjects)),
            **units,
            "n_voxels": fit.population.shape[1],
            "n_components": len(fit.population),
            "iterations": len(fit.change),
            "converged": fit.converged,
            "log_likelihood": fit.log_likelihood.tolist(),
            "variance_explained": analysis.variance_explained.round(5).tolist(),
        },
        "columns": {
            "noun": sample.noun,
            **(space.methods if space else {}),
            "tfce": enhancement and enhancement.in_words,
        },
        "exclusions": [*origin.exclusions, *too_short],
        **runs_and_inputs(sample.subjects, origin.checksums),
    }


def versions() -> dict[str, str]:
    """Return the versions of this package, of Python and of the main libraries."""
    libraries = {name: metadata.version(name) for name in _LIBRARIES}
    return {"hcica-nipype": __version__, "python": platform.python_version(), **libraries}


def runs_and_inputs(records: Sequence[SubjectRecord], checksums: Mapping[str, str]) -> dict[str, Any]:
    """Return the record's ``subjects``, with what was done to each run, and its ``inputs``, with more `checksums`."""
    checksums = dict(checksums)
    subjects = {}
    for subject in records:
        subjects[f"sub-{subject.label}"] = runs = [asdict(run) for run in subject.runs]
        for run in runs:
            checksums |= run.pop("checksums")
    return {
        "subjects": subjects,
        "inputs": [{"path": path, "sha256": digest} for path, digest in checksums.items()],
    }
