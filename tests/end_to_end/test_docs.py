"""The manual's commands and code run, its links lead somewhere, and it names every option."""

import re
import shlex
import shutil

import pandas as pd
import pytest
from commands import ROOT

from hcica_nipype.cli import main, simulate
from hcica_nipype.cli.parser import build_parser

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MOST_PERMUTATIONS = 20


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def cheaply(arguments, page):
    """In this process, whose kernels are loaded already, and with few permutations. The README draws the report."""
    asked = build_parser().parse_args(arguments)
    permutations = min(asked.permutations, MOST_PERMUTATIONS)
    report = [] if page.name == "README.md" else ["--no-report"]
    return [*arguments, "--plugin", "Linear", "--permutations", str(permutations), *report]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """What the pages take for granted: `study`, and an `fmriprep` folder with ages, and a template."""
    folder = tmp_path_factory.mktemp("manual")
    assert simulate.main([str(folder / "study")]) == 0
    assert simulate.main([str(folder / "fmriprep"), "--study", "3", "--subjects", "12"]) == 0
    table = pd.read_csv(folder / "fmriprep/participants.tsv", sep="\t")
    table = table.assign(age=50 + 20 * table.score, sex=list("FM") * 6)
    table.to_csv(folder / "fmriprep/participants.tsv", sep="\t", index=False)
    shutil.copy(folder / "fmriprep/truth/population.nii.gz", folder / "networks.nii.gz")
    return folder


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "sh")], ids=lambda page: page.name)
def test_commands(page, folder, monkeypatch):
    monkeypatch.chdir(folder)
    for line in "".join(blocks(page, "sh")).replace("\\\n", "").splitlines():
        program, *arguments = shlex.split(line, comments=True)
        if program == "hcica":
            arguments = cheaply(arguments, page)
        else:
            arguments += ["--subjects", "12" if "trial" in arguments else "8"]
        assert {"hcica": main, "hcica-simulate": simulate}[program].main(arguments) == 0, line


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_code(page, folder, monkeypatch):
    monkeypatch.chdir(folder)
    for code in blocks(page, "python"):
        names = {}
        exec(code, names)
        assert len(names) > 2


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for name, anchor in re.findall(r"\]\(([^)#:]*)#?([\w-]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", one).lower().replace(" ", "-") for one in headings]


def test_every_option_is_documented():
    options = set(re.findall(r"--[a-z][a-z-]+(?=[ ,\n])", build_parser().format_help())) - {
        "--help",
        "--version",
    }
    assert options - set(re.findall(r"--[a-z-]+", (ROOT / "docs/command.md").read_text())) == set()
