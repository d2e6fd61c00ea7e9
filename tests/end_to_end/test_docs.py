"""The manual's commands and code run, its links lead somewhere, and the options that it names exist."""

import re
import shlex
import shutil

import pandas as pd
import pytest
import yaml
from commands import ROOT

from hcica_nipype import __version__
from hcica_nipype.cli import main, simulate
from hcica_nipype.cli.parser import build_parser

pytestmark = pytest.mark.slow

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TUTORIAL = ROOT / "docs/abide.md"  # it needs real data, and test_tutorial.py runs it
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
    "page",
    [page for page in PAGES if blocks(page, "python") and page != TUTORIAL],
    ids=lambda page: page.name,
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


def test_the_reference_is_generated_from_both_parsers():
    """Sphinx then lists every option, and `make docs` fails if it cannot."""
    generated = re.findall(r":module: (\S+)\n:func: build_parser", (ROOT / "docs/command.md").read_text())
    assert generated == [build_parser.__module__, simulate.__name__]


def test_the_options_in_the_manual_exist():
    helps = build_parser().format_help() + simulate.build_parser().format_help()
    known = set(re.findall(r"--[a-z][a-z-]+", helps))
    known |= {"--clusters", "--only", "--keep", "--damping"}  # of sbatch, the benchmarks and an example
    for page in PAGES:
        assert set(re.findall(r"`(--[a-z][a-z-]+)", page.read_text())) <= known, page.name


def test_the_readme_links_to_every_page():
    linked = set(re.findall(r"\(docs/([\w-]+\.md)", PAGES[0].read_text()))
    assert linked == {page.name for page in PAGES[1:]} - {"index.md"}


def test_the_citation_and_the_upgrade_notes_have_this_version():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == __version__
    assert f"| {__version__} |" in (ROOT / "docs/upgrading.md").read_text()
