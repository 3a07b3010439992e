"""Which cells of a notebook are printed, and the pieces of each."""

import contextlib
import html
import io
import re
import tokenize
from typing import Any

from qbdlib.compendium.contents import TITLE
from qbdlib.compendium.home import all_notebooks
from qbdlib.compendium.publishing.document import Cell, Piece
from qbdlib.compendium.publishing.outputs import output_pieces, role_of
from qbdlib.compendium.publishing.typography import curl_possessives
from qbdlib.compendium.running.cells import INJECTED, PARAMETERS
from qbdlib.compendium.running.parameters import assignments
from qbdlib.compendium.running.runner import warnings_of

SOLUTION = "*Solution.*"
_TEACHING = "teaching"  # the tag of code that is part of the text, and so is always printed


def _tags(cell: Any) -> list[str]:
    return list(cell.metadata.get("tags", []))


def makes_chapter(notebook: Any) -> bool:
    """Whether the notebook creates the `Chapter` of a compendium notebook, whatever its own file name."""
    code = "\n".join(cell.source for cell in notebook.cells if cell.cell_type == "code")
    names = re.findall(r'\bChapter\(\s*"([^"]+)"', code)
    return any(path.stem in names for path in all_notebooks())


def chapter_number(notebook: Any) -> str | None:
    """The number in a chapter's title, or None if the title has none."""
    title = TITLE.match(notebook.cells[0].source) if makes_chapter(notebook) else None
    return title["number"] if title else None


def cell_numbers(notebook: Any, stored: Any) -> list[int]:
    """The position of each cell in the `stored` file, from 1, not counting injected parameter cells."""
    places = (place for place, cell in enumerate(stored.cells, 1) if INJECTED not in _tags(cell))
    numbers, number = [], 1
    for cell in notebook.cells:
        if INJECTED not in _tags(cell):
            number = next(places, number + 1)
        numbers.append(number)
    return numbers


def choose_cells(notebook: Any, numbers: list[int], solutions: bool, code: bool) -> list[Cell]:
    """One `Cell` for each of the notebook's. One that is left out has no pieces, but may have warnings."""
    chapter = makes_chapter(notebook)
    sliders = _sliders_section(notebook)
    parameters = _parameter_cells(notebook)
    language = html.escape(notebook.metadata.get("language_info", {}).get("name", "python"))
    cells: list[Cell] = []
    for index, (given, number) in enumerate(zip(notebook.cells, numbers, strict=True)):
        cell = Cell(number, given.source, "solution" in _tags(given), given.get("attachments", {}))
        cells.append(cell)
        for warning in warnings_of(given):
            cell.warn(warning)
        if cell.is_solution and not solutions:
            continue
        outputs = given.get("outputs", [])
        if index in sliders:
            outputs = [output for output in outputs if role_of(output) != "sliders"]
        elif not cell.source.strip():
            pass
        elif given.cell_type == "markdown":
            cell.pieces.append(Piece("markdown", cell.source))
        elif given.cell_type != "code":
            cell.pieces.append(Piece("literal", f"<pre>\n{html.escape(cell.source)}</pre>"))
        elif _TEACHING in _tags(given) or (code and not (chapter and index in parameters)):
            listing = f'<pre class="language-{language}"><code>{html.escape(cell.source)}</code></pre>'
            cell.pieces.append(Piece("literal", listing))
        if index in parameters[:1]:
            cell.pieces += _parameter_table(notebook, chapter)
        cell.pieces += output_pieces(outputs, cell, chapter)
    _announce_solutions(cells)
    return cells


def _sliders_section(notebook: Any) -> set[int]:
    """The indices of a bare "Explore" heading and of the sliders under it, which need a live kernel."""
    section = set()
    for index, below in enumerate(notebook.cells[1:]):
        heading = notebook.cells[index]
        has_sliders = any(role_of(output) == "sliders" for output in below.get("outputs", []))
        if has_sliders and heading.cell_type == "markdown" and heading.source.strip() == "## Explore":
            section |= {index, index + 1}
    return section


def _announce_solutions(cells: list[Cell]) -> None:
    """Start each run of solution cells with "Solution.", unless its author already did."""
    solving = False
    for cell in cells:
        if cell.pieces:
            if cell.is_solution and not solving and not cell.source.startswith(SOLUTION):
                cell.pieces.insert(0, Piece("markdown", SOLUTION))
            solving = cell.is_solution


def _parameter_cells(notebook: Any) -> list[int]:
    return [
        index
        for index, cell in enumerate(notebook.cells)
        if cell.cell_type == "code" and {PARAMETERS, INJECTED} & set(_tags(cell))
    ]


def _parameter_table(notebook: Any, chapter: bool) -> list[Piece]:
    """The values that this run used, each with the comment on its default."""
    values = assignments(notebook, PARAMETERS) | assignments(notebook, INJECTED)
    meanings: dict[str, str] = {}
    for index in _parameter_cells(notebook):
        meanings |= _comments(notebook.cells[index].source)
    if chapter:
        meanings = {name: curl_possessives(meaning) for name, meaning in meanings.items()}
    if not values:
        return []
    header = _row("th", ["parameter", "value", "meaning"])
    rows = [_row("td", [name, str(value), meanings.get(name, "")]) for name, value in values.items()]
    return [Piece("literal", f"<table><thead>{header}</thead>{''.join(rows)}</table>")]


def _row(tag: str, texts: list[str]) -> str:
    style = "text-align: left; white-space: pre-wrap"
    return "<tr>" + "".join(f'<{tag} style="{style}">{html.escape(text)}</{tag}>' for text in texts) + "</tr>"


def _comments(source: str) -> dict[str, str]:
    """The first comment within each statement, by the name that the statement starts with."""
    comments: dict[str, str] = {}
    name = ""
    tokens: list[tokenize.TokenInfo] = []
    with contextlib.suppress(tokenize.TokenError, SyntaxError):  # such as a line of shell, after "!"
        tokens.extend(tokenize.generate_tokens(io.StringIO(source).readline))
    for token in tokens:
        if token.type == tokenize.NAME and not name:
            name = token.string
        elif token.type == tokenize.COMMENT and name:
            comments.setdefault(name, token.string.removeprefix("#").strip())
        elif token.type == tokenize.NEWLINE:
            name = ""
    return comments
