"""A Markdown extension: equations become MathML when the manual is built, so that its pages need no network."""

import html
import re

from latex2mathml.converter import convert
from markdown import Extension, Markdown
from markdown.postprocessors import Postprocessor

_EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


class _Equations(Postprocessor):
    def run(self, text: str) -> str:
        def as_mathml(found: re.Match[str]) -> str:
            return convert(html.unescape(found[2]), display="block" if found[1] == "div" else "inline")

        return _EQUATION.sub(as_mathml, text)


class MathML(Extension):
    def extendMarkdown(self, md: Markdown) -> None:
        md.postprocessors.register(_Equations(md), "mathml", 0)
