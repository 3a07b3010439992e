"""The book's cross-references, which its notebooks write as plain text.

In a chapter's Markdown, a numbered head and a term in bold become anchors. A mention such as "Theorem F4.2",
"(F4.3)", "Chapter 2" or "Neuts (1981)" becomes a link. A source's own number is not linked. It is recognised
because it follows the source's name, as in "Yen's Table 5.2", and is never in round brackets.
"""

import re
from collections.abc import Callable
from functools import cached_property
from typing import Literal, NamedTuple

from qbdlib.compendium import contents
from qbdlib.compendium.contents import CHAPTER, KINDS, NUMBER
from qbdlib.compendium.home import book_page

PAGES = ("preface", "notation", "bibliography")
_ENTRY = re.compile(r"^- \*\*(?P<citation>.+?)\.\*\* .+", re.MULTILINE)
_ANY_KIND = "|".join([*KINDS, "Chapter"])
_NAME = re.compile(rf"({_ANY_KIND.lower()}|equation|term)-(?P<chapter>{CHAPTER})\b.*|(?P<other>cite|page)-.*")
_EITHER = rf"(?:{NUMBER}|{CHAPTER})\b"
_FILE_LINK = r"\[(?P<text>[^\]]*)\]\((?P<file>\w+)\.(?:ipynb|md)\)"
_PATTERNS = [
    r"(?P<kept>`[^`]*`|\$\$[^$]*\$\$|(?<!\\)\$[^$]*\$|^#.*)",  # code, formulas and headings
    r"(?P<row>^\|.*)",  # of a table, whose numbers are not linked
    rf"(?P<head>{contents.HEAD.pattern})",
    r"\*\*(?P<term>[^*$()\n]*[^*$()\n.:])\*\*",
    r"\*\*[^*\n]+\*\*",  # other bold text
    _FILE_LINK,
    rf"(?<!'s )\b(?P<named>{_ANY_KIND})(?P<plural>s)? (?P<first>{_EITHER})"
    rf"(?P<more>(?(plural)(?:(?:,| and| to) {_EITHER})*))",
    rf"(?<![\w)])\((?P<equation>{NUMBER})\)",
]


class Anchor(NamedTuple):
    """Something that the index lists: a head, or a term, whose `title` is the term."""

    name: str
    chapter: str
    head: contents.Head


def slug(text: str) -> str:
    return re.sub(r"[\W_]+", "-", text.lower()).strip("-")


def place_of(name: str) -> tuple[Literal["chapter", "page"], str] | None:
    """Where an anchor of the book is: in the chapter of this number, or on the page of this name."""
    found = _NAME.fullmatch(name)
    if found is None:
        return None
    if found["other"]:
        return "page", "bibliography" if found["other"] == "cite" else name.removeprefix("page-")
    return "chapter", found["chapter"]


def _span(name: str) -> str:
    return f'<span id="{name}"></span>'


class Linker:
    """Adds anchors and links to one chapter or page. `address` maps an anchor's name to its URL."""

    def __init__(self, chapter: str, address: Callable[[str], str]) -> None:
        self.anchors: list[Anchor] = []
        self._chapter, self._address = chapter, address
        self._cited: set[str] = set()

    @cached_property
    def _bibliography(self) -> dict[str, str]:
        """Each entry, by the words that cite it."""
        text = book_page("bibliography").read_text(encoding="utf-8")
        return {entry["citation"]: entry[0] for entry in _ENTRY.finditer(text)}

    @cached_property
    def _pattern(self) -> re.Pattern[str]:
        citations = "|".join(map(re.escape, self._bibliography)) or "(?!)"
        entry = rf"^- \*\*(?P<entry>{citations})\.\*\*"
        return re.compile("|".join([entry, *_PATTERNS, f"(?P<citation>{citations})"]), re.MULTILINE)

    def references(self) -> list[str]:
        """The entries of the bibliography that have been cited so far."""
        return [entry for citation, entry in self._bibliography.items() if citation in self._cited]

    def linked(self, markdown: str, has_terms: bool = False) -> str:
        """The Markdown with anchors and links.

        With `has_terms`, bold words are indexed as defined terms. That suits an author's text, but not the
        output of a cell.
        """
        return self._pattern.sub(lambda found: self._replace(found, has_terms), markdown)

    def _link(self, text: str, name: str) -> str:
        return f'<a href="{self._address(name)}">{text}</a>'

    def _replace(self, found: re.Match[str], has_terms: bool) -> str:
        if found["entry"]:
            return f"- {_span('cite-' + slug(found['entry']))}{found[0][2:]}"
        if found["head"]:
            (head,) = contents.heads(found[0])
            return self._anchor(f"{head.kind.lower()}-{head.number}", head) + found[0]
        if found["term"] and has_terms:
            head = contents.Head("Term", "", found["term"], "")
            return self._anchor(f"term-{self._chapter}-{slug(head.title)}", head) + found[0]
        if found["row"]:
            return re.sub(_FILE_LINK, self._file, found[0])
        if found["file"]:
            return self._file(found)
        if found["named"]:
            return self._mention(found)
        if found["equation"]:
            return self._link(found[0], f"equation-{found['equation']}")
        if found["citation"]:
            self._cited.add(found[0])
            return self._link(found[0], f"cite-{slug(found[0])}")
        return found[0]

    def _file(self, found: re.Match[str]) -> str:
        """A link to another notebook or page, which also works in JupyterLab."""
        stem = found["file"]
        name = f"page-{stem}" if stem in PAGES else f"chapter-{contents.number_of(stem)}"
        return self._link(found["text"], name) if place_of(name) else found[0]

    def _anchor(self, name: str, head: contents.Head) -> str:
        if any(anchor.name == name for anchor in self.anchors):
            return ""
        self.anchors.append(Anchor(name, self._chapter, head))
        return _span(name)

    def _mention(self, found: re.Match[str]) -> str:
        """Link a mention such as "Theorem 2.1", or each number in one such as "Tables 4.1, 4.2 and 4.5"."""
        kind = found["named"].lower()
        if ("." in found["first"]) == (kind == "chapter"):
            return found[0]
        words = f"{found['named']}{found['plural'] or ''}&nbsp;{found['first']}"

        def further(other: re.Match[str]) -> str:
            is_alike = ("." in other[0]) == ("." in found["first"])
            return self._link(other[0], f"{kind}-{other[0]}") if is_alike else other[0]

        return self._link(words, f"{kind}-{found['first']}") + re.sub(_EITHER, further, found["more"])
