"""Random walks to absorption, many at once."""

import numpy as np
from numpy.typing import NDArray

from qbdlib._checks import Array
from qbdlib.chains.absorbing import AbsorbingChain


class Walker:
    """Walks of `chain`, which is absorbed through one of the columns of `exits`."""

    def __init__(self, chain: AbsorbingChain, exits: Array) -> None:
        self._size, self._discrete = chain.size, chain.discrete
        rows, columns = chain.rates.nonzero()
        rows, columns = rows[rows != columns], columns[rows != columns]
        leaving, through = exits.nonzero()
        inner = np.asarray(chain.rates[rows, columns]).ravel() if len(rows) else np.zeros(0)
        rates = np.concatenate([inner, exits[leaving, through]])
        rows = np.concatenate([rows, leaving])
        order = np.argsort(rows, kind="stable")
        self._targets = np.concatenate([columns, through + chain.size])[order]
        self._speed = np.bincount(rows, rates, chain.size)
        # The choices of state i divide the interval from i to i + 1.
        self._edges = np.cumsum((rates / self._speed[rows])[order])
        self._last = np.cumsum(np.bincount(rows, minlength=chain.size)) - 1
        self._edges[self._last] = np.arange(1, chain.size + 1)

    def walk(self, states: NDArray[np.intp], rng: np.random.Generator) -> tuple[Array, NDArray[np.intp]]:
        """The duration of a walk from each of `states`, and the exit that it took."""
        times, exits = np.zeros(len(states)), np.zeros(len(states), dtype=np.intp)
        active = np.arange(len(states))
        while len(active):
            speed = self._speed[states]
            if self._discrete:
                times[active] += rng.geometric(np.minimum(speed, 1))
            else:
                times[active] += rng.standard_exponential(len(active)) / speed
            choice = self._last[states]
            if len(self._edges) > self._size:
                drawn = np.searchsorted(self._edges, states + rng.random(len(active)), side="right")
                choice = np.minimum(drawn, choice)
            states = self._targets[choice]
            done = states >= self._size
            exits[active[done]] = states[done] - self._size
            active, states = active[~done], states[~done]
        return times, exits
