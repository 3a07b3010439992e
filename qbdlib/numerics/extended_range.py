"""Numbers that neither overflow nor underflow, and the stationary vector of a chain computed in them.

A chain may hold two likely regions with a crossing of probability 1e-400 between them. Floating point calls
that crossing impossible, and gives all the mass to one side. Here each number carries an exponent of its own.
This is tens of times slower, so it is used only where the ordinary solvers have found reason for doubt.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from qbdlib._checks import Array
from qbdlib._progress import counted, require_time
from qbdlib.numerics.communicating_classes import Marks

_EXPONENT_OF_ZERO = -(2**60)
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

    def over(self, exponent: Any) -> Array:
        """The numbers divided by 2 ** `exponent`, as floats."""
        return np.asarray(np.ldexp(self.mantissa, self.exponent - exponent))

    def __add__(self, other: "ExtendedArray") -> "ExtendedArray":
        common = np.maximum(self.exponent, other.exponent)
        return ExtendedArray(self.over(common) + other.over(common), common)

    def __mul__(self, other: "ExtendedArray") -> "ExtendedArray":
        return ExtendedArray(self.mantissa * other.mantissa, self.exponent + other.exponent)

    def __truediv__(self, other: "ExtendedArray") -> "ExtendedArray":
        return ExtendedArray(self.mantissa / other.mantissa, self.exponent - other.exponent)

    def sum(self, axis: int = -1) -> "ExtendedArray":
        common = self.exponent.max(axis=axis, keepdims=True)
        return ExtendedArray(self.over(common).sum(axis=axis), common.squeeze(axis))

    def log(self) -> Array:
        with np.errstate(divide="ignore"):
            return np.asarray(np.log(self.mantissa) + math.log(2) * self.exponent)

    @staticmethod
    def joined(vectors: Sequence["ExtendedArray"]) -> "ExtendedArray":
        """The vectors end to end, scaled so that the largest entry is near 1."""
        exponents = np.concatenate([vector.exponent for vector in vectors])
        return ExtendedArray(
            np.concatenate([vector.mantissa for vector in vectors]), exponents - exponents.max()
        )


def _as_wide(block: Array | ExtendedArray) -> ExtendedArray:
    return block[:] if isinstance(block, ExtendedArray) else ExtendedArray(block)


def require_extended_time(entries: float) -> None:
    """For so many operations on single numbers."""
    seconds = _SECONDS_PER_ENTRY * entries
    require_time(seconds, "a chain whose probabilities span more than floating point", "use fewer phases")


def _censor(rates: ExtendedArray, kept: int) -> None:
    """Remove the states from the last down to number `kept`, as Grassmann, Taksar and Heyman (1985) do.

    Entry (i, s) is left as the mean time in a removed state s for each unit of time in an earlier state i.
    """
    for state in counted(range(len(rates.mantissa) - 1, kept - 1, -1), "states"):
        sources = np.flatnonzero(rates.mantissa[:state, state])
        targets = np.flatnonzero(rates.mantissa[state, :state])
        leaving = rates[state, targets]
        times = rates[sources, state] / leaving.sum()
        rates[sources, state] = times
        rates[np.ix_(sources, targets)] += times[:, None] * leaving


def _rebuild(known: ExtendedArray, times: ExtendedArray) -> ExtendedArray:
    """The weights of the removed states, which are the columns of `times`, from those that were kept."""
    size, removed = times.mantissa.shape
    kept = size - removed
    weights = ExtendedArray(np.zeros((*known.mantissa.shape[:-1], size)))
    weights[..., :kept] = known
    for state in range(kept, size):
        weights[..., state] = (weights[..., :state] * times[:state, state - kept]).sum()
    return weights[..., kept:]


def censored(rates: ExtendedArray, kept: int) -> tuple[ExtendedArray, ExtendedArray]:
    """The rates among the first `kept` states, and the matrix that takes their weights to the others'."""
    work = _as_wide(rates)
    _censor(work, kept)
    return work[:kept, :kept], _rebuild(ExtendedArray(np.eye(kept)), work[:, kept:])


def stationary_weights(down: Sequence[Any], local: Sequence[Any], up: Sequence[Any]) -> list[ExtendedArray]:
    """Each level's stationary vector, up to a common factor, for a chain that is one closed class.

    The blocks are arrays or `ExtendedArray`.
    """
    sizes = [len(block.mantissa if isinstance(block, ExtendedArray) else block) for block in local]
    require_extended_time(sum(size**3 for size in sizes))
    top = _as_wide(local[-1])
    times = []
    for k in counted(reversed(range(len(down))), "levels", len(down)):
        below = sizes[k]
        pair = ExtendedArray(np.zeros((below + sizes[k + 1],) * 2))
        pair[:below, :below] = _as_wide(local[k])
        pair[:below, below:] = _as_wide(up[k])
        pair[below:, :below] = _as_wide(down[k])
        pair[below:, below:] = top
        _censor(pair, below)
        times.append(pair[:, below:])
        top = pair[:below, :below]
    _censor(top, 1)
    lowest = ExtendedArray(np.ones(sizes[0]))
    lowest[1:] = _rebuild(lowest[:1], top[:, 1:])
    weights = [lowest]
    for level_times in reversed(times):
        weights.append(_rebuild(weights[-1], level_times))
    return weights


def weights_on_class(down: Any, local: Any, up: Any, members: list[Marks]) -> ExtendedArray:
    """The weights of all states, level after level, where `members` marks each level's part of the class."""
    used = [k for k, phases in enumerate(members) if phases.any()]
    inner_down = [down[k][np.ix_(members[k + 1], members[k])] for k in used[:-1]]
    inner_local = [local[k][np.ix_(members[k], members[k])] for k in used]
    inner_up = [up[k][np.ix_(members[k], members[k + 1])] for k in used[:-1]]
    in_class = np.concatenate(members)
    weights = ExtendedArray(np.zeros(len(in_class)))
    weights[in_class] = ExtendedArray.joined(stationary_weights(inner_down, inner_local, inner_up))
    return weights
