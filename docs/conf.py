"""The static site. Build it with `sphinx-build -W docs runs/site`."""

from docutils import nodes
from math_core import LatexToMathML

project = "krosbl-torch"
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["examples"]
default_role = "code"
html_theme = "furo"
html_title = project
html_show_copyright = False
html_math_renderer = "mathml"

myst_heading_anchors = 3
myst_fence_as_directive = ["math"]
autodoc_default_options = {"members": True, "member-order": "bysource"}
autodoc_inherit_docstrings = False
autodoc_typehints = "none"
sphinx_gallery_conf = {
    "examples_dirs": "examples",
    "gallery_dirs": "gallery",
    "within_subsection_order": "FileNameSortKey",
    "download_all_examples": False,
    "write_computation_times": False,
    "abort_on_example_error": True,
}


def write_mathml(writer, node):
    """Turn TeX into MathML, which browsers draw with no script and so with no network."""
    is_block = isinstance(node, nodes.math_block)
    mathml = LatexToMathML().convert_with_local_state(node.astext(), displaystyle=is_block)
    scrolling = '<div style="overflow: auto hidden; padding: 0.5em 0; font-size: 1.15em">{}</div>'
    writer.body.append(scrolling.format(mathml) if is_block else mathml)
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
