"""The types that a parameter's annotation allows, found without running any of the notebook's code.

Each type is represented by a *model*: an example value such as 1.0 or [1], or a `Choices`, `Entries` or
`Constructor`. A user's value is converted to the type of a model. The model None allows any type.
"""

import ast
import datetime
import decimal
import fractions
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from qbdlib.compendium.running.plain import Constructed, as_source

# A value of each plain type that an annotation may name.
_EXAMPLES = {"bool": True, "int": 1, "float": 1.0, "str": "text", "list": [], "tuple": (), "dict": {}}
_EXAMPLES |= {"set": set()}
_SEQUENCES = "sequence", "iterable", "collection"


@dataclass(frozen=True, repr=False)
class Choices:
    """The values of a `Literal`."""

    values: list[Any]

    def __repr__(self) -> str:
        return f"one of {', '.join(map(repr, self.values))}"


@dataclass(frozen=True, repr=False)
class Entries:
    """A dict, with models for its keys and for its values."""

    keys: list[Any]
    values: list[Any]

    def __repr__(self) -> str:
        return f"{{{self.keys[0]!r}: {self.values[0]!r}}}"


@dataclass(frozen=True, repr=False)
class Constructor:
    """A type of `module` whose values are written as text. `arguments` reads one, or raises a ValueError."""

    module: str
    name: str
    example: str
    arguments: Callable[[str], tuple[Any, ...]]

    def made_from(self, text: str) -> Constructed:
        try:
            arguments = ", ".join(map(as_source, self.arguments(text)))
        except ArithmeticError:
            raise ValueError from None
        return Constructed.by(text, f"__import__({self.module!r}).{self.name}({arguments})")

    def __repr__(self) -> str:
        return f"a {self.name.partition('.')[0]}, such as {self.example}"


def _checked_by(read: Callable[[str], Any]) -> Callable[[str], tuple[str]]:
    return lambda text: (str(read(text.strip())),)


def _duration(text: str) -> tuple[int, float]:
    """A duration as (days, seconds). A bare number is refused, since it has no unit."""
    import pandas as pd

    if not re.search(r"\d.*[:a-df-zA-DF-Z]", text):
        raise ValueError
    return 0, pd.Timedelta(text).total_seconds()


_DATE_ARGUMENTS = _checked_by(datetime.date.fromisoformat)
_DATETIME_ARGUMENTS = _checked_by(datetime.datetime.fromisoformat)
_CONSTRUCTORS = {
    "date": Constructor("datetime", "date.fromisoformat", "2025-03-04", _DATE_ARGUMENTS),
    "datetime": Constructor("datetime", "datetime.fromisoformat", "2025-03-04T09:30", _DATETIME_ARGUMENTS),
    "time": Constructor("datetime", "time.fromisoformat", "09:30", _checked_by(datetime.time.fromisoformat)),
    "timedelta": Constructor("datetime", "timedelta", "90min or 1:30:00", _duration),
    "Timestamp": Constructor("pandas", "Timestamp", "2025-03-04T09:30", _DATETIME_ARGUMENTS),
    "Timedelta": Constructor("pandas", "Timedelta", "90min", lambda text: (f"{_duration(text)[1]:.9f}s",)),
    "Path": Constructor("pathlib", "Path", "calls.csv", lambda text: (text,)),
    "Decimal": Constructor("decimal", "Decimal", "0.1", _checked_by(decimal.Decimal)),
    "Fraction": Constructor("fractions", "Fraction", "1/3", _checked_by(fractions.Fraction)),
    "complex": Constructor("builtins", "complex", "1+2j", _checked_by(complex)),
}
ARRAY = Constructor("numpy", "array", "[1, 2]", lambda text: ())
"""Its values are lists, and not text."""


def _last_name(node: ast.expr) -> str:
    return node.attr if isinstance(node, ast.Attribute) else node.id if isinstance(node, ast.Name) else ""


def _generic_models(name: str, arguments: list[ast.expr]) -> list[Any]:
    """The models of a subscripted annotation, such as `list[int]`."""
    if name == "Literal":
        try:
            return [Choices([ast.literal_eval(argument) for argument in arguments])]
        except ValueError:
            return [None]
    if name in ("Annotated", "Final"):
        return _models(arguments[0])
    items = [_models(argument) for argument in arguments if ast.unparse(argument) != "..."]
    if name in ("Optional", "Union"):
        return [model for models in items for model in models]
    kind = name.lower()
    if kind in ("dict", "mapping") and len(items) == 2:
        return [Entries(items[0] or [None], items[1] or [None])]
    may_hold_none = any("None" in ast.unparse(one) or "Optional" in ast.unparse(one) for one in arguments)
    flat = [model for models in items for model in models] + [Choices([None])] * may_hold_none
    if kind in ("list", *_SEQUENCES):
        return [flat]
    return [tuple(flat)] if kind == "tuple" else _named_models(name)


def _named_models(name: str) -> list[Any]:
    if name in ("ndarray", "NDArray"):
        return [ARRAY]
    return [_CONSTRUCTORS.get(name) or _EXAMPLES.get(name.lower())]


def _models(node: ast.expr) -> list[Any]:
    if isinstance(node, ast.Constant):
        return annotated_models(node.value) if isinstance(node.value, str) else []
    if isinstance(node, ast.BinOp):
        return _models(node.left) + _models(node.right)
    if isinstance(node, ast.Subscript):
        arguments = node.slice.elts if isinstance(node.slice, ast.Tuple) else [node.slice]
        return _generic_models(_last_name(node.value), arguments)
    return _named_models(_last_name(node))


def annotated_models(annotation: str) -> list[Any]:
    """A model for each type that the annotation allows, except NoneType. An unknown type gives None."""
    try:
        return _models(ast.parse(annotation, mode="eval").body) if annotation else []
    except SyntaxError:
        return [None]


def narrows(model: Any) -> bool:
    """Whether the model allows fewer values than a plain default of the same type would."""
    if isinstance(model, Entries):
        return narrows(model.keys) or narrows(model.values)
    if isinstance(model, list | tuple):
        return any(map(narrows, model))
    return isinstance(model, Constructor) or (isinstance(model, Choices) and model.values != [None])


def _made_by(code: str) -> list[str]:
    """The names in the call or the attribute that computes a default: a and b for `a.b(...)` and `a.b`."""
    try:
        node = ast.parse(code, mode="eval").body
    except SyntaxError:
        return []
    maker = ast.unparse(node.func if isinstance(node, ast.Call) else node)
    return maker.split(".") if re.fullmatch(r"[\w.]+", maker) else []


def constructor_of(code: str) -> Constructor | None:
    """The type of a default such as `date(2025, 3, 4)` or `Path("calls.csv")`."""
    has_arguments = code.endswith(")") and not code.endswith("()")  # time() is a number
    return _CONSTRUCTORS.get(names[-1]) if (names := _made_by(code)) and has_arguments else None


def is_own_class(annotation: str, code: str) -> bool:
    """Whether the default is built by the annotated class, as in `mode: Mode = Mode.FAST`."""
    return bool(re.fullmatch(r"[\w.]+", annotation)) and annotation.rpartition(".")[2] in _made_by(code)
