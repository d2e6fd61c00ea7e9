"""Write the methods section of a paper from the record of what ran.

The sentences are in templates/methods.md, and the works that they cite in templates/references.bib. This module only
counts what the template needs, and formats the references.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from importlib import resources
from typing import Any

from hcica_nipype.design.units import Unit
from hcica_nipype.model import fine_covariance, start
from hcica_nipype.model.order import halves, laplace, sharing
from hcica_nipype.model.sparse import evidence
from hcica_nipype.preprocess import screening
from hcica_nipype.preprocess.denoising import CUSTOM, Denoising
from hcica_nipype.report.templating import render_markdown
from hcica_nipype.results import cautions, naming
from hcica_nipype.results.measures import measure_named
from hcica_nipype.results.tables import Family
from hcica_nipype.results.words import listed, numbered_networks, span
from hcica_nipype.settings import DEFAULT_MEASURES, FitSettings
from hcica_nipype.stats import prediction, sum_test, tails

Record = Mapping[str, Any]

# The text takes each threshold from the code that applies it, so that the two cannot disagree.
_MODULES = {
    "screening": screening,
    "sharing": sharing,
    "halves": halves,
    "laplace": laplace,
    "start": start,
    "evidence": evidence,
    "fine_covariance": fine_covariance,
    "cautions": cautions,
    "naming": naming,
    "tails": tails,
    "sum_test": sum_test,
    "prediction": prediction,
}
_PIPELINE_CITATIONS = {"fmriprep": "@esteban2019", "xcp-d": "@mehta2024", "xcp_d": "@mehta2024"}


@dataclass(frozen=True)
class _Reference:
    """This class holds one entry of references.bib, as BibTeX and as its separate fields."""

    bibtex: str
    fields: dict[str, str]

    @property
    def citation(self) -> str:
        """Return the citation of the work in the text, such as "Shi and Guo, 2016"."""
        surnames = [author.partition(",")[0] for author in self.fields["author"].split(" and ")]
        who = " and ".join(surnames) if len(surnames) <= 2 else f"{surnames[0]} et al."
        return f"{who}, {self.fields['year']}"

    @property
    def in_full(self) -> str:
        """Return the work's line in the list of references."""
        fields = self.fields
        authors = []
        for author in fields["author"].split(" and "):
            surname, _, initials = author.partition(", ")
            authors.append("et al." if author == "others" else f"{surname} {re.sub('[. ]', '', initials)}")
        if "publisher" in fields:
            source = f"{fields['address']}: {fields['publisher']}"
        else:
            pages = fields["pages"].replace("--", "–")
            place = f"{fields['volume']}:{pages}" if "volume" in fields else pages
            source = f"{fields.get('journal') or fields['booktitle']} {place}"
        line = f"{', '.join(authors)} ({fields['year']}). {fields['title']}. {source}."
        if "doi" in fields:
            line += f" doi:{fields['doi']}"
        if "note" in fields:
            line += f". {fields['note']}"
        return line


@cache
def _references() -> dict[str, _Reference]:
    """Read references.bib, and return its entries by their keys."""
    text = resources.files("hcica_nipype.report").joinpath("templates/references.bib").read_text("utf-8")
    references = {}
    for entry in re.finditer(r"^@\w+\{(\w+),$.*?^\}$", text, re.DOTALL | re.MULTILINE):
        fields = re.findall(r"^ *(\w+) *= *\{(.*)\},?$", entry[0], re.MULTILINE)
        # Inner braces only keep BibTeX from changing the case of a title.
        references[entry[1]] = _Reference(
            entry[0], {name: re.sub("[{}]", "", value) for name, value in fields}
        )
    return references


def _pipelines(study: Record) -> list[str]:
    """Name the programs that preprocessed the runs, in their order, with their versions and citations."""
    names = []
    for step in reversed(study.get("pipelines", [])):
        name = f"{step['name']} {step['version']}".strip()
        if citation := _PIPELINE_CITATIONS.get(step["name"].lower()):
            names.append(f"{name} ({citation})")
        elif step["name"] != "hcica-nipype":
            names.append(name)
    return names


def _excluded(record: Record) -> dict[str, list[str]]:
    """Return the reasons for exclusions: under "subjects" for whole subjects, and under "runs" for single runs."""
    analysed = {Unit.from_label(label.removeprefix("sub-")).subject for label in record["subjects"]}
    exclusions = record.get("exclusions", [])
    subjects = {
        exclusion["subject"]: exclusion["reason"]
        for exclusion in exclusions
        if exclusion["subject"] not in analysed
    }
    runs = [exclusion["reason"] for exclusion in exclusions if exclusion["subject"] in analysed]
    return {"subjects": list(subjects.values()), "runs": runs}


def _reasons(reasons: Sequence[str]) -> str:
    """Return the reason for some exclusions if all have the same one, and otherwise a count of each reason."""
    counts = Counter(reasons)
    if len(counts) == 1:
        return reasons[0]
    return f"({listed(f'{count} {reason}' for reason, count in counts.items())})"


def _earlier_steps(runs: Sequence[Record]) -> dict[str, dict[str, str]]:
    """Return phrases for which "runs" had each step of an earlier pipeline, and with which "value".

    The steps are named as in `upstream_steps`. A step that no run had gives an empty dict.
    """
    applied = [run.get("upstream") or {} for run in runs]
    phrases: dict[str, dict[str, str]] = defaultdict(dict)
    for name in set().union(*applied):
        values = [steps[name] for steps in applied if name in steps]
        distinct = (f"{value:g}" if isinstance(value, float) else str(value) for value in sorted(set(values)))
        phrases[name]["runs"] = "The runs" if len(values) == len(runs) else f"Of the runs, {len(values):,}"
        phrases[name]["value"] = " or ".join(distinct)
    return phrases


def _volume_counts(runs: Sequence[Record]) -> dict[str, int]:
    """Count the volumes of all runs: in total, and by the way in which they were dropped or replaced."""
    counts = {kind: sum(len(run.get(kind, ())) for run in runs) for kind in ("dropped", "blank", "unsteady")}
    return counts | {
        "total": sum(run["n_volumes"] for run in runs),
        "interpolated": sum(run.get("n_interpolated", 0) for run in runs),
        "censored": sum((run.get("upstream") or {}).get("n_censored", 0) for run in runs),
    }


def _denoising(settings: Record, runs: Sequence[Record]) -> str:
    """Describe the denoising that this package did, to follow "consisted of". The text is empty if there was none."""
    if not any(run["regressors"] for run in runs) and "scrub" not in settings["denoise"]:
        return ""
    if settings["denoise"] == CUSTOM:
        counts = [len(run["regressors"]) for run in runs]
        return f"regression of confounds supplied with the data ({span(counts)} a run)"
    # Motion is measured from the second volume on, so the first is dropped only if the confounds mark it as unsteady.
    are_marked = (
        0 in run["dropped"] and 0 not in [*run.get("blank", ()), *run.get("unsteady", ())] for run in runs
    )
    return Denoising.parse(settings["denoise"]).describe(
        drift=any(name.lower().startswith("cosine") for run in runs for name in run["regressors"]),
        unsteady=settings.get("dummy_scans", "auto") == "auto" and any(are_marked),
    )


def _family(record: Record) -> Family:
    """Return what the findings tested. Records of earlier versions lack this, but their number of networks tells it."""
    if record.get("findings_family"):
        return Family(**record["findings_family"])
    return Family(list(DEFAULT_MEASURES if record["fit"]["n_components"] > 1 else DEFAULT_MEASURES[:1]))


def _named(expressions: Mapping[str, str]) -> str:
    """List contrasts or subgroups by name, each with its definition in quotation marks."""
    return listed((f"{name} (“{text}”)" for name, text in expressions.items()), most=len(expressions))


def _networks(numbers: Sequence[int]) -> str:
    """Name networks as in "networks 2 and 5", given their numbers from 1."""
    return numbered_networks([number - 1 for number in numbers], most=len(numbers))


def _paragraphs(record: Record) -> str:
    """Fill in the methods template from the record. Citations are still keys, such as ``@shi2016``."""
    settings = record["settings"]
    columns = record.get("columns", {})
    noun = columns.get("noun", "voxel")
    all_runs = (run for runs in record["subjects"].values() for run in runs)
    runs = [run for run in all_runs if len(run["dropped"]) < run["n_volumes"]]
    family = _family(record)
    groupings = [
        "subjects" if name == "subject" else f"levels of {name}" for name in record["fit"].get("blocks", ())
    ]
    return render_markdown(
        "methods.md",
        record=record,
        **{key: record[key] for key in ("versions", "study", "settings", "fit")},
        fitted_by=record.get("fitted_by"),
        **_MODULES,
        columns=columns,
        has_space="joined" in columns,
        noun=noun,
        runs=runs,
        excluded=_excluded(record),
        pipelines=_pipelines(record["study"]),
        before=_earlier_steps(runs),
        volumes=_volume_counts(runs),
        has_regressors=any(run["regressors"] for run in runs),
        denoising=_denoising(settings, runs),
        scaling=settings["voxel_scaling"] if settings.get("noise_map", True) else "none",
        is_weighted=FitSettings(
            model=settings["model"], subject_weights=settings["subject_weights"]
        )._weighted,
        groupings=groupings,
        blocks=groupings[-1] if groupings else "subjects",
        family=family,
        measures=[measure_named(name).methods(settings, noun) for name in family.measures],
        reasons=_reasons,
        named=_named,
        networks=_networks,
    )


def methods_text(record: Record) -> str:
    """Return the methods and their references, as Markdown with no markup but headings and a list."""
    body = re.sub(r"\n{2,}", "\n\n", _paragraphs(record)).strip()
    lines = []
    for key, reference in sorted(_references().items()):
        if f"@{key}" in body:
            body = body.replace(f"@{key}", reference.citation)
            lines.append(f"- {reference.in_full}\n")
    return f"# Methods\n\n{body}\n\n## References\n\n{''.join(lines)}"


def bibtex_of(methods: str) -> str:
    """Return the BibTeX entries of the works that a `methods_text` lists."""
    return "\n".join(
        f"{reference.bibtex}\n" for reference in _references().values() if reference.in_full in methods
    )
