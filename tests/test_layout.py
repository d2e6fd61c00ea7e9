"""The rules of docs/contributing.md that a program can check."""

import ast
from graphlib import TopologicalSorter

from commands import ROOT

PACKAGE = ROOT / "hcica_nipype"
LAYERS = (
    "cli",
    "workflows simulate plotting",
    "engine features",
    "interfaces estimator",
    "in_memory",
    "report",
    "analysis",
    "study",
    "outputs",
    "results",
    "preprocess spaces",
    "tables",
    "model",
    "stats",
    "design",
    "kernels messages",
    "settings files runs",
    "options",
    "errors lazy",
)
DEPTH = {name: depth for depth, layer in enumerate(LAYERS) for name in layer.split()}

MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}
del MODULES["hcica_nipype"]  # it only names what others define


def imported_by(path):
    """Every module that a file imports, inside functions and for type checking too."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            for alias in node.names:
                submodule = f"{node.module}.{alias.name}"
                yield submodule if submodule in MODULES else node.module


IMPORTS = {name: set(imported_by(path)) for name, path in MODULES.items()}
OURS = {name: imported & MODULES.keys() for name, imported in IMPORTS.items()}


def part_of(module):
    return module.split(".")[1]


def test_imports_run_down_the_layers():
    wrong = [
        (module, other)
        for module, others in OURS.items()
        for other in others
        if part_of(other) != part_of(module) and DEPTH[part_of(other)] <= DEPTH[part_of(module)]
    ]
    assert wrong == []


def test_results_know_nothing_of_files():
    results = {other for module, others in OURS.items() if part_of(module) == "results" for other in others}
    assert "hcica_nipype.results.fitted" in results
    assert [module for module in results if part_of(module) == "outputs"] == []


def test_imports_have_no_circle():
    assert len(list(TopologicalSorter(OURS).static_order())) == len(MODULES)


def test_the_models_know_nothing_of_workflows_or_images():
    for module, imported in IMPORTS.items():
        if DEPTH[part_of(module)] >= DEPTH["model"]:
            assert not {name.partition(".")[0] for name in imported} & {"nipype", "nibabel"}, module


def test_only_spaces_know_the_kinds_of_space():
    """But for the simulator, which writes them."""
    inner = ("volumes", "grayordinates", "parcels", "listed", "formats")
    knowing = {
        module
        for module, others in OURS.items()
        if part_of(module) not in ("spaces", "simulate")
        and any(f"spaces.{kind}" in one for one in others for kind in inner)
    }
    assert knowing == set()


def test_a_line_makes_one_assignment():
    """A swap is one."""
    crowded = [
        f"{path}:{node.lineno}"
        for path in MODULES.values()
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Assign)
        and isinstance(node.targets[0], ast.Tuple)
        and isinstance(node.value, ast.Tuple)
        and {*map(ast.unparse, node.targets[0].elts)} != {*map(ast.unparse, node.value.elts)}
    ]
    assert crowded == []
