"""The compendium is set as a book. A user's own notebook gets none of this, and stays as it was typed."""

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
    """For text whose other quotes may be those of a Python value."""
    return re.sub(r"(?<=\w)'(?=s\b)", "’", text)


def set_minus_signs(block: Element) -> None:
    for text, is_prose in _texts(block):
        if is_prose:
            text.data = re.sub(r"(?<![\w)-])-(?=\d)", "\N{MINUS SIGN}", text.data)
