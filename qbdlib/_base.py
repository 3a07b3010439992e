"""Base classes of the models and solutions that users hold: pickling, immutability and progress bars."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from qbdlib._compat import current_state
from qbdlib._progress import is_watching, watched


class Shareable:
    """An object that can be pickled while another thread adds to its cached properties."""

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__.copy()

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(current_state(type(self), state))


class Immutable(Shareable):
    """An object whose attributes are set by `_set` only, and whose arrays are read-only."""

    def _set(self, **fields: Any) -> None:
        for value in fields.values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
        self.__dict__.update(fields)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._set(**current_state(type(self), state))

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"a {type(self).__name__} is immutable; make a new one to change {name}")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)


# The special methods that users call implicitly, and the labels of their progress bars.
IMPLICIT_CALLS = {
    "__init__": "building the model",
    "__repr__": "summarising",
    "_repr_markdown_": "summarising",
    **dict.fromkeys(["__add__", "__radd__", "__mul__", "__rmul__", "__truediv__"], "combining distributions"),
}


class Public(Shareable):
    """A class whose public methods and properties show a progress bar when they take long.

    Each is wrapped in `watched`. The bar is labelled with the method's name, unless the method is already
    marked `watched` with a label of its own.
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for name, member in list(vars(cls).items()):
            if name.startswith("_") and name not in IMPLICIT_CALLS:
                continue
            label = IMPLICIT_CALLS.get(name, f"computing {name}")
            if isinstance(member, functools.cached_property):
                member.func = _as_public(member.func, label)
            elif isinstance(member, property) and member.fget is not None:
                setattr(cls, name, member.getter(_as_public(member.fget, label)))
            elif isinstance(member, classmethod):
                setattr(cls, name, classmethod(_as_public(member.__func__, label)))
            elif inspect.isfunction(member):
                setattr(cls, name, _as_public(member, label))


def _as_public(method: Callable[..., Any], label: str) -> Callable[..., Any]:
    """Wrap a method so that it shows a progress bar, and so that argument errors name the user's class."""
    with_bar = method if hasattr(method, "progress_label") else watched(label)(method)
    plain = inspect.unwrap(method)

    @functools.wraps(with_bar)
    def call(*args: Any, **keywords: Any) -> Any:
        if is_watching():
            return plain(*args, **keywords)
        try:
            return with_bar(*args, **keywords)
        except TypeError as error:
            if args:
                _name_the_class(error, plain, args[0])
            raise

    return call


def _name_the_class(error: TypeError, method: Callable[..., Any], owner: Any) -> None:
    """Make a TypeError about arguments name the user's class, and not the base class of the method."""
    named, _, fault = str(error).partition("() ")
    if named != method.__qualname__:
        return
    cls = owner if isinstance(owner, type) else type(owner)
    call = cls.__name__.lstrip("_") + ("" if method.__name__ == "__init__" else f".{method.__name__}")
    accepted = ", ".join(list(inspect.signature(method).parameters)[1:])
    error.args = (f"{call}() {fault}; it takes {accepted or 'no arguments'}",)
