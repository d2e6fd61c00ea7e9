"""The example notebook runs in a Jupyter kernel, and shows what it says."""

import nbformat
import pytest
from commands import ROOT
from nbclient import NotebookClient

pytestmark = pytest.mark.slow


def test_the_notebook_goes_from_runs_to_findings_figures_and_a_report(tmp_path):
    notebook = nbformat.read(ROOT / "examples/notebook.ipynb", as_version=4)
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    shown = [output.data for output in outputs if "data" in output]
    assert sum("image/png" in data for data in shown) == 5
    pages = " ".join(data.get("text/html", "") for data in shown)
    assert "converged in" in pages
    assert "(default mode) differs" in pages
    assert "32 of 32" in "".join(output.get("text", "") for output in outputs)
    assert "(default mode) differs" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "A finding in shape" in (tmp_path / "visual.svg").read_text(encoding="utf-8")
