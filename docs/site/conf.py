"""Sphinx's settings for `make docs`. The source folder is the project's, so links mean the same as on a git host."""

import sys
from fnmatch import filter as matching
from pathlib import Path

from docutils import nodes
from sphinx.application import Sphinx

from cwas_dask.version import __version__

ROOT = Path(__file__).parents[2]
sys.path.insert(0, str(Path(__file__).parent))

# The sidebar's order. A page that no pattern here matches is listed under "More".
_GUIDES = ["choosing", "inputs", "region-files", "cleaning", "quality", "designs", "visits", "inference", "phewas"]
_GUIDES += ["effects", "networks", "report", "plots", "clusters", "storage", "migrating"]
_REFERENCE = ["commands", "api", "messages", "outputs", "bids", "store", "limits", "methods", "robust-test", "bwas"]
_REFERENCE += ["regions", "architecture"]
_EVIDENCE = ["validation", "error-rates", "power", "connections", "performance"]
NAVIGATION = {
    "Tutorial": ["docs/tutorial", "notebooks/*"],
    "How-to guides": [f"docs/guides/{page}" for page in _GUIDES],
    "Reference": [*(f"docs/reference/{page}" for page in _REFERENCE), "CONTRIBUTING"],
    "Evidence": [f"docs/evidence/{page}" for page in _EVIDENCE],
}

project = "cwas_dask"
release = __version__
extensions = ["myst_nb", "source_pages"]

root_doc = "README"
include_patterns = ["*.md", "docs/**.md", "notebooks/**.ipynb"]
exclude_patterns = ["docs/_build", "**/.*", "**.zarr", "**.zarr.cache"]
exclude_patterns += [each.name for each in ROOT.iterdir() if each.is_dir() and each.name not in ("docs", "notebooks")]

smartquotes = False
myst_heading_anchors = 6
myst_enable_extensions = ["html_image"]  # so that <img> is copied and checked too
nb_execution_mode = "off"
nb_merge_streams = True

html_theme = "furo"
html_title = f"{project} {release}"
html_static_path = ["static"]
html_css_files = ["site.css"]
html_extra_path = ["index.html"]
html_copy_source = html_show_copyright = html_use_index = False


def add_navigation(app: Sphinx, page: str, source: list[str]) -> None:
    if page != root_doc:
        return
    left = app.env.found_docs - {root_doc}
    for caption, patterns in {**NAVIGATION, "More": ["*"]}.items():
        if pages := [each for pattern in patterns for each in sorted(matching(left, pattern))]:
            left -= set(pages)
            source[0] += "\n".join(["\n\n```{toctree}", ":hidden:", f":caption: {caption}", *pages, "```\n"])


def mark_figures(app: Sphinx, tree: nodes.document) -> None:
    """So that a cell such as 4.3 / 5.1 / 4.3 stays on one line."""
    for cell in tree.findall(nodes.entry):
        if not any(map(str.isalpha, cell.astext())):
            cell["classes"].append("figures")


def setup(app: Sphinx) -> None:
    app.connect("doctree-read", mark_figures)
    app.connect("source-read", add_navigation)
