"""A MkDocs hook that turns the manual's LaTeX into MathML, so that equations need no script or network."""

import html
import logging
import re

from latex2mathml.converter import convert

# What the arithmatex extension leaves for $...$ and $$...$$.
_EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
# The converter sets these without the spacing that TeX gives them.
_SPACING = {
    "<mi>:</mi>": '<mo lspace="0.25em" rspace="0.25em">:</mo>',
    "<mi>ln</mi>": '<mo lspace="0.17em" rspace="0.17em">ln</mo>',
    "<mo>&#x0002F;</mo>": '<mo lspace="0" rspace="0">/</mo>',
}
_LOG = logging.getLogger("mkdocs.typeset")


def _typeset(match: re.Match[str]) -> str:
    element, latex = match.groups()
    mathml = convert(html.unescape(latex), display="block" if element == "div" else "inline")
    # The converter passes on a command that it does not know.
    if "\\" in mathml:
        _LOG.warning("cannot typeset %s", latex)
    for plain, spaced in _SPACING.items():
        mathml = mathml.replace(plain, spaced)
    return f'<{element} class="equation">{mathml}</{element}>'


def on_page_content(content: str, **_: object) -> str:
    """Return a page's HTML with its equations typeset."""
    return _EQUATION.sub(_typeset, content)
