"""A notebook's parameters cells: what they declare, and the cells that are injected to override them."""

import ast
import copy
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from qbdlib.compendium.home import CompendiumError
from qbdlib.compendium.notebook_format import nbformat
from qbdlib.compendium.running.plain import as_source, is_plain, parts

PARAMETERS = "parameters"
INJECTED = "injected-parameters"
_ERROR_MARKER = "papermill-error-cell-tag"
_SCOPES = ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef, ast.Lambda, ast.comprehension


@dataclass(frozen=True, repr=False)
class Computed:
    """A default that only running the cell would give. It shows as the code that sets it."""

    code: str
    texts: tuple[str, ...]

    @classmethod
    def by(cls, node: ast.AST) -> "Computed":
        constants = [part.value for part in ast.walk(node) if isinstance(part, ast.Constant)]
        return cls(" ".join(ast.unparse(node).splitlines()), tuple(texts_in(constants)))

    def __repr__(self) -> str:
        return self.code


class Parameter(NamedTuple):
    default: Any
    annotation: str = ""


def tagged(notebook: Any, tag: str) -> list[Any]:
    """The code cells with this tag."""
    return [cell for cell in notebook.cells if cell.cell_type == "code" and _has_tag(cell, tag)]


def _has_tag(cell: Any, tag: str) -> bool:
    return tag in cell.metadata.get("tags", [])


def _statements(source: str) -> list[ast.stmt]:
    """A cell's code, with IPython's magics as the calls that they stand for."""
    from IPython.core.inputtransformer2 import TransformerManager

    if source.lstrip().startswith("%%"):  # such as %%time, whose body is Python
        source = source.lstrip().partition("\n")[2]
    transformer: Any = TransformerManager
    try:
        python: str = transformer().transform_cell(source)
        return ast.parse(python).body
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        raise CompendiumError(f"its parameters cell is not Python: {error}") from None


def _names_set(node: ast.AST) -> Iterator[str]:
    """The variables that this code sets in the notebook's own scope."""
    if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
        yield node.id
    elif not isinstance(node, _SCOPES):
        for child in ast.iter_child_nodes(node):
            yield from _names_set(child)


def _names_read(statement: ast.stmt) -> set[str]:
    nodes = list(ast.walk(statement))
    read = {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Load)}
    updated = {name for node in nodes if isinstance(node, ast.AugAssign) for name in _names_set(node.target)}
    return read | updated


def literal(code: str | ast.expr, otherwise: Any) -> Any:
    """The plain value of this code if it is a literal, or else `otherwise`."""
    try:
        value = ast.literal_eval(code)
    except (SyntaxError, ValueError, TypeError, RecursionError, MemoryError):
        return otherwise
    return value if is_plain(value) else otherwise


def _bindings(target: ast.expr, value: ast.expr) -> Iterator[tuple[str, Any]]:
    """The names that `target = value` sets, where each one's own value can be told."""
    if isinstance(target, ast.Name):
        yield target.id, literal(value, Computed.by(value))
    elif isinstance(target, ast.Tuple | ast.List) and isinstance(value, ast.Tuple | ast.List):
        is_starred = any(isinstance(item, ast.Starred) for item in [*target.elts, *value.elts])
        if not is_starred:
            for name, item in zip(target.elts, value.elts, strict=False):
                yield from _bindings(name, item)


def _values_set(statement: ast.stmt) -> dict[str, Any]:
    values = dict.fromkeys(_names_set(statement), Computed.by(statement))
    if isinstance(statement, ast.Assign):
        for target in statement.targets:
            values.update(_bindings(target, statement.value))
    elif isinstance(statement, ast.AnnAssign) and statement.value:
        values.update(_bindings(statement.target, statement.value))
    return values


def declared_in(cells: list[Any]) -> dict[str, Parameter]:
    """The variables that these cells set, each with its final value and its annotation."""
    values: dict[str, Any] = {}
    annotations = {}
    for statement in (statement for cell in cells for statement in _statements(cell.source)):
        for name in _names_changed(statement) & values.keys():
            steps = [values[name], Computed.by(statement)]
            values[name] = Computed("; ".join(map(repr, steps)), tuple(texts_in(steps)))
        values |= _values_set(statement)
        if isinstance(statement, ast.AnnAssign) and isinstance(statement.target, ast.Name):
            annotations[statement.target.id] = ast.unparse(statement.annotation)
    return {name: Parameter(value, annotations.get(name, "")) for name, value in values.items()}


def _names_changed(statement: ast.stmt) -> set[str]:
    """The variables that it changes in place, as in `rates[0] = 2` or `rates.append(2)`, or deletes."""
    changed: list[ast.expr] = []
    for node in ast.walk(statement):
        if isinstance(node, ast.Subscript) and isinstance(node.ctx, ast.Store):
            changed.append(node.value)
        elif isinstance(node, ast.Delete):
            changed += node.targets
        elif isinstance(node, ast.Expr) and isinstance(node.value, ast.Call):
            changed.append(node.value.func)
    return {node.id for part in changed for node in ast.walk(part) if isinstance(node, ast.Name)}


def _only_injected(notebook: Any) -> dict[str, Parameter]:
    """The variables that an earlier run injected and no parameters cell sets. The notebook may need them."""
    own = declared_in(tagged(notebook, PARAMETERS))
    return {name: item for name, item in declared_in(tagged(notebook, INJECTED)).items() if name not in own}


def declared(notebook: Any) -> dict[str, Parameter]:
    """The notebook's parameters. What an earlier run injected does not change their defaults."""
    return declared_in(tagged(notebook, PARAMETERS)) | _only_injected(notebook)


def own_cells(notebook: Any) -> list[Any]:
    """The cells that the author wrote, without those that a run added."""
    not_injected = (cell for cell in notebook.cells if not _has_tag(cell, INJECTED))
    return [cell for cell in not_injected if not _has_tag(cell, _ERROR_MARKER)]


def allow_expected_error(notebook: Any, index: int) -> bool:
    """Whether this cell is tagged "raises-exception". If so, papermill's error markers are removed."""
    cells = [cell for cell in notebook.cells if not _has_tag(cell, _ERROR_MARKER)]
    if not _has_tag(cells[index], "raises-exception"):
        return False
    notebook.cells = cells
    return True


def texts_in(value: Any) -> Iterator[str]:
    """Every string in a value, or in the code that computes it, such as the file in `Path("log.csv")`."""
    for _, part in parts(value):
        if isinstance(part, str):
            yield part
        elif isinstance(part, Computed):
            yield from part.texts


def _settings(values: dict[str, Any]) -> list[str]:
    return [f"{name} = {as_source(value)}" for name, value in values.items()]


def _overriding(cell: Any, values: dict[str, Any]) -> list[str]:
    """The lines that put `values` in the place of this cell's defaults.

    If the cell derives other variables from one of them, its code is repeated with the new values, so that
    the derived variables are updated.
    """
    statements = _statements(cell.source)
    own = {name: values[name] for name in declared_in([cell]) if name in values}
    if not any(_names_read(statement) & own.keys() for statement in statements):
        return _settings(own)
    lines = []
    for statement in statements:
        names = {*_names_set(statement), *_names_changed(statement)}
        if not names or not names <= own.keys():
            lines.append(ast.unparse(statement))
        lines += _settings({name: value for name, value in own.items() if name in names})
    return lines


def prepared(notebook: Any, values: dict[str, Any]) -> Any:
    """A copy that is ready to run with `values`, and has no trace of an earlier run.

    papermill's own injection is not used: it turns a tuple into text, and a second parameters cell would
    override it.
    """
    known = declared_in(tagged(notebook, PARAMETERS))
    kept = {name: parameter.default for name, parameter in _only_injected(notebook).items()}
    others = kept | {name: value for name, value in values.items() if name not in known}
    fresh = nbformat.v4.upgrade(copy.deepcopy(notebook))
    parameters_cells = tagged(fresh, PARAMETERS)
    cells = []
    injected = 0

    def inject(lines: list[str]) -> None:
        nonlocal injected
        if lines:
            injected += 1
            cell = nbformat.v4.new_code_cell("\n".join(["# Parameters", *lines, ""]))
            cell.metadata.tags = [INJECTED]
            cell.id = INJECTED if injected == 1 else f"{INJECTED}-{injected}"
            cells.append(cell)

    if not parameters_cells:
        inject(_settings(others))
    for cell in own_cells(fresh):
        cells.append(cell)
        if cell.cell_type != "code":
            continue
        cell.outputs, cell.execution_count = [], None
        if _has_tag(cell, PARAMETERS):
            inject(_overriding(cell, values) + _settings(others if cell is parameters_cells[0] else {}))
    fresh.cells = cells
    return fresh
