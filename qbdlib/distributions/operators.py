"""Default arithmetic operators for distributions and processes, which raise an explanatory error."""

from typing import Any

from qbdlib._base import Public
from qbdlib.errors import UnsupportedOperationError


class Arithmetic(Public):
    """A subclass overrides the operations it supports. Its `_advice` is the advice given for the others."""

    __array_ufunc__ = None  # so that NumPy leaves np.float64(2) * X to this class
    _advice = "phase-type distributions and constants have sums and multiples, and fit_moments gives a PH"

    def _unsupported(self, operation: str) -> UnsupportedOperationError:
        return UnsupportedOperationError(f"{operation} is not supported for {self!r:.80}; {self._advice}")

    def __add__(self, other: Any) -> Any:
        raise self._unsupported("addition")

    def __radd__(self, other: Any) -> Any:
        return self.__add__(other)

    def __mul__(self, factor: Any) -> Any:
        raise self._unsupported("multiplication")

    def __rmul__(self, factor: Any) -> Any:
        return self.__mul__(factor)

    def __truediv__(self, divisor: Any) -> Any:
        raise self._unsupported("division")

    def __sub__(self, other: Any = None) -> Any:
        raise UnsupportedOperationError(
            "subtraction is not supported for distributions or processes, since a time cannot be negative"
        )

    __rsub__ = __neg__ = __sub__
