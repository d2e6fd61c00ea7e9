"""Configure Sphinx, which builds the manual with `make docs`. The build needs no network."""

import inspect

from sphinx.util.logging import getLogger

import hcica_nipype
from hcica_nipype import interfaces, plotting, simulate, workflows

PUBLIC_MODULES = (hcica_nipype, interfaces, plotting, simulate, workflows)

# Most public names are imported on first use, and autodoc sees only those that are already in their module.
for module in PUBLIC_MODULES:
    vars(module).update({name: getattr(module, name) for name in module.__all__})

project = "hcica-nipype"
release = hcica_nipype.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinxarg.ext"]

# Headings get the anchors that GitHub gives them, so that one link works on the site and in the repository.
myst_heading_anchors = 3
# Typographic dashes would turn the two hyphens of an option into one dash.
smartquotes = False
highlight_language = "text"

default_role = "literal"
add_module_names = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_rtype = False

html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = False


def describe_traits(app, what, name, documented, options, lines):
    """Add the inputs and outputs of a Nipype interface to its docstring. They are declared as traits."""
    if not inspect.isclass(documented) or not hasattr(documented, "input_spec"):
        return
    for heading, spec in [("Inputs", documented.input_spec), ("Outputs", documented.output_spec)]:
        lines += ["", f":{heading}:"]
        for trait_name, trait in sorted(spec().traits(transient=None).items()):
            line = f"    - **{trait_name}**"
            if trait.mandatory:
                line += " (required)"
            elif trait.usedefault:
                line += f" (default: ``{trait.default_value()[1]!r}``)"
            if trait.desc:
                line += ": " + trait.desc.replace("*", r"\*")
            lines.append(line)
    lines.append("")


def check_reference(app, env):
    """Warn of public names that the reference lacks. autodoc leaves them out silently."""
    documented = env.get_domain("py").objects
    for module in PUBLIC_MODULES:
        for name in module.__all__:
            if f"{module.__name__}.{name}" not in documented:
                getLogger(__name__).warning("%s.%s is not in the API reference", module.__name__, name)


def setup(app):
    """Register this file's additions with Sphinx."""
    app.connect("autodoc-process-docstring", describe_traits)
    app.connect("env-check-consistency", check_reference)
