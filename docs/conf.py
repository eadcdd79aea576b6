"""Sphinx's settings. `make docs` builds the manual."""

from typing import Any

import torch_rankece

project = "torch_rankece"
release = torch_rankece.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
html_theme = "furo"
html_show_copyright = False
templates_path = ["_templates"]
myst_heading_anchors = 3
default_role = "code"
add_module_names = False
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
napoleon_use_ivar = True
napoleon_use_rtype = False


def _skip_inherited(app: object, what: str, name: str, member: object, *_: object) -> bool | None:
    """Show our own methods, and not those of torch and torchmetrics or Lightning's hooks."""
    ours = getattr(member, "__module__", "") or ""
    return None if ours.startswith("torch_rankece") and member.__doc__ else True


def setup(app: Any) -> None:
    app.connect("autodoc-skip-member", _skip_inherited)
