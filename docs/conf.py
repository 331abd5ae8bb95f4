"""Sphinx's settings for ``make docs``."""

import re
from pathlib import Path

import fdotinv

DOCS = Path(__file__).parent

project = "fdotinv"
release = fdotinv.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 4
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
html_theme = "furo"
html_title = f"fdotinv {release}"
html_show_copyright = False


def front_page(app, name, source):
    """Open with the README, and list every page: first those in the README's table, in its order."""
    if name == "index":
        readme = (DOCS.parent / "README.md").read_text(encoding="utf-8")
        in_tables = re.findall(r"^\|.*?\(docs/([\w/-]+)\.md", readme, flags=re.MULTILINE)
        pages = dict.fromkeys([*in_tables, *sorted(app.env.found_docs - {"index"})])
        body = re.sub(r"\]\((?![a-z]+:|#)", "](../", readme).replace("](../docs/", "](")
        source[0] = "\n".join([body, "```{toctree}", ":hidden:", *pages, "```"])
    else:
        source[0] = source[0].replace("](../README.md", "](index.md")


def setup(app):
    app.connect("source-read", front_page)
