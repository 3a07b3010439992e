"""A notebook's parameters: their defaults, and the conversion of users' values to the defaults' types."""

import re
import reprlib
import sys
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from qbdlib.compendium.home import CompendiumError, is_chapter
from qbdlib.compendium.running.annotations import (
    ARRAY,
    Choices,
    Constructor,
    Entries,
    annotated_models,
    constructor_of,
    is_own_class,
    narrows,
)
from qbdlib.compendium.running.cells import INJECTED, Computed, Parameter, declared, declared_in, tagged
from qbdlib.compendium.running.plain import (
    Bare,
    Constructed,
    UnreadableError,
    as_source,
    read_value,
    whole_number,
)
from qbdlib.compendium.running.runner import read_notebook

_NUMBER = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?")
_WORDS = {"none": None, "null": None, "true": True, "false": False}
# So that an error stays one short line, whatever it quotes.
_short = reprlib.Repr()
_short.maxstring = _short.maxother = 60
_short.maxlevel = 2
_short.maxlist = _short.maxtuple = 8


def assignments(notebook: Any, tag: str) -> dict[str, Any]:
    """The names that the cells with this tag set, and their values. One that is computed shows its code."""
    return {name: parameter.default for name, parameter in declared_in(tagged(notebook, tag)).items()}


def parameters_of(path: Path) -> dict[str, Parameter]:
    notebook = read_notebook(path)
    try:
        return declared(notebook)
    except CompendiumError as error:
        raise CompendiumError(f"{path.stem}: {error}") from None


def note_earlier_values(path: Path, given: Collection[str]) -> None:
    """Report the values injected by an earlier run that are not `given` again, and so revert to defaults."""
    known = parameters_of(path)
    dropped = [
        f"{name} = {_short.repr(value)}"
        for name, value in assignments(read_notebook(path), INJECTED).items()
        if name not in given and value != known[name].default
    ]
    if dropped:
        print(f"{path.stem}: an earlier run's {', '.join(dropped)} gives way to the default", file=sys.stderr)


def _guess_value(text: str) -> Any:
    """Parse text for a parameter of unknown type as a number, a keyword or a literal; else keep the text."""
    word = text.strip()
    if _NUMBER.fullmatch(word):
        return whole_number(word) if word.lstrip("+-").isdecimal() else float(word)
    if word.startswith(("[", "(", "{", "'", '"')):
        with suppress(UnreadableError):
            return _untyped(read_value(word))
    return _WORDS.get(word.lower(), str(text))


def _unquoted(text: Bare) -> Any:
    """What YAML leaves as text though it is a value in Python, such as 1e-8, None or (1, 2)."""
    if _NUMBER.fullmatch(text) or text == "None":
        return _guess_value(text)
    if text.startswith("("):
        if _NUMBER.fullmatch(text[1:]):
            raise CompendiumError(f"YAML splits the tuple at {_short.repr(text)}; write it as [1, 2]")
        with suppress(UnreadableError):
            if isinstance(value := read_value(text), tuple):
                return value
    return str(text)


def _untyped(value: Any) -> Any:
    """A value from YAML as a plain one; ValueError if it is not."""
    if isinstance(value, Bare):
        return _unquoted(value)
    if isinstance(value, list | tuple | set):
        return type(value)(map(_untyped, value))
    if isinstance(value, dict):
        keys = [str(key) if isinstance(key, Bare) else _untyped(key) for key in value]
        return dict(zip(keys, map(_untyped, value.values()), strict=True))
    if value is None or isinstance(value, bool | int | float | str):
        return value
    raise ValueError


def _convert(value: Any, model: Any) -> Any:
    """Convert `value` to the type of `model`, or raise ValueError."""
    if model is None or isinstance(model, Computed):
        return _untyped(value)
    if isinstance(model, Choices):
        return _choice(value, model)
    if isinstance(model, Constructor):
        return _constructed(value, model)
    if isinstance(value, str):
        if isinstance(model, str):
            return str(value)
        value = _read(value)
    if type(model) in (int, float) and type(value) in (int, float):
        return _convert_number(value, model)
    if isinstance(model, Entries):
        return _convert_entries(value, model)
    if isinstance(model, list | tuple | set) and isinstance(value, list | tuple | set):
        return _convert_collection(list(value), model)
    if isinstance(model, dict) and isinstance(value, dict):
        return _convert_dict(_untyped(value), model)
    if isinstance(model, bool) and isinstance(value, bool):
        return value
    raise ValueError


def _choice(value: Any, model: Choices) -> Any:
    for choice in model.values:
        with suppress(ValueError):
            typed = _convert(value, choice)
            if typed == choice and type(typed) is type(choice):
                return choice
    raise ValueError


def _constructed(value: Any, model: Constructor) -> Constructed:
    if model is ARRAY:
        items = _convert(value, [])
        np.array(items)  # a ValueError if it is ragged
        return Constructed.by(as_source(items), f"__import__('numpy').array({as_source(items)})")
    if not isinstance(value, str | int | float) or isinstance(value, bool):
        raise ValueError
    return model.made_from(str(value))


def _convert_entries(value: Any, model: Entries) -> dict[Any, Any]:
    if not isinstance(value, dict):
        raise ValueError
    keys = [str(key) if model.keys == ["text"] else _convert_to_any(key, model.keys) for key in value]
    items = [None if item is None else _convert_to_any(item, model.values) for item in value.values()]
    return dict(zip(keys, items, strict=True))


def _read(text: str) -> Any:
    if _NUMBER.fullmatch(text):  # most cells of a grid, which need no parser
        return _guess_value(text)
    try:
        value = read_value(text)
    except UnreadableError:
        raise ValueError from None
    return float(value) if isinstance(value, str) else value  # YAML takes 1e-8 for text


def _convert_number(value: float, model: float) -> float:
    if isinstance(model, int) and (isinstance(value, int) or value.is_integer()):
        return int(value)
    if isinstance(model, float) and abs(value) <= sys.float_info.max:
        return float(value)
    raise ValueError


def _convert_collection(items: list[Any], model: Any) -> Any:
    """Convert each item like the one at its position in a tuple model, or else like any of the model's."""
    models = list(model) or [None]
    if isinstance(model, tuple) and len(model) == len(items):
        typed = [_convert_to_any(item, [model[k], *models]) for k, item in enumerate(items)]
    else:
        typed = [_convert_to_any(item, models) for item in items]
    try:
        return type(model)(typed)
    except TypeError:  # a set cannot hold a list
        raise ValueError from None


def _convert_dict(value: dict[Any, Any], model: dict[Any, Any]) -> dict[Any, Any]:
    """Accept any dict, but make its keys text if the model's are, and restore the model's tuples."""
    if model and all(isinstance(key, str) for key in model):
        value = {str(key): item for key, item in value.items()}
    for key, item in value.items():
        if isinstance(model.get(key), tuple) and isinstance(item, list):
            value[key] = tuple(item)
    return value


def _convert_to_any(value: Any, models: list[Any]) -> Any:
    for model in models:
        with suppress(ValueError):
            return _convert(value, model)
    raise ValueError


def models_of(parameter: Parameter) -> list[Any]:
    """The models of the types that a parameter accepts, from its default and its annotation.

    None stands for any type.
    """
    default, annotated = parameter.default, annotated_models(parameter.annotation)
    if not annotated and isinstance(default, Computed):
        return [constructor_of(default.code)]
    is_known = bool(annotated) and all(model is not None for model in annotated)
    if default is None or isinstance(default, Computed):
        return annotated if is_known else [None]
    if is_known and (narrows(annotated) or default in ([], (), {})):
        return annotated  # it says more than the default does
    return [default, *(model for model in annotated if model is not None)]


def _typed(value: Any, parameter: Parameter, is_text: bool) -> Any:
    models = models_of(parameter)
    is_optional = parameter.default is None or re.search("None|Optional", parameter.annotation)
    may_be_word = isinstance(value, str) and (is_text or isinstance(value, Bare))
    if is_optional and (value is None or (may_be_word and value.strip() in ("", "None", "null"))):
        return None
    default = parameter.default
    is_untyped = models == [None]
    if is_untyped and isinstance(default, Computed) and is_own_class(parameter.annotation, default.code):
        raise CompendiumError(
            f"a {parameter.annotation} cannot be given as text; let the parameter be a plain value, and make "
            "it from that in the next cell"
        )
    if is_untyped and is_text and isinstance(value, str):
        return _guess_value(value)
    return _convert_to_any(value, models)


def convert_parameter(
    name: Any, value: Any, known: dict[Path, dict[str, Parameter]], is_text: bool
) -> dict[Path, Any]:
    """`value` converted for each notebook that has this parameter.

    `is_text` says that it comes from -p or from a CSV cell.
    """
    typed = {}
    for path in notebooks_with_parameter(name, known):
        parameter = known[path][name]
        try:
            typed[path] = _typed(value, parameter, is_text)
        except CompendiumError as error:
            raise CompendiumError(f"parameter {name}: {error}") from None
        except ValueError:
            model = models_of(parameter)[0]
            wanted = "a plain value" if model is None else f"like {_short.repr(model)}"
            if isinstance(model, Choices | Constructor):
                wanted = repr(model)
            raise CompendiumError(
                f"parameter {name} must be {wanted}; got {_short.repr(value)}. {_choices(known)}"
            ) from None
    return typed


def notebooks_with_parameter(name: Any, known: dict[Path, dict[str, Parameter]]) -> list[Path]:
    """The notebooks that have this parameter. Raises if there is none."""
    paths = [path for path in known if name in known[path]]
    if not paths:
        raise CompendiumError(f"unknown parameter {_short.repr(name)}: {_choices(known)}")
    return paths


def _choices(known: dict[Path, dict[str, Parameter]]) -> str:
    return "; ".join(f"{path.stem} takes {', '.join(names) or 'none'}" for path, names in known.items())


def _may_show_other_values(path: Path) -> bool:
    """Whether its stored outputs may come from other values than its defaults."""
    notebook = read_notebook(path)
    was_run = any(cell.get("execution_count") for cell in notebook.cells)
    return bool(tagged(notebook, INJECTED)) or (was_run and not is_chapter(path))


def check_parameters(paths: list[Path], given: dict[str, Any]) -> dict[Path, dict[str, Any]]:
    """For each notebook, the given parameters that it accepts, except those that would change nothing."""
    known = {path: parameters_of(path) for path in paths}
    checked: dict[Path, dict[str, Any]] = {path: {} for path in paths}
    for name, value in given.items():
        for path, typed in convert_parameter(name, value, known, is_text=True).items():
            if as_source(typed) != as_source(known[path][name].default) or _may_show_other_values(path):
                checked[path][name] = typed
    return checked
