"""A notebook's parameters: their defaults, and users' values in the types of those."""

import ast
import re
from pathlib import Path
from typing import Any

import yaml

from qbdlib.compendium.home import CompendiumError
from qbdlib.compendium.runner import read_notebook


def assignments(notebook: Any, tag: str) -> dict[str, Any]:
    """The names that the cells with this tag set, and their values."""
    cells = [cell for cell in notebook.cells if tag in cell.metadata.get("tags", [])]
    statements: list[Any] = [node for cell in cells for node in ast.parse(cell.source).body]
    return {node.targets[0].id: ast.literal_eval(node.value) for node in statements}


def defaults(path: Path) -> dict[str, Any]:
    try:
        return assignments(read_notebook(path), "parameters")
    except (SyntaxError, ValueError, AttributeError):
        raise CompendiumError(
            f"the parameters cell of {path.stem} may only set names to plain values"
        ) from None


class PlainLoader(yaml.SafeLoader):
    """YAML in which 010 is ten, not eight, and 1:30 is text, not ninety."""

    def construct_object(self, node: yaml.Node, deep: bool = False) -> Any:
        if node.tag.endswith((":int", ":float")) and isinstance(node.value, str):
            if ":" in node.value:
                return node.value
            if re.fullmatch(r"[-+]?\d+", node.value):
                return int(node.value)
        return super().construct_object(node, deep)


def _like(value: Any, model: Any) -> Any:
    """`value` in the type of `model`; ValueError if it has none."""
    if isinstance(value, str) and not isinstance(model, str):
        try:
            value = yaml.load(value, PlainLoader)
        except yaml.YAMLError:
            raise ValueError from None
        value = float(value) if isinstance(value, str) else value  # YAML takes 1e-8 for text
    if isinstance(model, list) and isinstance(value, list) and value:
        return [_like(item, model[0]) for item in value] if model else value
    if type(model) in (int, float) and type(value) in (int, float):
        if abs(value) < float("inf") and (type(model) is float or value == int(value)):
            return type(model)(value)
    elif type(value) is type(model) and not isinstance(model, list):
        return value
    raise ValueError


def check_parameters(paths: list[Path], given: dict[str, Any]) -> dict[Path, dict[str, Any]]:
    """For each notebook, those of `given` that it takes and that differ from its defaults."""
    return fit_parameters({path: defaults(path) for path in paths}, given)


def fit_parameters(known: dict[Path, dict[str, Any]], given: dict[str, Any]) -> dict[Path, dict[str, Any]]:
    """As `check_parameters`, from each notebook's defaults."""
    paths = list(known)
    valid = "; ".join(f"{path.stem} takes {', '.join(names) or 'none'}" for path, names in known.items())
    checked: dict[Path, dict[str, Any]] = {path: {} for path in paths}
    for name, value in given.items():
        takers = [path for path in paths if name in known[path]]
        if not takers:
            raise CompendiumError(f"unknown parameter {name!r}: {valid}")
        for path in takers:
            try:
                typed = _like(value, known[path][name])
            except ValueError:
                raise CompendiumError(
                    f"parameter {name} must be like {known[path][name]!r}; got {value!r}. {valid}"
                ) from None
            if typed != known[path][name]:
                checked[path][name] = typed
    return checked
