"""Numbers that neither overflow nor underflow, and the stationary vector of a chain computed in them.

A chain may hold two likely regions with a crossing of probability 1e-400 between them. Floating point calls
that crossing impossible, and gives all the mass to one side. Here each number carries an exponent of its own.
This is tens of times slower, so it is used only where the ordinary solvers have found reason for doubt.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from qbdlib._checks import Array
from qbdlib._progress import counted, require_time

_EXPONENT_OF_ZERO = -(2**60)
_SECONDS_PER_ENTRY = 4e-8


class Wide:
    """An array of the numbers `mantissa` * 2 ** `exponent`."""

    def __init__(self, values: Any, exponent: Any = 0) -> None:
        self.mantissa, shift = np.frexp(values)
        self.exponent = np.where(self.mantissa == 0, _EXPONENT_OF_ZERO, shift.astype(np.int64) + exponent)

    def __getitem__(self, index: Any) -> "Wide":
        return Wide(self.mantissa[index], self.exponent[index])

    def __setitem__(self, index: Any, value: "Wide") -> None:
        self.mantissa[index] = value.mantissa
        self.exponent[index] = value.exponent

    def over(self, exponent: Any) -> Array:
        """The numbers divided by 2 ** `exponent`, as floats."""
        return np.asarray(np.ldexp(self.mantissa, self.exponent - exponent))

    def __add__(self, other: "Wide") -> "Wide":
        common = np.maximum(self.exponent, other.exponent)
        return Wide(self.over(common) + other.over(common), common)

    def __mul__(self, other: "Wide") -> "Wide":
        return Wide(self.mantissa * other.mantissa, self.exponent + other.exponent)

    def __truediv__(self, other: "Wide") -> "Wide":
        return Wide(self.mantissa / other.mantissa, self.exponent - other.exponent)

    def sum(self) -> "Wide":
        common = self.exponent.max()
        return Wide(self.over(common).sum(), common)


def _censor(rates: Wide, kept: int) -> None:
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


def _rebuild(known: Wide, times: Wide) -> Wide:
    """The weights of the removed states, which are the columns of `times`, from those that were kept."""
    size, removed = times.mantissa.shape
    kept = size - removed
    weights = Wide(np.zeros(size))
    weights[:kept] = known
    for state in range(kept, size):
        weights[state] = (weights[:state] * times[:state, state - kept]).sum()
    return weights[kept:]


def stationary_weights(down: Sequence[Array], local: Sequence[Array], up: Sequence[Array]) -> list[Wide]:
    """Each level's stationary vector, up to a common factor, for a chain that is one closed class."""
    seconds = _SECONDS_PER_ENTRY * sum(len(block) ** 3 for block in local)
    require_time(seconds, "a chain whose probabilities span more than floating point", "use fewer phases")
    censored = Wide(local[-1])
    times = []
    for k in counted(reversed(range(len(down))), "levels", len(down)):
        below = len(local[k])
        pair = Wide(np.block([[local[k], up[k]], [down[k], local[k + 1]]]))
        pair[below:, below:] = censored
        _censor(pair, below)
        times.append(pair[:, below:])
        censored = pair[:below, :below]
    _censor(censored, 1)
    lowest = Wide(np.ones(len(local[0])))
    lowest[1:] = _rebuild(lowest[:1], censored[:, 1:])
    weights = [lowest]
    for level_times in reversed(times):
        weights.append(_rebuild(weights[-1], level_times))
    return weights
