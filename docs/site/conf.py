"""Sphinx's settings for `make site`. The pages are plain Markdown, and `reference.py` adds what comes from the code."""

import sys
import tomllib
from pathlib import Path

REPOSITORY = Path(__file__).resolve().parents[2]
sys.path.insert(0, str(Path(__file__).parent))

project = "kustream"
release = tomllib.loads((REPOSITORY / "pyproject.toml").read_text())["project"]["version"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "reference"]

# Sphinx reads from the repository's root, so that each link means the same here as on a code host.
root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "CONTRIBUTING.md", "docs/*.md"]
exclude_patterns = [path.name for path in REPOSITORY.iterdir() if path.is_dir() and path.name != "docs"]

myst_heading_anchors = 4
smartquotes_action = "D"  # Dashes only: quotation marks stay as they are typed.
default_role = "code"
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # Each docstring says in words what an argument may be.
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"kustream {release}"
html_show_copyright = False
html_copy_source = False
html_show_search_summary = False  # A browser cannot fetch the excerpts when the site is opened as files.
html_static_path = ["site.css"]
html_css_files = ["site.css"]
