"""Show the estimator's progress, its summaries in notebooks, and its report."""

import hashlib
import os
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from sklearn.utils import Bunch

from hcica_nipype.analysis import family_wise_p
from hcica_nipype.errors import InputError
from hcica_nipype.files import counted, plural
from hcica_nipype.model.hypotheses import list_hypotheses
from hcica_nipype.report.results import Results
from hcica_nipype.report.templating import render
from hcica_nipype.results.findings import StudyFindings
from hcica_nipype.results.fitted import Analysis
from hcica_nipype.results.words import MODELS

Item = TypeVar("Item")

_MOST_SENTENCES = 12
_PROGRESS_LINES = 10  # for a step that goes through the subjects


class Progress:
    """This class prints a line as each step of a fit begins, if it is `verbose`."""

    def __init__(self, verbose: int) -> None:
        self._verbose = verbose
        self._began = time.monotonic()

    def announce(self, text: str) -> None:
        """Print a line with the seconds since the fit began, if verbose."""
        if self._verbose:
            print(f"[HCICA {time.monotonic() - self._began:4.0f} s] {text}", flush=True)

    def counting(self, text: str, items: Iterable[Item], total: int) -> Iterator[Item]:
        """Yield the `items`, and say now and then how many of their `total` are done."""
        self.announce(text)
        step = max(1, total // _PROGRESS_LINES)
        for done, item in enumerate(items, 1):
            yield item
            if done % step == 0 or done == total:
                self.announce(f"  {done} of {total}")


def fit_summary(analysis: Analysis, messages: Sequence[str]) -> str:
    """Describe a fit in a few lines of HTML."""
    fit = analysis.fit
    design = analysis.design
    n_networks, n_voxels = fit.population.shape
    facts = {"Formula": design.formula}
    if design.adjusted:
        facts["Adjusted for"] = ", ".join(design.adjusted)
    facts["Subjects"] = f"{len(set(design.subjects)):,}"
    if design.has_visits:
        facts["Visits"] = f"{len(design.units):,}"
    facts["Networks"] = str(n_networks)
    facts[plural(analysis.sample.noun).capitalize()] = f"{n_voxels:,}"
    if len(fit.change):
        outcome = "converged" if fit.converged else "did not converge"
        facts["Fit"] = f"{outcome} in {counted(len(fit.change), 'iteration')}"
    if analysis.stability:
        facts["Lowest stability"] = f"{min(analysis.stability_scores):.2f}"
    return render("fit_summary.html", model=MODELS[fit.settings.model], facts=facts, messages=messages)


def _fingerprint(analysis: Analysis) -> str:
    """Return a digest that tells a fit from any other."""
    digest = hashlib.sha256(" ".join(analysis.design.names).encode())
    for array in (analysis.fit.population, analysis.fit.weights, analysis.design.matrix):
        digest.update(array.tobytes())
    return digest.hexdigest()


class FindingsBunch(Bunch):
    """`HCICA.findings` returns this Bunch. Besides its items, it keeps what the figures and the report need."""

    def remembering(self, analysis: Analysis, found: StudyFindings) -> "FindingsBunch":
        """Keep the findings and the fit's fingerprint as hidden attributes, and return this Bunch."""
        # A Bunch would make an item of any attribute that is set in the usual way.
        self.__dict__.update(_fit=_fingerprint(analysis), _found=found, _subjects=analysis.sample.subjects)
        return self

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)

    def _repr_html_(self) -> str:
        """Return the summary of the findings that a notebook shows."""
        return render(
            "findings_summary.html",
            sentences=self.summary,
            tables=self._found.tables,
            most=_MOST_SENTENCES,
            attributes=[name for name, value in self.items() if value is not None],
        )


def results_of(analysis: Analysis, findings: Any) -> Results:
    """Join a fit with its `findings`, and refuse those of another fit."""
    if not isinstance(findings, FindingsBunch):
        raise InputError(
            f"findings is a {type(findings).__name__}. Give what the model's findings() returned."
        )
    if findings._fit != _fingerprint(analysis):
        raise InputError("These findings are of another fit. Give what this model's findings() returned.")
    # The findings may have been given a repetition time, which the records of the runs hold.
    sample = replace(analysis.sample, subjects=findings._subjects, recipe=findings._found.recipe)
    return Results(replace(analysis, sample=sample), findings._found)


@contextmanager
def writing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield the path of a file to write, after making its folder. A failure to write it becomes an `InputError`."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path is a {type(path).__name__}. Give the name of a file to write.")
    file = Path(path).expanduser()
    if file.is_dir():
        raise InputError(f"{file}: is a folder. Give the name of a file to write.")
    fault = "its folder cannot be made"
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        fault = "cannot be written"
        yield file
    except OSError as error:
        raise InputError(f"{file}: {fault} ({error.strerror}). Give another path.") from None


def write_report(path: str | os.PathLike[str], analysis: Analysis, findings: Any, **shown: Any) -> Path:
    """Write the page of a fit and its `findings`, as one file. `shown` holds further fields of `Questions`."""
    from hcica_nipype.report.figure_set import FigureSet  # Matplotlib is slow to import
    from hcica_nipype.report.page import draw_figures, render_page

    analysis = results_of(analysis, findings).analysis
    asked = replace(analysis.recipe.questions, **shown)
    analysis = analysis.with_recipe(questions=asked)
    with writing(path) as file:
        # A slip such as report("fit.npz") must not overwrite the fit.
        if file.suffix.lower() not in (".html", ".htm"):
            raise InputError(f"{file}: the report is a web page. Give a name that ends in .html.")
        options = asked.permutations, analysis.recipe.seed, asked.fwe_across_networks, asked.fwe_fit_tail
        permuted = list_hypotheses(analysis.design, asked.contrasts) if asked.permutations else []
        family_wise = {test.name: family_wise_p(analysis, test, *options) for test in permuted}
        results = Results(analysis, findings._found, lambda name: family_wise.get(name, {}))
        page = render_page(draw_figures(results, [], FigureSet(None)))
        file.write_text(page, encoding="utf-8", errors="backslashreplace")
    return file
