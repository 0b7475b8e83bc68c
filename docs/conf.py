"""How `make docs` builds the manual."""

from pygments.lexers.special import TextLexer
from sphinx.highlighting import lexers

project = html_title = "geocache_cvx"
html_theme = "furo"
html_show_copyright = False
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "literal"
autodoc_typehints = "none"
napoleon_use_ivar = True
lexers["csv"] = TextLexer()
