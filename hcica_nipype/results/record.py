"""Assemble the provenance, findings and messages of a study, from which the report and the methods are written."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

from hcica_nipype.outputs.provenance import provenance
from hcica_nipype.outputs.stored_fit import Analysis
from hcica_nipype.results.cautions import messages_of
from hcica_nipype.results.tables import NetworkRow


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
