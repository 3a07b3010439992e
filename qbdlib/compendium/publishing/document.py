"""The printable content of a notebook, with warnings about whatever could not be printed."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import groupby
from pathlib import Path
from typing import Literal

from turbohtml import Element, Text

from qbdlib.compendium.contents import HEAD, RESULTS
from qbdlib.compendium.publishing.references import Anchor

_EXCERPT = 40  # characters: enough to recognise a cell or a formula by, on one line of a terminal


def excerpt(text: str) -> str:
    """The start of `text`, on one line."""
    line = " ".join("".join(char if char.isprintable() else " " for char in text).split())
    return line if len(line) <= _EXCERPT else line[:_EXCERPT] + "..."


def element(tag: str, text: str, attributes: dict[str, str] | None = None) -> Element:
    """An element that holds `text` as it is."""
    return Element(tag, attributes, [Text(text)])


@dataclass
class Piece:
    """A Markdown cell or one output. As in JupyterLab, each is rendered alone, so that errors stay local.

    A "literal" is HTML in which a dollar sign does not start a formula. A "table" is Markdown that starts
    with its caption, and a "figure" is the Markdown of a picture followed by its caption.
    """

    kind: Literal["markdown", "html", "literal", "table", "figure"]
    text: str

    def __post_init__(self) -> None:
        # JSON allows a lone surrogate, but UTF-8 does not.
        self.text = self.text.encode(errors="replace").decode()


@dataclass
class Cell:
    """One cell of a document. `number` is its position in the user's file, from 1.

    `body` is the HTML that is made from the `pieces`.
    """

    number: int
    source: str
    is_solution: bool = False
    attachments: dict[str, dict[str, str]] = field(default_factory=dict)
    pieces: list[Piece] = field(default_factory=list)
    body: Element = field(default_factory=lambda: Element("div"))
    problems: list[str] = field(default_factory=list)

    @property
    def name(self) -> str:
        """Its number and its first words, as JupyterLab does not number Markdown cells."""
        first_line = self.source.strip().partition("\n")[0]
        return f"cell {self.number} ({excerpt(first_line)})" if first_line else f"cell {self.number}"

    @property
    def is_result(self) -> bool:
        """Whether it starts with the head of a theorem or the like, and so is that result's statement."""
        head = HEAD.match(self.source)
        return head is not None and head["kind"] in RESULTS

    def warn(self, problem: str) -> None:
        if problem not in self.problems:
            self.problems.append(problem)


@dataclass
class Document:
    """A notebook or a page of the book, ready to be written as PDF or HTML.

    `is_chapter` says that the notebook is a chapter of the compendium, or a copy of one. `book_name` is the
    anchor of a numbered chapter, or of a page such as the notation. The anchors of such a document are valid
    throughout the book, and the index lists its `anchors`. `references` is a final cell with the works that
    it cites, which the bound edition leaves out.
    """

    path: Path
    cells: list[Cell]
    is_chapter: bool
    book_name: str | None = None
    anchors: list[Anchor] = field(default_factory=list)
    references: Cell | None = None

    def as_html(self, render_cell: Callable[[Cell], str]) -> str:
        """The printed cells, with each run of solution cells in one quotation."""
        printed = [cell for cell in self.cells if cell.pieces]
        sections = []
        for is_solution, run in groupby(printed, lambda cell: cell.is_solution):
            html = "\n".join(map(render_cell, run))
            sections.append(f"<blockquote>{html}</blockquote>" if is_solution else html)
        return "\n".join(sections)

    def warnings(self, name: str) -> list[str]:
        return [f"{name}, {cell.name}: {problem}" for cell in self.cells for problem in cell.problems]
