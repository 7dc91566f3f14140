"""Sphinx's settings for `make docs`. The pages are plain Markdown; the API reference comes from the docstrings."""

import inspect
import re
from pathlib import Path

import fbjax as fb
from fbjax.experiment.backgrounds.measured import Background
from fbjax.io.registry import KINDS

project = "fbjax"
release = fb.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_title = "fbjax"
html_show_copyright = False
myst_heading_anchors = 3
smartquotes = False  # they would turn --out into a dash
default_role = "py:obj"
add_module_names = False
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_default_options = {"members": True, "inherited-members": "Module,tuple,Warning"}
napoleon_use_ivar = True
napoleon_attr_annotations = False
toc_object_entries_show_parents = "hide"

LAYERS = {
    "basis": "Bases and expansions",
    "halo": "Halos",
    "recoil": "WIMPs, targets and true rates",
    "experiment": "Experiments and events",
    "inference": "Likelihoods, fits and posteriors",
    "forecast": "Forecasts and tests",
    "inversion": "Inversions and the lab frame",
    "io": "Files",
    "report": "Pictures",
}


def _section(title, entries):
    """Sphinx's directives for ``entries``, by their import paths."""
    lines = [title, "-" * len(title)]
    for path, value in entries.items():
        lines += ["", f".. {'autoclass' if inspect.isclass(value) else 'autofunction'}:: {path}"]
    return "\n".join(["", *lines, ""])


def _lead_with_the_readme(app, page, source):
    if page == "index":
        readme = (Path(app.srcdir).parent / "README.md").read_text("utf-8")
        source[0] = re.sub(r"\]\((?!http)", "](../", readme).replace("](../docs/", "](") + "\n" + source[0]


def _list_the_public_names(app, page, source):
    if page == "reference":
        for layer, title in LAYERS.items():
            source[0] += _section(title, {f"fbjax.{name}": getattr(fb, name) for name in getattr(fb, layer).__all__})
        unnamed = [Background, *(kind.cls for name, kind in KINDS.items() if name not in fb.__all__)]
        results = {f"{one.__module__}.{one.__name__}": one for one in unnamed if ".io." not in one.__module__}
        source[0] += _section("Other classes that calls return", results)


def _keep_bars(app, what, name, value, options, lines):
    """In a docstring |v| is a modulus, not one of Sphinx's substitutions."""
    lines[:] = [line if ">>>" in line else line.replace("|", r"\|") for line in lines]


def _skip_tuple_fields(app, what, name, value, skip, options):
    return skip or (value.__doc__ or "").startswith("Alias for field")


def setup(app):
    app.connect("source-read", _lead_with_the_readme)
    app.connect("source-read", _list_the_public_names)
    app.connect("autodoc-process-docstring", _keep_bars)
    app.connect("autodoc-skip-member", _skip_tuple_fields)
