from pathlib import Path

from h2synth import __version__

project, release, author = "h2synth", __version__, "The h2synth developers"
copyright = f"2026, {author}"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.viewcode"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_typehints = "none"
napoleon_use_ivar = True
html_theme_options = {"page_width": "1150px"}


PUBLIC = {
    line.partition(".")[2] for line in Path(__file__).with_name("public-api.txt").read_text().splitlines()
}


def skip_unlisted(app, what, name, value, skip, options):
    return skip or (what != "module" and not name.startswith("_") and name not in PUBLIC)


def setup(app):
    app.connect("autodoc-skip-member", skip_unlisted)
