"""The docs site: `make docs`."""

import re

import mmwave_gym

project = html_title = "mmwave-gym"
release = mmwave_gym.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_show_copyright = False
html_static_path, html_css_files = ["static"], ["site.css"]
exclude_patterns = ["_build"]
myst_heading_anchors = 3
myst_enable_extensions = ["html_image"]
smartquotes = False  # They would turn the -- of a flag into a dash.

default_role = "literal"
napoleon_use_ivar = True
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # Docstrings give shapes and units, which say more.
autodoc_preserve_defaults = True


def plain_formulas(app, what, name, thing, options, lines):
    """Keep |h|² and a * b from being read as markup."""
    for place, line in enumerate(lines):
        if not line.startswith(":") or ("**" not in line and "\\*" not in line):
            lines[place] = re.sub(r"(`[^`]*`)|([|*])", lambda m: m[1] or "\\" + m[2], line)


def no_long_signatures(app, what, name, thing, options, signature, returns):
    """A Config's sixty fields are listed below it."""
    return ("(**fields)", None) if name.endswith((".Config", "Settings")) else None


def setup(app):
    app.connect("autodoc-process-docstring", plain_formulas, priority=900)
    app.connect("autodoc-process-signature", no_long_signatures)
