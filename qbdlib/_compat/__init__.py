"""Forwarding from the names of earlier releases to the current ones, which `table` lists.

Users' programs, their copies of the notebooks and their pickles still use the old names. A module that has
moved is replaced by a proxy for the new one. A module that has kept its name gets a `__getattr__` for the
names that it has lost.
"""

import sys
from collections.abc import Sequence
from functools import cache
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import FunctionType, ModuleType
from typing import Any

from qbdlib._compat.table import ATTRIBUTES, MODULES, NAMES

_PREFIX = "qbdlib."
_OLD_PACKAGES = {old.rpartition(".")[0] for old in MODULES}
_WITH_LOST_NAMES = _OLD_PACKAGES | {old.partition(":")[0] for old in NAMES}


class ObsoleteCache:
    """Stands in for a class whose objects were only cached. It lets a pickle load, and is then dropped."""

    def __init__(self, *fields: Any) -> None:
        pass


def _forwarded(module: str, name: str) -> Any:
    """What `name` in this old module is now, or None if the table does not list it."""
    if f"{module}:{name}" in NAMES:
        new_module, _, new_name = NAMES[f"{module}:{name}"].partition(":")
        return getattr(import_module(_PREFIX + new_module), new_name)
    if f"{module}.{name}" in MODULES:
        return import_module(f"{_PREFIX}{module}.{name}")
    return None


class _Proxy(ModuleType):
    """A module that has moved."""

    def __getattr__(self, name: str) -> Any:
        old = self.__name__.removeprefix(_PREFIX)
        if name == "__all__":
            return getattr(self._current(), name, [known for known in dir(self) if known[0] != "_"])
        if name.startswith("__"):
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        found = _forwarded(old, name)
        if found is None:
            found = getattr(self._current(), name)
        if isinstance(found, type):
            _add_old_methods(found)
        return found

    def __dir__(self) -> list[str]:
        prefix = self.__name__.removeprefix(_PREFIX) + ":"
        renamed = [old.removeprefix(prefix) for old in NAMES if old.startswith(prefix)]
        return [*dir(self._current()), *renamed]

    def _current(self) -> ModuleType:
        return import_module(_PREFIX + MODULES[self.__name__.removeprefix(_PREFIX)])


class _LoaderWithLostNames(SourceFileLoader):
    """Loads a module that has kept its name, and adds the names that it has lost."""

    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        own_lookup = vars(module).get("__getattr__")

        def lookup(name: str) -> Any:
            found = _forwarded(module.__name__.removeprefix(_PREFIX), name)
            if found is not None:
                return found
            if own_lookup is not None:
                return own_lookup(name)
            raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")

        vars(module)["__getattr__"] = lookup


class _Finder:
    """The hook in Python's import system. It is also the loader of the proxies."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: Any = None) -> ModuleSpec | None:
        if not name.startswith(_PREFIX):
            return None
        old = name.removeprefix(_PREFIX)
        if old in MODULES:
            loader: Any = self
            return ModuleSpec(name, loader, is_package=old in _OLD_PACKAGES)
        spec = PathFinder.find_spec(name, path) if old in _WITH_LOST_NAMES else None
        if spec is not None and isinstance(spec.loader, SourceFileLoader):
            spec.loader = _LoaderWithLostNames(name, spec.loader.path)
        return spec

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        return _Proxy(spec.name)

    def exec_module(self, module: ModuleType) -> None:
        """A proxy has no code."""


def forward_old_names() -> None:
    sys.meta_path.insert(0, _Finder())


@cache
def _renamed_attributes(cls: type) -> dict[str, str | None]:
    renamed: dict[str, str | None] = {}
    for base in reversed(cls.__mro__):
        renamed |= ATTRIBUTES.get(f"{base.__module__.removeprefix(_PREFIX)}:{base.__name__}", {})
    return renamed


def _add_old_methods(cls: type) -> None:
    """A pickle stores a bound method as its object and its name, so the old name must lead to the method."""
    for old, new in _renamed_attributes(cls).items():
        if new is not None and isinstance(method := getattr(cls, new, None), FunctionType):
            setattr(cls, old, method)


def current_state(cls: type, state: dict[str, Any]) -> dict[str, Any]:
    """The attributes of a pickled object under their current names, without the caches that are obsolete."""
    renamed = _renamed_attributes(cls)
    return {new: value for old, value in state.items() if (new := renamed.get(old, old)) is not None}
