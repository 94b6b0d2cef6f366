"""Sphinx's settings for ``make docs``. The source is the whole checkout, and the README leads."""

import shutil
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator

from pyro_rffhsmm import __version__

project, release = "pyro_rffhsmm", __version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.viewcode"]
root_doc = "README"
include_patterns = ["README.md", "docs/*", "tutorials/*"]
exclude_patterns = [".venv", "build"]
nitpicky = True  # a reference to a name that is not documented is a broken link too

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # the tests run the notebooks; here their stored outputs are shown

autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
autodoc_preserve_defaults = True
add_module_names = False

html_theme, html_title = "furo", project
html_show_copyright = html_copy_source = False
html_static_path, html_css_files = ["manual.css"], ["manual.css"]
html_math_renderer = "mathml"

# The side bar under each of these pages. It is added here, so that they stay plain Markdown.
CONTENTS = {
    "README": [
        "tutorials/README",
        "docs/report",
        "docs/settings",
        "docs/files",
        "docs/mending",
        "docs/variants",
        "docs/checking",
        "docs/model",
        "docs/interface",
        "docs/reference",
        "docs/benchmarks",
        "docs/contributing",
    ],
    "tutorials/README": ["[0-9]*"],
}


def add_contents(app: Sphinx, page: str, source: list[str]) -> None:
    if page in CONTENTS:
        source[0] += "\n".join(["", "```{toctree}", ":hidden:", ":glob:", *CONTENTS[page], "```"])


def add_index(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def write_mathml(writer: HTML5Translator, node: nodes.Element) -> None:
    """Browsers draw it themselves, so the manual needs no network."""
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    writer.body.append(convert(node.astext(), display=display))
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
    app.connect("source-read", add_contents)
    app.connect("build-finished", add_index)
