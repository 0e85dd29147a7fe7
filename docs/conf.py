"""How `make docs` builds the manual."""

import os
import sys
from pathlib import Path

import lenssim

project, release = "lenssim", lenssim.__version__
extensions = ["myst_nb", "numpydoc", "sphinx.ext.autodoc"]
exclude_patterns = ["jupyter_execute", "_build"]

html_theme, html_title = "furo", f"lenssim {release}"
html_static_path, html_css_files = ["_static"], ["output.css"]
html_show_copyright = False

myst_enable_extensions = ["deflist", "dollarmath"]
myst_heading_anchors = 3

# Each tutorial runs in an empty folder, and an error in any cell stops the build.
nb_execution_mode = os.environ.get("TUTORIALS", "force")
nb_execution_in_temp = nb_execution_raise_on_error = nb_merge_streams = True
nb_execution_timeout = 900
os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
os.environ |= {"TTY_COMPATIBLE": "0", "COLUMNS": "120"}  # so that commands print plain, unwrapped tables

default_role = "literal"
autodoc_typehints = "none"
numpydoc_show_class_members = False
