"""Sphinx's settings for `make docs`.

The source folder is the repository itself, so a link that works between the Markdown files works in the site.
"""

import shutil
from pathlib import Path

import turbomp_nn

project = "turbomp_nn"
release = turbomp_nn.__version__
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "CHANGELOG.md", "docs/**"]
exclude_patterns = ["docs/site"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx-mathjax-offline"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
highlight_language = "text"

default_role = "literal"
autodoc_default_options = {"members": True, "show-inheritance": True}
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented"
napoleon_custom_sections = [("Attributes", "params_style")]
add_module_names = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = False
html_copy_source = False
html_css_files = ["site.css"]
html_static_path = ["site.css"]


def add_navigation(app, name, source):
    """Kept out of the README, where a repository's viewer would show it as a code block."""
    if name == root_doc:
        source[0] += "\n" + Path(app.confdir, "navigation.md").read_text(encoding="utf-8")


def keep_bars(app, what, name, obj, options, lines):
    """In a docstring |x| is a modulus, which reStructuredText would take for a substitution."""
    for index, line in enumerate(lines):
        parts = line.split("`")
        parts[::2] = [part.replace("|", r"\|") for part in parts[::2]]
        lines[index] = "`".join(parts)


def add_index(app, error):
    if error is None:
        shutil.copyfile(app.outdir / f"{root_doc}.html", app.outdir / "index.html")


def setup(app):
    app.connect("source-read", add_navigation)
    app.connect("autodoc-process-docstring", keep_bars)
    app.connect("build-finished", add_index)
