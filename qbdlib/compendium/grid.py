"""A batch run's points, from a YAML or CSV file, checked against the notebook."""

import csv
import io
import re
from pathlib import Path
from typing import Any

import yaml

from qbdlib.compendium.home import CompendiumError
from qbdlib.compendium.parameters import PlainLoader, defaults, fit_parameters
from qbdlib.sweeps import grid_points

_DECIMAL_COMMA = re.compile(r"(?![-+]?[1-9]\d{0,2},\d{3}$)[-+]?\d+,\d+([eE][-+]?\d+)?")


def read_grid(path: Path, notebook: Path) -> list[dict[str, Any]]:
    """For each point, the parameters that the grid names, in the types of their defaults."""
    content, base = path.read_bytes(), defaults(notebook)
    try:
        text = content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        given = _rows(text, base) if path.suffix.lower() in (".csv", ".tsv") else _combinations(text, base)
        points = []
        for place, point in given:
            try:
                changes = fit_parameters({notebook: base}, point)[notebook]
            except CompendiumError as error:
                raise CompendiumError(f"{place}{error}") from None
            points.append({name: changes.get(name, base[name]) for name in point})
    except UnicodeDecodeError:
        raise CompendiumError(f"cannot read the grid {path}: save it as YAML or CSV, in UTF-8") from None
    except (CompendiumError, yaml.YAMLError, csv.Error) as error:
        raise CompendiumError(f"cannot read the grid {path}: {' '.join(str(error).split())}") from None
    return points


def _combinations(text: str, base: dict[str, Any]) -> list[tuple[str, dict[str, Any]]]:
    grid, tree = yaml.load(text, PlainLoader), yaml.compose(text, PlainLoader)
    if tree is None or not isinstance(grid, dict):
        raise CompendiumError("give a list of values for each parameter, such as `servers: [5, 6]`")
    if len(tree.value) > len(grid):
        raise CompendiumError("it names a parameter twice")
    for name, value in grid.items():
        if (
            isinstance(value, str)
            and type(base.get(name)) in (int, float)
            and re.search(r"\d *[-, ] *\d", value)
        ):
            raise CompendiumError(f"{name} is {value!r}: list every value in brackets, as in [5, 6.5]")
    return [("", point) for point in grid_points(grid)]


def _rows(text: str, base: dict[str, Any]) -> list[tuple[str, dict[str, Any]]]:
    """The header is the row with the most names of parameters, so a title may stand above it."""

    def name(cell: str) -> str:
        spelt = re.sub(r"[\s-]+", "_", cell).casefold()
        return cell if cell in base else next((known for known in base if known.casefold() == spelt), cell)

    def table(delimiter: str) -> list[tuple[int, list[str]]]:
        reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter)
        rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader if "".join(row).strip()]
        known = [sum(name(cell) in base for cell in row) for _, row in rows]
        return rows[known.index(max(known)) :] if rows else []

    rows = max(
        map(table, ",;\t"), key=lambda rows: sum(name(cell) in base for _, row in rows[:1] for cell in row)
    )
    header = list(map(name, rows[0][1])) if rows else []
    while header and not header[-1]:
        header.pop()
    if len(rows) < 2 or len(set(header)) < len(header):
        raise CompendiumError("it needs a header of different parameter names, and a row for each point")
    points = []
    for line, row in rows[1:]:
        if len(row) < len(header) or any(row[len(header) :]):
            raise CompendiumError(f"line {line} has {len(row)} fields, not {len(header)}")
        point = dict(zip(header, row, strict=False))
        for key, cell in point.items():
            if type(base.get(key)) in (int, float) and _DECIMAL_COMMA.fullmatch(cell):
                point[key] = cell.replace(",", ".")
        points.append((f"line {line}: ", point))
    return points
