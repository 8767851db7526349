"""Sphinx's settings. build.py gathers the pages that they apply to."""

import inspect
import re
from dataclasses import fields, is_dataclass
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


_FIELD = re.compile(r"^ +([a-z]\w*): .*?(?:  # (.*))?$", re.M)


def _commented(obj: Any) -> list[tuple[str, str]]:
    "A dataclass's public fields, or a function's commented arguments, with their comments."
    if not is_dataclass(obj):
        header = re.split(r"^ *\) -> .*:$", inspect.getsource(obj), flags=re.M)
        return [pair for pair in _FIELD.findall(header[0]) if pair[1] and len(header) > 1]
    sources = [inspect.getsource(each) for each in obj.__mro__[-2::-1]]  # type: ignore[union-attr]
    comments = dict(pair for text in sources for pair in _FIELD.findall(text.split(" def ")[0]))
    return [(f.name, comments.get(f.name, "")) for f in fields(obj) if f.name in comments]


def _parameters(app: Sphinx, what: str, name: str, obj: Any, _: Any, lines: list[str]) -> None:
    "List a docstring's lines of the form 'name: meaning', and the comments in the source."
    lines[:] = [re.sub(r"^([a-z_]+(?:, [a-z_]+)*): ", r"- `\1`: ", line) for line in lines]
    lines[:] = [re.sub(r"^ {4}(?=\S)", "  ", line) for line in lines]
    if what in ("function", "method") or is_dataclass(obj):
        lines += ["", *(f"- `{name}`" + f": {text}" * bool(text) for name, text in _commented(obj))]


def _signature(app: Sphinx, what: str, name: str, obj: Any, *_: Any) -> tuple[str, None] | None:
    "Show a class's arguments only if users make it themselves."
    made = name.endswith((".Model", ".DeltaRule", ".Scenario", ".Estimate"))
    return ("", None) if what == "class" and is_dataclass(obj) and not made else None


def setup(app: Sphinx) -> None:
    app.connect("autodoc-process-docstring", _parameters)
    app.connect("autodoc-process-signature", _signature)
