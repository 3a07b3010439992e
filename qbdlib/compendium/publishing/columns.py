"""Splitting a table that is too wide for the page into several, as pandas does in a terminal."""

from copy import deepcopy
from typing import NamedTuple

from turbohtml import Element

# This many digits fill a line at 7 points, the smallest size that page.typ prefers for a table.
_LINE_WIDTH = 130
_PADDING = 3  # digits' worth of space between two columns


class _Place(NamedTuple):
    cell: Element
    columns: range


def split_wide_table(table: Element) -> None:
    """Split a wide table in place. Each part repeats the header and the columns of row labels."""
    places = _places(table)
    widths = [_PADDING] * max((place.columns.stop for place in places), default=0)
    for cell, columns in places:
        if len(columns) == 1:
            widths[columns.start] = max(widths[columns.start], _PADDING + _min_width(cell))
    labels = max((place.columns.stop for place in places if place.cell.has_class("label")), default=1)
    available = _LINE_WIDTH - sum(widths[:labels])
    if sum(widths) <= _LINE_WIDTH or available < _LINE_WIDTH / 2:
        return
    parts: list[list[int]] = [[]]
    for column in range(labels, len(widths)):
        if parts[-1] and sum(widths[k] for k in [*parts[-1], column]) > available:
            parts.append([])
        parts[-1].append(column)
    table.replace_with(*(_with_columns(table, {*range(labels), *part}) for part in parts))


def _min_width(cell: Element) -> int:
    """The length of the cell's longest word, or 0 for a formula, whose source does not show its width."""
    return 0 if cell.select_one("[data-tex]") else max(map(len, cell.text.split()), default=0)


def _places(table: Element) -> list[_Place]:
    """Each cell with the columns that it occupies, allowing for row and column spans."""
    places = []
    for group in table.select(":scope > thead, :scope > tbody, :scope > tfoot"):
        free_from: dict[int, int] = {}  # by column, the first row that no cell from above reaches
        for number, row in enumerate(group.select(":scope > tr")):
            column = 0
            for cell in row.select(":scope > td, :scope > th"):
                while free_from.get(column, 0) > number:
                    column += 1
                columns = range(column, column + int(cell.attr("colspan") or 1))
                free_from |= dict.fromkeys(columns, number + int(cell.attr("rowspan") or 1))
                places.append(_Place(cell, columns))
                column = columns.stop
    return places


def _with_columns(table: Element, kept: set[int]) -> Element:
    part = deepcopy(table)
    for cell, columns in _places(part):
        if span := len(kept.intersection(columns)):
            cell.attrs["colspan"] = str(span)
        else:
            cell.decompose()
    return part
