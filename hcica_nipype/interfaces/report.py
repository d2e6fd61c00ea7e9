"""Provide the Nipype interfaces that write the methods text, the figures and the HTML report."""

import html
import json
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, TraitedSpec, traits

from hcica_nipype.errors import HCICAWarning
from hcica_nipype.interfaces import fields
from hcica_nipype.interfaces.base import Stage, StageInputSpec
from hcica_nipype.interfaces.work_files import load_findings
from hcica_nipype.outputs import derivatives
from hcica_nipype.outputs.stored_fit import load_analysis
from hcica_nipype.report.methods import bibtex_of, methods_text
from hcica_nipype.report.results import Results
from hcica_nipype.results.clusters import CORRECTIONS
from hcica_nipype.results.regions import read_regions


class _MethodsInputs(StageInputSpec):
    unhashed_code = ("cli",)

    provenance_file = fields.needed_file("the provenance of the analysis, from Record")


class _MethodsOutputs(TraitedSpec):
    methods_file = fields.made_file("the methods and their references, in Markdown")
    bibtex_file = fields.made_file("the references of the methods text, as BibTeX")


class MethodsText(Stage):
    """Write a description of the analysis that was run, with references, for the methods section of a paper."""

    input_spec = _MethodsInputs
    output_spec = _MethodsOutputs

    def _compute(self, folder: Path) -> dict[str, Any]:
        text = methods_text(json.loads(Path(self.inputs.provenance_file).read_bytes()))
        writer = derivatives.OutputWriter(folder)
        return {
            "methods_file": writer.text(derivatives.METHODS, text),
            "bibtex_file": writer.text(derivatives.BIBTEX, bibtex_of(text)),
        }


class _DrawingInputs(StageInputSpec):
    unhashed_code = ("cli",)

    files = traits.Any(
        mandatory=True,
        desc="at least one output file of each stage whose results are shown; lists may be nested",
    )
    graph = traits.List(traits.List(traits.Str), desc="the workflow's edges, as [source, target] names")

    def _files_found(self) -> list[Path]:
        return sorted(self._by_name().values())

    def _by_name(self) -> dict[str, Path]:
        """Return the group's files that the stages wrote, by their names in the output folder."""
        return derivatives.group_files(derivatives.output_folders_of(fields.given(self.files)))


def _results(files: dict[str, Path], space_name: str | None = None, **questions: Any) -> Results:
    """Open the fit among the stages' `files`, with any findings and tests' maps, and with further `questions`."""
    analysis = load_analysis(files[derivatives.FIT])
    recipe = analysis.recipe
    analysis = analysis.with_recipe(
        space_name=space_name or recipe.space_name, questions=replace(recipe.questions, **questions)
    )
    space = analysis.sample.known_space
    if questions.get("regions"):
        analysis = analysis.with_recipe(regions=read_regions(questions["regions"], space))

    def maps_of(test: str) -> dict[str, Any]:
        names = {
            kind: space.files(derivatives.statmap(test, kind))[0].as_posix()
            for kind in ("z", "effect", "p", *CORRECTIONS)
        }
        return {kind: space.read_maps(files[name]) for kind, name in names.items() if name in files}

    return Results(analysis, load_findings(files.get(derivatives.FINDINGS)), maps_of, has_files=True)


@contextmanager
def drawing(folder: Path) -> Iterator[list[str]]:
    """Let the block import Matplotlib and draw. What fails in it is only listed, so the results are still published.

    If the home folder is not writable, as in some containers, Matplotlib keeps its cache in the stage's `folder`.
    """
    if not os.access(os.path.expanduser("~"), os.W_OK):
        os.environ.setdefault("MPLCONFIGDIR", str(folder / "matplotlib"))
    failures: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", HCICAWarning)
        try:
            yield failures
        except Exception as error:
            text = f"The report could not be made ({type(error).__name__}: {error}). All results are in their files."
            warnings.warn(HCICAWarning(text, "report"), stacklevel=1)
    failures += [str(warning.message) for warning in caught if warning.category is HCICAWarning]


class _FiguresInputs(_DrawingInputs):
    part = traits.Int(
        0,
        usedefault=True,
        desc="the index, from 0, of this stage among the stages that divide the figures between them",
    )
    parts = traits.Int(1, usedefault=True, desc="the number of stages that divide the figures between them")
    settings = traits.Any(desc="a dict of the fields of Questions, if the fit does not hold them yet")
    space = traits.Str(desc="the name of the runs' standard space, if the fit does not hold it")


class _FiguresOutputs(TraitedSpec):
    album_file = fields.made_file("the drawn figures in one file, which Report puts into the page")
    figure_files = fields.made_files("each figure as a PNG and as an SVG file")


class Figures(Stage):
    """Draw one part of the figures for which there are results, so that several stages can draw at the same time."""

    input_spec = _FiguresInputs
    output_spec = _FiguresOutputs

    def _compute(self, folder: Path) -> dict[str, Any]:
        inputs = self.inputs
        writer = derivatives.OutputWriter(folder)
        album = folder / "figures.pickle"
        album.touch()
        with drawing(folder):  # what fails here is tried again by `Report`
            from hcica_nipype.report.figure_set import FigureSet
            from hcica_nipype.report.page import draw_figures

            results = _results(
                inputs._by_name(), fields.given(inputs.space), **fields.given(inputs.settings, {})
            )
            figures = FigureSet(writer, inputs.part, inputs.parts)
            draw_figures(results, fields.given(inputs.graph, []), figures)
            figures.store(album)
        figure_files = sorted(map(str, writer.root.glob(f"{derivatives.FIGURES}/*")))
        return {"album_file": str(album), "figure_files": figure_files}


class _ReportInputs(_DrawingInputs):
    album_files = traits.List(File(exists=True), desc="the figures that Figures has already drawn")
    regions_file = fields.optional_file(
        "an anatomical atlas with a table of names, for the captions and the viewer"
    )

    def _files_found(self) -> list[Path]:
        return [*super()._files_found(), *fields.names_tables(self.regions_file)]


class _ReportOutputs(TraitedSpec):
    report_file = fields.made_file(
        "one HTML file; the figures that were drawn for it are also saved beside it"
    )
    failures = traits.List(traits.Str, desc="a message for each part of the report that could not be made")


class Report(Stage):
    """Write the HTML report, and draw any of its figures that have not been drawn yet."""

    input_spec = _ReportInputs
    output_spec = _ReportOutputs

    def _compute(self, folder: Path) -> dict[str, Any]:
        inputs = self.inputs
        writer = derivatives.OutputWriter(folder)
        page = None
        with drawing(folder) as failures:
            from hcica_nipype.report.figure_set import FigureSet
            from hcica_nipype.report.page import draw_figures, render_page

            figures = FigureSet(writer)
            figures.take_from(filter(os.path.getsize, fields.given(inputs.album_files, [])))
            regions = {"regions": inputs.regions_file} if inputs.regions_file else {}
            results = _results(inputs._by_name(), **regions)
            page = render_page(draw_figures(results, fields.given(inputs.graph, []), figures))
        page = page or f'<!DOCTYPE html><meta charset="utf-8"><p>{html.escape(failures[-1])}</p>'
        return {"report_file": writer.text(derivatives.REPORT, page), "failures": failures}
