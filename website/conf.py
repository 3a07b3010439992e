"""Sphinx's settings."""

import re
from typing import Any

import qbdlib

project = "qbdlib"
author = copyright = "The qbdlib developers"
release = qbdlib.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx-mathjax-offline"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes_action = "q"  # curly quotes, but the two hyphens of an option stay as they are

default_role = "code"
add_module_names = False
autodoc_typehints = "none"
autodoc_member_order = "bysource"
toc_object_entries_show_parents = "hide"

html_theme = "sphinx_book_theme"
html_title = "Matrix-analytic queueing theory"
html_static_path = ["static"]
html_css_files = ["book.css"]
html_copy_source = False
html_show_copyright = False
html_theme_options = {
    "navbar_persistent": [],  # the sidebar has a search box already
    "use_download_button": False,
    "use_fullscreen_button": False,
}


def _separate_plurals(app: Any, what: str, name: str, thing: Any, options: Any, lines: list[str]) -> None:
    """reStructuredText needs an escaped space between a quoted name and the s of its plural."""
    lines[:] = [re.sub(r"(`\w+`)s\b", r"\1\\ s", line) for line in lines]


def setup(app: Any) -> None:
    app.connect("autodoc-process-docstring", _separate_plurals)
