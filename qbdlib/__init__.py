"""Matrix-analytic queueing theory: exact solvers and a compendium of five published sources.

The public names are listed in `__init__.pyi`. Each one's module loads on first use, so solving a queue does
not pay for reading logs.
"""

from importlib import import_module
from importlib.util import find_spec

import lazy_loader

from qbdlib._compat import forward_old_names

_load_exported, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
forward_old_names()


def __getattr__(name: str) -> object:
    if name in __all__:
        return globals().setdefault(name, _load_exported(name))
    if not name.startswith("__") and name.isidentifier() and find_spec(f"qbdlib.{name}"):
        return import_module(f"qbdlib.{name}")
    raise AttributeError(f"module 'qbdlib' has no attribute {name!r}")
