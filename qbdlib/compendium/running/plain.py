"""Parsing plain values (numbers, text and containers of them) from YAML or Python literals.

Size limits keep a short text, such as one with nested YAML aliases, from exhausting the memory.
"""

import ast
import math
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import yaml

from qbdlib.compendium.home import CompendiumError

if TYPE_CHECKING or not yaml.__with_libyaml__:
    from yaml import SafeLoader
else:
    from yaml import CSafeLoader as SafeLoader  # ten times as fast

# These limits are far above real use, yet are reached in about a second. Aliases count as if expanded.
MAX_VALUES = 250_000
MAX_CHARACTERS = 16_000_000
MAX_DEPTH = 50
MAX_DIGITS = 1000


class UnreadableError(CompendiumError):
    """The text is not YAML. Text that is merely too large raises a plain CompendiumError instead."""


class Bare(str):
    """Text that stood in YAML without quotes. It may be meant as a number, such as 1e-8, or as None."""


class Constructed(str):
    """Text that stands for a value of another type, such as a date. `source` is the Python that makes it."""

    source: str

    @classmethod
    def by(cls, text: str, source: str) -> "Constructed":
        self = cls(text)
        self.source = source
        return self


class _Loader(SafeLoader):
    """YAML in which 010 is ten, not eight, and 1:30 and a date are text."""

    def construct_object(self, node: yaml.Node, deep: bool = False) -> Any:
        if isinstance(node, yaml.ScalarNode):
            kind = node.tag.rpartition(":")[2]
            if kind == "timestamp" or (kind in ("int", "float") and ":" in node.value):
                return node.value
            if kind == "str" and not node.style:
                return Bare(node.value)
            if kind == "int":
                _check_digits(len(node.value))
            if kind in ("int", "float") and re.fullmatch(r"[-+]?\d+", node.value):
                return whole_number(node.value)
        return super().construct_object(node, deep)


def _check_digits(digits: float) -> None:
    if digits > MAX_DIGITS:
        raise CompendiumError(f"a whole number passes the limit of {MAX_DIGITS:,} digits")


def _check_depth(depth: int) -> None:
    if depth > MAX_DEPTH:
        raise CompendiumError(f"it is nested past the limit of {MAX_DEPTH} levels")


def whole_number(text: str) -> int:
    _check_digits(len(text))
    return int(text)


@dataclass
class Size:
    """The size of a YAML value with its aliases expanded."""

    values: int = 0
    characters: int = 0
    depth: int = 0

    def include(self, part: "Size") -> None:
        """Add `part` as a child, and raise if a limit is then exceeded."""
        self.values += part.values
        self.characters += part.characters
        self.depth = max(self.depth, part.depth + 1)
        if self.values > MAX_VALUES:
            raise CompendiumError(f"it passes the limit of {MAX_VALUES:,} values, counting aliases in full")
        if self.characters > MAX_CHARACTERS:
            raise CompendiumError(
                f"it passes the limit of {MAX_CHARACTERS:,} characters, counting aliases in full"
            )


def _events(text: str) -> Iterator[yaml.Event]:
    try:
        yield from yaml.parse(str(text), _Loader)
    except (yaml.YAMLError, UnicodeError) as error:
        if "nesting depth" in str(error):  # libyaml reads ahead, and may meet its own, higher limit first
            _check_depth(MAX_DEPTH + 1)
        raise UnreadableError(" ".join(str(error).split())) from None


def measure(text: str) -> Size:
    """The size of some YAML, from the parser's events, so that nothing is built and nothing recurses."""
    whole = Size()
    unclosed: list[tuple[str | None, Size]] = [(None, whole)]
    anchored: dict[str | None, Size] = {}
    for event in _events(text):
        if isinstance(event, yaml.CollectionStartEvent):
            _check_depth(len(unclosed))
            unclosed.append((event.anchor, Size(values=1, depth=1)))
            continue
        if isinstance(event, yaml.CollectionEndEvent):
            anchor, part = unclosed.pop()
            anchored[anchor] = part
        elif isinstance(event, yaml.ScalarEvent):
            part = anchored[event.anchor] = Size(values=1, characters=len(event.value))
        elif isinstance(event, yaml.AliasEvent):
            if any(anchor == event.anchor for anchor, _ in unclosed):
                raise CompendiumError("an alias is recursive: it stands inside the value that it names")
            part = anchored.get(event.anchor, Size())  # the loader refuses one that is not defined
        else:
            continue
        _check_depth(part.depth)
        unclosed[-1][1].include(part)
    return whole


def read_yaml(text: str) -> Any:
    """The value of a YAML text. A top-level mapping must not have duplicate keys."""
    measure(text)
    loader = _Loader(str(text))
    try:
        tree = loader.get_single_node()
        if isinstance(tree, yaml.MappingNode):
            names = [key.value for key, _ in tree.value if isinstance(key, yaml.ScalarNode)]
            if len(set(names)) < len(names):
                raise CompendiumError("it gives one name twice")
        return None if tree is None else loader.construct_document(tree)
    except yaml.YAMLError as error:
        raise UnreadableError(" ".join(str(error).split())) from None
    except (ValueError, LookupError):  # PyYAML's way to refuse `!!int many` or `!!bool maybe`
        raise UnreadableError("a value does not fit its YAML tag") from None


def read_value(text: str) -> Any:
    """One value, in YAML, or in Python if it holds a tuple or a set, which YAML would misread."""
    try:
        measure(text)
    except UnreadableError:
        return _read_python(text)
    try:
        return _read_python(text)
    except UnreadableError:
        return read_yaml(text)


def _read_python(text: str) -> Any:
    unreadable = UnreadableError("it is neither YAML nor a Python literal")
    if "(" not in text and "{" not in text:
        raise unreadable
    if len(text) > MAX_VALUES:  # Python's parser needs hundreds of bytes for each character
        raise CompendiumError(f"a value given as text passes the limit of {MAX_VALUES:,} characters")
    try:
        with warnings.catch_warnings(action="ignore"):  # of backslashes in text that is not Python
            tree = ast.parse(text.strip(), mode="eval")
        value = ast.literal_eval(tree)
    except (SyntaxError, ValueError, TypeError, OverflowError, RecursionError, MemoryError):
        raise unreadable from None  # the last two are how Python's parser refuses deep nesting
    if not any(isinstance(node, ast.Tuple | ast.Set) for node in ast.walk(tree)):
        raise unreadable
    for depth, part in parts(value):
        _check_depth(depth)
        if isinstance(part, int):
            _check_digits(part.bit_length() * math.log10(2))
    return value


def parts(value: Any, depth: int = 0) -> Iterator[tuple[int, Any]]:
    """The value and all that is inside it, keys too, each with its depth."""
    yield depth, value
    if isinstance(value, dict):
        value = [*value, *value.values()]
    if isinstance(value, list | tuple | set):
        for item in value:
            yield from parts(item, depth + 1)


def is_plain(value: Any) -> bool:
    kinds = type(None), bool, int, float, str, list, tuple, set, dict
    return all(isinstance(part, kinds) for _, part in parts(value))


def as_source(value: Any) -> str:
    """Python source for a plain value. It is the same in every process, since sets are sorted."""
    if isinstance(value, Constructed):
        return value.source
    if isinstance(value, float) and not math.isfinite(value):
        return f"float('{value}')"
    if isinstance(value, list):
        return f"[{', '.join(map(as_source, value))}]"
    if isinstance(value, tuple):
        return f"({', '.join(map(as_source, value))}{',' * (len(value) == 1)})"
    if isinstance(value, set) and value:
        return f"{{{', '.join(sorted(map(as_source, value)))}}}"
    if isinstance(value, dict):
        return f"{{{', '.join(f'{as_source(key)}: {as_source(item)}' for key, item in value.items())}}}"
    return repr(value)


def for_json(value: Any) -> Any:
    """A plain value in JSON's types. Anything else becomes its `repr`."""
    if isinstance(value, set):
        value = sorted(value, key=as_source)
    if isinstance(value, list | tuple):
        return [for_json(item) for item in value]
    if isinstance(value, dict):
        return {key if isinstance(key, str) else repr(key): for_json(item) for key, item in value.items()}
    return value if is_plain(value) else repr(value)
