"""Extended-range arithmetic, and the GTH algorithm for a stationary distribution in that arithmetic.

A chain may have two likely regions that are joined by a path of probability 1e-400. In floating point that
probability underflows to 0, and all the stationary mass goes to one region. Here each number carries its own
integer exponent, so nothing overflows or underflows. This is tens of times slower, so it is used only when an
ordinary solver detects that underflow may have affected its result.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from qbdlib._checks import Array
from qbdlib._progress import counted, require_time
from qbdlib.numerics.communicating_classes import StateMask

_EXPONENT_OF_ZERO = -(2**60)  # so low that a zero never sets the common exponent of a sum
_SECONDS_PER_ENTRY = 4e-8


class ExtendedArray:
    """An array of the numbers `mantissa` * 2 ** `exponent`."""

    def __init__(self, values: Any, exponent: Any = 0) -> None:
        self.mantissa, shift = np.frexp(values)
        self.exponent = np.where(self.mantissa == 0, _EXPONENT_OF_ZERO, shift.astype(np.int64) + exponent)

    def __getitem__(self, index: Any) -> "ExtendedArray":
        return ExtendedArray(self.mantissa[index], self.exponent[index])

    def __setitem__(self, index: Any, value: "ExtendedArray") -> None:
        self.mantissa[index] = value.mantissa
        self.exponent[index] = value.exponent

    def scaled_floats(self, exponent: Any) -> Array:
        """The numbers divided by 2 ** `exponent`, as floats."""
        return np.asarray(np.ldexp(self.mantissa, self.exponent - exponent))

    def __add__(self, other: "ExtendedArray") -> "ExtendedArray":
        common = np.maximum(self.exponent, other.exponent)
        return ExtendedArray(self.scaled_floats(common) + other.scaled_floats(common), common)

    def __mul__(self, other: "ExtendedArray") -> "ExtendedArray":
        return ExtendedArray(self.mantissa * other.mantissa, self.exponent + other.exponent)

    def __truediv__(self, other: "ExtendedArray") -> "ExtendedArray":
        return ExtendedArray(self.mantissa / other.mantissa, self.exponent - other.exponent)

    def sum(self, axis: int = -1) -> "ExtendedArray":
        common = self.exponent.max(axis=axis, keepdims=True)
        return ExtendedArray(self.scaled_floats(common).sum(axis=axis), common.squeeze(axis))

    def log(self) -> Array:
        with np.errstate(divide="ignore"):
            return np.asarray(np.log(self.mantissa) + math.log(2) * self.exponent)

    @staticmethod
    def concatenate_scaled(vectors: Sequence["ExtendedArray"]) -> "ExtendedArray":
        """The concatenation of the vectors, scaled so that the largest entry is near 1."""
        exponents = np.concatenate([vector.exponent for vector in vectors])
        mantissas = np.concatenate([vector.mantissa for vector in vectors])
        return ExtendedArray(mantissas, exponents - exponents.max())


def _as_extended(block: Array | ExtendedArray) -> ExtendedArray:
    """A copy of the block as an `ExtendedArray`."""
    return block[:] if isinstance(block, ExtendedArray) else ExtendedArray(block)


def require_extended_time(entries: float) -> None:
    """Check that this many extended-range scalar operations will not take too long."""
    seconds = _SECONDS_PER_ENTRY * entries
    require_time(seconds, "a chain whose probabilities exceed the floating-point range", "use fewer phases")


def _censor(rates: ExtendedArray, kept: int) -> None:
    """Eliminate all but the first `kept` states in place, last first (Grassmann, Taksar and Heyman, 1985).

    Afterwards, entry (i, s) is the mean time in the eliminated state s per unit of time in the earlier state
    i, in the chain censored to the states up to s.
    """
    for state in counted(range(len(rates.mantissa) - 1, kept - 1, -1), "states"):
        sources = np.flatnonzero(rates.mantissa[:state, state])
        targets = np.flatnonzero(rates.mantissa[state, :state])
        leaving = rates[state, targets]
        times = rates[sources, state] / leaving.sum()
        rates[sources, state] = times
        rates[np.ix_(sources, targets)] += times[:, None] * leaving


def _back_substitute(known: ExtendedArray, times: ExtendedArray) -> ExtendedArray:
    """GTH back substitution: the weights of the eliminated states, from the `known` weights of the others.

    The columns of `times` are those of the eliminated states, as `_censor` leaves them.
    """
    size, removed = times.mantissa.shape
    kept = size - removed
    weights = ExtendedArray(np.zeros((*known.mantissa.shape[:-1], size)))
    weights[..., :kept] = known
    for state in range(kept, size):
        weights[..., state] = (weights[..., :state] * times[:state, state - kept]).sum()
    return weights[..., kept:]


def censored(rates: ExtendedArray, kept: int) -> tuple[ExtendedArray, ExtendedArray]:
    """The rates of the chain censored to its first `kept` states, and the back-substitution matrix.

    That matrix maps the stationary weights of the kept states to those of the eliminated states.
    """
    work = _as_extended(rates)
    _censor(work, kept)
    return work[:kept, :kept], _back_substitute(ExtendedArray(np.eye(kept)), work[:, kept:])


def stationary_weights(down: Sequence[Any], local: Sequence[Any], up: Sequence[Any]) -> list[ExtendedArray]:
    """The unnormalized stationary vector of each level of an irreducible finite QBD, by the GTH algorithm.

    The blocks are arrays or `ExtendedArray`.
    """
    sizes = [len(block.mantissa if isinstance(block, ExtendedArray) else block) for block in local]
    require_extended_time(sum(size**3 for size in sizes))
    top = _as_extended(local[-1])
    times = []
    for k in counted(reversed(range(len(down))), "levels", len(down)):
        below = sizes[k]
        pair = ExtendedArray(np.zeros((below + sizes[k + 1],) * 2))
        pair[:below, :below] = _as_extended(local[k])
        pair[:below, below:] = _as_extended(up[k])
        pair[below:, :below] = _as_extended(down[k])
        pair[below:, below:] = top
        _censor(pair, below)
        times.append(pair[:, below:])
        top = pair[:below, :below]
    _censor(top, 1)
    lowest = ExtendedArray(np.ones(sizes[0]))
    lowest[1:] = _back_substitute(lowest[:1], top[:, 1:])
    weights = [lowest]
    for level_times in reversed(times):
        weights.append(_back_substitute(weights[-1], level_times))
    return weights


def weights_on_class(down: Any, local: Any, up: Any, members: list[StateMask]) -> ExtendedArray:
    """The unnormalized stationary weights of all states, level by level; 0 outside the closed class.

    `members` marks the phases of each level that belong to that class.
    """
    used = [k for k, phases in enumerate(members) if phases.any()]
    inner_down = [down[k][np.ix_(members[k + 1], members[k])] for k in used[:-1]]
    inner_local = [local[k][np.ix_(members[k], members[k])] for k in used]
    inner_up = [up[k][np.ix_(members[k], members[k + 1])] for k in used[:-1]]
    in_class = np.concatenate(members)
    weights = ExtendedArray(np.zeros(len(in_class)))
    level_weights = stationary_weights(inner_down, inner_local, inner_up)
    weights[in_class] = ExtendedArray.concatenate_scaled(level_weights)
    return weights
