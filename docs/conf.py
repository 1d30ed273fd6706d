"""Sphinx's settings for `make docs`."""

import logging

from bayesjoint import __version__

# Under Sphinx's logging, importing PyMC would print notes on its settings.
logging.getLogger("pytensor.configparser").setLevel(logging.WARNING)

project = html_title = "bayesjoint"
release = __version__
copyright = "The bayesjoint developers"
html_theme = "furo"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

# `make notebooks` runs the notebooks, and the tests run every other example.
nb_execution_mode = "off"
myst_heading_anchors = 3

default_role = "py:obj"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
add_module_names = False
toc_object_entries_show_parents = "hide"
napoleon_use_rtype = False
