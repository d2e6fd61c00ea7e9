"""Configure Sphinx, which builds the manual with `make docs`. The build needs no network."""

import inspect

from hcica_nipype import __version__

project = "hcica-nipype"
release = __version__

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


def setup(app):
    """Register this file's additions with Sphinx."""
    app.connect("autodoc-process-docstring", describe_traits)
