"""Sphinx's settings. Build the site with ``sphinx-build -W docs build/site``."""

project = "sm_nlci"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
html_theme, html_title = "furo", "sm_nlci"
templates_path = exclude_patterns = ["_templates"]
myst_heading_anchors = 3
default_role = "code"
autodoc_typehints = "none"
napoleon_use_ivar = True
