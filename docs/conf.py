"""Sphinx's settings for `make docs`.

The source folder is the whole repository, so that a relative link between a page and a notebook is
the same on the site as in a clone.
"""

import sys
from pathlib import Path

import bayes_langevin

sys.path.insert(0, str(Path(__file__).parent / "_site"))

project = "bayes_langevin"
release = bayes_langevin.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "manual"]

root_doc = "docs/index"
include_patterns = ["docs/**", "notebooks/*.ipynb"]
exclude_patterns = [".*", "build", "**/.ipynb_checkpoints"]

myst_heading_anchors = 3
myst_enable_extensions = ["dollarmath"]
smartquotes_action = "D"  # dashes only, since quotes are often code
highlight_language = "text"
nb_execution_mode = "off"
nb_merge_streams = True
nb_mime_priority_overrides = [("html", "text/latex", None)]  # PyMC's needs a full TeX

default_role = "py:obj"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_rtype = False
napoleon_use_param = False
toc_object_entries_show_parents = "hide"

html_theme = "pydata_sphinx_theme"
html_title = f"{project} {release}"
html_math_renderer = "mathml"
html_static_path = ["_site/static"]
html_css_files = ["manual.css"]
html_show_copyright = False
html_show_sourcelink = False
html_copy_source = False
html_sidebars = {"docs/getting-started": [], "docs/recipes": [], "docs/development": []}
html_theme_options = {"header_links_before_dropdown": 7, "navbar_align": "left"}
