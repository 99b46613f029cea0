"""Settings of the site: python -m sphinx -W docs .site"""

import fastcp

project, author, release = "fastcp", "The fastcp developers", fastcp.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title, html_show_copyright = "furo", "fastcp", False
html_static_path = ["_static"]
html_css_files = ["layout.css"]
myst_heading_anchors = 3
# The docstrings put names between single backticks.
default_role = "literal"
# Convert dashes and ellipses only: option values such as "auto" must keep straight quotes.
smartquotes_action = "De"
# The docstrings state the types in words, which read better than the annotations.
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar, napoleon_use_rtype = True, False
