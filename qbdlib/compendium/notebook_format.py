"""nbformat, imported without the two seconds that it takes where JupyterLab is installed.

nbformat imports jsonschema, which imports rfc3987_syntax if it is there, which builds its parsers at once.
They check IRIs, which a notebook's schema does not have, so that import is put off until one is checked.
"""

import sys
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType
from typing import Any

_SLOW = "rfc3987_syntax"


def _is_valid_syntax(*arguments: Any) -> Any:
    return import_module(_SLOW).is_valid_syntax(*arguments)


def _import_jsonschema() -> None:
    if _SLOW in sys.modules or not find_spec(_SLOW):
        return
    stand_in = sys.modules[_SLOW] = ModuleType(_SLOW)
    vars(stand_in)["is_valid_syntax"] = _is_valid_syntax
    try:
        import_module("jsonschema")
    finally:
        del sys.modules[_SLOW]


_import_jsonschema()
nbformat: Any = import_module("nbformat")
