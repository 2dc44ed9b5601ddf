"""Sphinx settings."""

import mne_bcgica

project = "mne-bcgica"
author = "The mne-bcgica developers"
copyright = f"2026, {author}"
release = mne_bcgica.__version__

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "numpydoc",
    "sphinx_gallery.gen_gallery",
]
# The fragments under benchmarks/ are included by benchmarks.md.
exclude_patterns = ["_build", "benchmarks/*"]
templates_path = ["_templates"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

autodoc_typehints = "none"
numpydoc_show_class_members = False

sphinx_gallery_conf = {
    "examples_dirs": "../tutorials",
    "gallery_dirs": "auto_tutorials",
    "filename_pattern": r"\d\d_",
    "within_subsection_order": "FileNameSortKey",
    "abort_on_example_error": True,
    "download_all_examples": False,
}

html_theme = "pydata_sphinx_theme"
html_title = "mne-bcgica"
html_theme_options = {"header_links_before_dropdown": 6}
