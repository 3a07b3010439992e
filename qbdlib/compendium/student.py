"""The student edition of a chapter, with empty cells in place of the solutions."""

from itertools import groupby
from typing import Any

from qbdlib.compendium.notebook_format import nbformat


def _is_solution(cell: Any) -> bool:
    return "solution" in cell.metadata.get("tags", [])


def without_solutions(content: bytes) -> bytes:
    """Replace each run of solution cells by an empty Markdown cell and an empty code cell."""
    notebook = nbformat.reads(content.decode(), 4)
    cells = []
    for is_solution, run in groupby(notebook.cells, _is_solution):
        if is_solution:
            name = next(run).id  # so that the same notebook always gives the same copy
            cells.append(nbformat.v4.new_markdown_cell(id=f"{name}-text"))
            cells.append(nbformat.v4.new_code_cell(id=f"{name}-code"))
        else:
            cells.extend(run)
    notebook.cells = cells
    return f"{nbformat.writes(notebook)}\n".encode()
