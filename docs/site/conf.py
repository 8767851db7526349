"""Sphinx's settings. build.py gathers the pages that they apply to."""

import re
from typing import Any

from sphinx.application import Sphinx

from pmm_nb import __version__

project = html_title = "pmm_nb"
release = __version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx-mathjax-offline"]

myst_enable_extensions = ["dollarmath"]
myst_dmath_double_inline = True
myst_heading_anchors = 3
nb_execution_mode = "off"  # the stored outputs are tested elsewhere

default_role = "literal"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_preserve_defaults = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_static_path = ["static"]
html_css_files = ["site.css"]
html_show_copyright = html_copy_source = False


def _parameters(app: Sphinx, what: str, name: str, obj: Any, _: Any, lines: list[str]) -> None:
    "Set a docstring's lines of the form 'name: meaning' as a list."
    lines[:] = [re.sub(r"^([a-z_]+(?:, [a-z_]+)*): ", r":\1: ", line) for line in lines]


def setup(app: Sphinx) -> None:
    app.connect("autodoc-process-docstring", _parameters)
