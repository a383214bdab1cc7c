"""Sphinx's settings. `make site` builds the manual."""

from jaxctw import __version__ as release  # noqa: F401 - Sphinx reads it

project = "jaxctw"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx-mathjax-offline"]
exclude_patterns = ["**/.ipynb_checkpoints"]
html_theme = "furo"
html_show_copyright = False

default_role = "code"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # the tests run the notebooks, and the pages show their stored outputs

autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
