"""The bases of models, which cannot change once made, and of what is computed from them."""

from typing import Any

import numpy as np


class Shareable:
    """Keeps what it has computed in cached properties, which another thread may add to at any time."""

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__.copy()


class Immutable(Shareable):
    def _set(self, **fields: Any) -> None:
        for value in fields.values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
        self.__dict__.update(fields)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._set(**state)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"a {type(self).__name__} is immutable; make a new one to change {name}")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)
