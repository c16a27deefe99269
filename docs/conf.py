"""Sphinx's settings. `make docs` builds the site into docs/_build."""

from pzcatalog import __version__

project, release = "pzcatalog", __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx-mathjax-offline"]
exclude_patterns = ["_build"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
default_role = "code"
html_theme = "furo"
html_title = f"pzcatalog {release}"
html_show_copyright = False
html_static_path, html_css_files = ["_static"], ["wrap.css"]
