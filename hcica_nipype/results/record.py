"""Assemble the provenance, findings and messages of a study, from which the report and the methods are written."""

import platform
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from importlib import metadata
from typing import Any

from hcica_nipype import __version__
from hcica_nipype.files import checksum
from hcica_nipype.results.cautions import messages_of
from hcica_nipype.results.fitted import Analysis
from hcica_nipype.results.tables import NetworkRow
from hcica_nipype.runs import TOO_SHORT, Exclusion

_LIBRARIES = ("nipype", "nibabel", "numpy", "scipy", "numba", "pandas", "formulaic", "nilearn")


def study_record(
    analysis: Analysis,
    *,
    study: Mapping[str, Any],
    settings: Mapping[str, Any],
    significant: Mapping[str, list[int]],
    networks: Sequence[NetworkRow],
    summary: Sequence[str],
    family: Mapping[str, Any],
    files: Sequence[str] = (),
    notices: Sequence[str] = (),
    exclusions: Sequence[Mapping[str, str]] = (),
) -> dict[str, Any]:
    """Return the content of ``logs/provenance.json``.

    `significant` gives, for each test, the number of significant voxels in each network.
    """
    stability = {row.network - 1: row.stability for row in networks if row.tested}
    messages = messages_of(analysis, stability, statistic=settings["test"], notices=notices)
    record = provenance(
        analysis,
        study=study,
        settings=settings,
        files=files,
        notices=[message.text for message in messages if message.severity == "notice"],
        significant=significant,
        exclusions=exclusions,
    )
    return record | {
        "findings": summary,
        "findings_family": family,
        "tested_networks": [row.network for row in networks if row.tested],
        "refitted_networks": (analysis.fit.first_stage.networks + 1).tolist(),
        "has_f_tests": any(name in significant for name in analysis.design.term_names.values()),
        "has_unbiased_courses": bool(analysis.fit.unbiased_courses),
        "values_follow_design": analysis.fit.values_follow_design,
        "anatomy_known": any(row.outside_grey_matter is not None for row in networks),
        "warnings": [message.text for message in messages if message.severity == "warning"],
        "messages": list(map(asdict, messages)),
    }


def provenance(
    analysis: Analysis,
    *,
    study: Mapping[str, Any],
    settings: Mapping[str, Any],
    files: Sequence[str],
    notices: Sequence[str],
    significant: Mapping[str, list[int]],
    exclusions: Sequence[Mapping[str, str]] = (),
) -> dict[str, Any]:
    """Return the provenance record of an analysis, as a dictionary that can be written as JSON.

    `files` are the inputs, other than the runs, whose checksums are recorded. `significant` gives each test's number of
    significant voxels in each network, and `exclusions` lists the runs that were left out before the analysis.
    """
    fit = analysis.fit
    sample = analysis.sample
    checksums = {str(path): checksum(path) for path in files}
    subjects = {}
    for subject in sample.subjects:
        subjects[f"sub-{subject.label}"] = runs = [asdict(run) for run in subject.runs]
        for run in runs:
            checksums |= run.pop("checksums")
    versions = {name: metadata.version(name) for name in _LIBRARIES}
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
        "versions": {"hcica-nipype": __version__, "python": platform.python_version(), **versions},
        "study": {**study, "formula": analysis.design.formula},
        "settings": {**settings, **sample.cleaning},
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
        "exclusions": [*exclusions, *too_short],
        "significant_voxels": significant,
        "notices": list(dict.fromkeys([*notices, *sample.notices])),
        "subjects": subjects,
        "inputs": [{"path": path, "sha256": digest} for path, digest in checksums.items()],
    }
