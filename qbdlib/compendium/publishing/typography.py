"""Curly quotes and minus signs for the compendium's chapters. A user's own notebook is left as typed."""

import re
from collections.abc import Iterator

from turbohtml import Element, Text


def _texts(block: Element) -> Iterator[tuple[Text, bool]]:
    """Each run of text, and whether it is prose."""
    for text in block.descendants:
        if isinstance(text, Text) and text.data and isinstance(text.parent, Element):
            yield text, not text.parent.closest("code, pre, [data-tex]")


def curl_quotes(block: Element) -> None:
    before = " "
    for text, is_prose in _texts(block):
        if is_prose:
            opened = re.sub(r'(?<=[\s(\[])"', "“", before + text.data)
            opened = re.sub(r"(?<=[\s(\[“])'", "‘", opened)
            text.data = opened[1:].replace('"', "”").replace("'", "’")
        before = text.data[-1]


def curl_possessives(text: str) -> str:
    """Curl only the apostrophes of possessives, since other quotes may belong to a Python value."""
    return re.sub(r"(?<=\w)'(?=s\b)", "’", text)


def set_minus_signs(block: Element) -> None:
    for text, is_prose in _texts(block):
        if is_prose:
            text.data = re.sub(r"(?<![\w)-])-(?=\d)", "\N{MINUS SIGN}", text.data)
