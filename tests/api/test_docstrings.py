"""Every public name has an example. `make test` runs the examples themselves, with --doctest-modules."""

import inspect
from functools import cached_property

import pytest

import qbdlib as qbd
from qbdlib import display
from website.reference import INTERNAL, returned_classes

EXPORTED = {name: getattr(module, name) for module in (qbd, display) for name in module.__all__}
CLASSES = [*filter(inspect.isclass, EXPORTED.values()), *returned_classes()]


def members(cls):
    """Its own methods and properties, each with the docstrings that it has or overrides."""
    found = {}
    for base in cls.__mro__:
        for name, member in vars(base).items():
            is_member = inspect.isroutine(member) or isinstance(member, property | cached_property)
            if is_member and base.__module__.startswith("qbdlib") and not name.startswith("_"):
                found[name] = found.get(name, "") + (getattr(base, name).__doc__ or "")
    return found


@pytest.mark.parametrize("name", sorted(set(EXPORTED) - {"__version__"}))
def test_an_exported_name_has_an_example(name):
    assert ">>>" in (EXPORTED[name].__doc__ or "")


@pytest.mark.parametrize("cls", CLASSES, ids=lambda cls: cls.__name__)
def test_each_method_has_an_example(cls):
    assert not [name for name, text in members(cls).items() if ">>>" not in text and name not in INTERNAL]
