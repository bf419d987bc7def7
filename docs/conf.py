"""The manual as a site: ``python -m sphinx -W --keep-going -q -b html docs build/site``.

The pages are plain Markdown, since GitHub and the window show them too. So the sidebar is listed
here, and added to the front page as Sphinx reads it.
"""

import tomllib
from pathlib import Path

_DOCS = Path(__file__).parent
_SIDEBAR = {
    "Tutorials": ("", "tutorial study-tutorial counts-tutorial"),
    "Guides": (
        "guides/",
        "window samples prepare ions mobility annotation regions results amounts cells figures"
        " repeat saving converting scripting",
    ),
    "Methods and limits": (
        "methods/",
        "index ion-images peaks mobility corrections planes annotation tissue pictures statistics"
        " group-tests amounts segments cells limits",
    ),
    "Formats": (
        "formats/",
        "index instruments imzml iontof laser-ablation line-scans massvision mspix mzml openmsi"
        " tiff tofwerk",
    ),
    "Reference": ("reference/", "index python command-line mass-lists saved-work"),
    "Performance and architecture": ("", "performance architecture"),
}

project = html_title = "napari-mspix"
release = tomllib.loads((_DOCS.parent / "pyproject.toml").read_text("utf-8"))["project"]["version"]
extensions = ["myst_parser"]
root_doc = "index"
nitpicky = True
myst_heading_anchors = 4
smartquotes = False  # it would turn --flag into a dash
highlight_language = "text"
html_theme = "furo"
html_show_copyright = html_copy_source = False


def _add_sidebar(app, name, source):
    if name == root_doc:
        for caption, (folder, pages) in _SIDEBAR.items():
            listed = "\n".join(folder + page for page in pages.split())
            source[0] += f"\n\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{listed}\n```\n"


def setup(app):
    app.connect("source-read", _add_sidebar)
