"""Sphinx's settings for the manual, which `scripts/docs` builds."""

import re
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

import fraclap_mpi

project = "fraclap-mpi"
version = release = fraclap_mpi.__version__
language = "en"

extensions = [
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx-mathjax-offline",  # copies MathJax into the site, so that formulas need no network
]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
highlight_language = "none"  # the docstrings' literal blocks are formulas, not Python
smartquotes = False  # it would turn the two hyphens of a flag into a dash

autodoc_default_options = {
    "members": True,
    "inherited-members": "BaseException,Sequence",  # all but those of these two bases
    "special-members": "__call__,__getitem__,__setitem__,__matmul__",
}
autodoc_member_order = "groupwise"
autodoc_typehints = "none"  # the docstrings give the types in words
default_role = "py:obj"  # a name in single backticks links to its entry
numpydoc_show_class_members = False  # autodoc lists them, with their docstrings

html_theme = "furo"
html_title = f"{project} {version}"
html_show_copyright = False
html_static_path = ["static"]
html_css_files = ["manual.css"]


def add_toctrees(_app, page, source):
    """Make the sidebar from the lists of links on the index pages, which stay plain Markdown."""
    if Path(page).name != "index":
        return
    for section in re.split(r"^(?=## )", source[0], flags=re.M):
        if pages := re.findall(r"^- \[.*?\]\((.*?)\)", section, re.M):
            heading = re.match(r"## (.*)", section)
            options = [":hidden:", f":caption: {heading[1]}"] if heading else [":hidden:"]
            toctree = "\n".join(["", "```{toctree}", *options, "", *pages, "```", ""])
            source[0] = source[0].replace(section, section + toctree)


def setup(app):
    app.connect("source-read", add_toctrees)
