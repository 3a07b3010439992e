"""A batch run's points, from a YAML or CSV file, checked against the notebook."""

import csv
import io
import itertools
import math
import re
from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from qbdlib.compendium.home import CompendiumError
from qbdlib.compendium.running.cells import Parameter, texts_in
from qbdlib.compendium.running.parameters import (
    convert_parameter,
    models_of,
    notebooks_with_parameter,
    parameters_of,
)
from qbdlib.compendium.running.plain import (
    MAX_CHARACTERS,
    Size,
    UnreadableError,
    as_source,
    measure,
    read_yaml,
)
from qbdlib.errors import QbdError
from qbdlib.sweeps import grid_axes, grid_points

# Each point starts a kernel and leaves two files, so this is days of work for one core.
MAX_POINTS = 100_000
# Enough for 20 columns at `MAX_POINTS` points.
MAX_FIELDS = 2_000_000
# The total length of all the points, as they are written in results.csv.
MAX_TABLE_CHARACTERS = 100_000_000
# The header of a CSV grid is looked for in this many rows.
_TITLE_ROWS = 1000
_DELIMITERS = ",;\t"
_DECIMAL_COMMA = re.compile(r"(?![-+]?[1-9]\d{0,2},\d{3}$)[-+]?\d+,\d+([eE][-+]?\d+)?")

_Rows = list[tuple[int, list[str]]]


def read_grid(path: Path, notebook: Path) -> list[dict[str, Any]]:
    """For each point, the parameters that the grid names, in the types of their defaults."""
    known = parameters_of(notebook)
    read = _csv_points if path.suffix.lower() in (".csv", ".tsv") else _yaml_points
    try:
        return read(_text(path), notebook, known)
    except (QbdError, csv.Error) as error:
        raise CompendiumError(f"cannot read the grid {path}: {' '.join(str(error).split())}") from None


def _text(path: Path) -> str:
    with path.open("rb") as file:
        content = file.read(MAX_CHARACTERS + 1)
    if len(content) > MAX_CHARACTERS:
        raise CompendiumError(f"it is larger than the limit of {MAX_CHARACTERS:,} bytes")
    try:
        return content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError:
        raise CompendiumError("save it as YAML or CSV, in UTF-8") from None


def _is_number(parameter: Parameter) -> bool:
    return all(type(model) in (int, float) for model in models_of(parameter))


def _yaml_points(text: str, notebook: Path, known: dict[str, Parameter]) -> list[dict[str, Any]]:
    """Every combination of the values in a YAML grid."""
    grid = read_yaml(text)
    if not isinstance(grid, dict):
        raise CompendiumError("give a list of values for each parameter, such as `servers: [5, 6]`")
    for name, value in grid.items():
        notebooks_with_parameter(name, {notebook: known})
        if isinstance(value, str) and _is_number(known[name]) and re.search(r"\d( +| *[-,] *)\d", value[:80]):
            raise CompendiumError(f"{name} is {value[:80]!r}: list every value in brackets, as in [5, 6.5]")
    given = grid_axes(grid, MAX_POINTS)
    _check_aliases(given.items(), known)

    def typed(name: str, value: Any) -> Any:
        return convert_parameter(name, value, {notebook: known}, is_text=False)[notebook]

    axes = {str(name): [typed(name, value) for value in values] for name, values in given.items()}
    points = math.prod(map(len, axes.values()))
    characters = sum(len(as_source(values)) * (points // len(values)) for values in axes.values())
    if characters > MAX_TABLE_CHARACTERS:
        raise CompendiumError(
            f"its points, written out, pass the limit of {MAX_TABLE_CHARACTERS:,} characters; "
            "put a large value in a file, and give the file's name"
        )
    return grid_points(axes)


def _check_aliases(given: Iterable[tuple[str, Any]], known: dict[str, Parameter]) -> None:
    """Limit the total expanded size of YAML aliases in text values that will be parsed as YAML."""
    texts = ((name, text) for name, value in given for text in texts_in(value) if "*" in text and "&" in text)
    total = Size()
    for name, text in texts:
        if name in known and not isinstance(known[name].default, str):
            with suppress(UnreadableError):
                total.include(measure(text))


def _csv_points(text: str, notebook: Path, known: dict[str, Parameter]) -> list[dict[str, Any]]:
    """The point in each row of a CSV grid."""
    header, rows = _table(text, known)
    _check_aliases((field for _, row in rows for field in zip(header, row, strict=False)), known)

    @cache
    def typed(name: str, cell: str) -> Any:
        if _DECIMAL_COMMA.fullmatch(cell) and name in known and _is_number(known[name]):
            cell = cell.replace(",", ".")
        return convert_parameter(name, cell, {notebook: known}, is_text=True)[notebook]

    points = []
    for line, row in rows:
        if len(row) < len(header) or any(row[len(header) :]):
            raise CompendiumError(f"line {line} has {len(row)} fields, not {len(header)}")
        try:
            points.append({name: typed(name, cell) for name, cell in zip(header, row, strict=False)})
        except CompendiumError as error:
            raise CompendiumError(f"line {line}: {error}") from None
    return points


def _rows(text: str, delimiter: str, count: int) -> _Rows:
    """The first `count` rows that are not blank, each with its line number."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter)
    rows = ((reader.line_num, [cell.strip() for cell in row]) for row in reader if "".join(row).strip())
    return list(itertools.islice(rows, count))


def _table(text: str, known: dict[str, Parameter]) -> tuple[list[str], _Rows]:
    """The header and the data rows. The header is the row with most parameter names; a title may precede."""
    line_ends = max(text.count("\n"), text.count("\r"))
    if line_ends + sum(map(text.count, _DELIMITERS)) > MAX_FIELDS:
        raise CompendiumError(f"it passes the limit of {MAX_FIELDS:,} fields")
    by_spelling = {name.casefold(): name for name in reversed(known)}

    @cache
    def name(cell: str) -> str:
        return cell if cell in known else by_spelling.get(re.sub(r"[\s-]+", "_", cell).casefold(), cell)

    candidates = [
        (sum(name(cell) in known for cell in row), delimiter, place)
        for delimiter in _DELIMITERS
        for place, (_, row) in enumerate(_rows(text, delimiter, _TITLE_ROWS))
    ]
    _, delimiter, place = max(candidates, key=lambda candidate: candidate[0], default=(0, ",", 0))
    rows = _rows(text, delimiter, place + 1 + MAX_POINTS + 1)[place:]
    header = list(map(name, rows.pop(0)[1])) if rows else []
    while header and not header[-1]:
        header.pop()
    if not rows or len(set(header)) < len(header):
        raise CompendiumError("it needs a header of different parameter names, and a row for each point")
    if len(rows) > MAX_POINTS:
        raise CompendiumError(f"it has too many points: the limit is {MAX_POINTS:,}; split it")
    return header, rows
