"""Build the manual with `sphinx-build -W docs build/manual`."""

project = "pymc_simest"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title, html_show_copyright = "furo", project, False
myst_heading_anchors, myst_enable_extensions = 3, ["dollarmath"]
autodoc_member_order, autodoc_typehints = "bysource", "none"
napoleon_use_rtype = napoleon_use_param = False  # the latter keeps names that share a text together
napoleon_custom_sections = [("Attributes", "params_style")]  # allows several names on a line
