"""A user's chain on its way from a given start."""

import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from qbdlib import _checks as checks
from qbdlib._checks import Array
from qbdlib._progress import watched
from qbdlib.chains.level_dependent.structure import State, level_of
from qbdlib.chains.level_dependent.sums import sum_levels
from qbdlib.chains.representations.base import Representation
from qbdlib.chains.transient.band import BandVector, LevelTransitions, Run, in_one_level
from qbdlib.chains.transient.solution import TransientSolution, as_times, count_at, spreads_at
from qbdlib.errors import InvalidModelError, QbdError

Start: TypeAlias = int | State | Mapping[State, float]


class ChainTransitions(LevelTransitions):
    def __init__(self, source: Representation) -> None:
        if source.discrete:
            raise InvalidModelError(
                "the course of a chain over time is found in continuous time only; for a few steps, "
                "take powers of generator(levels)"
            )
        self._source = source
        self._runs_read: dict[int, Run] = {}
        self.lowest = source.lowest_level
        if source.last_level is None:
            self.repeats_from = source.repeats_from
        else:
            self.highest = source.last_level

    def __reduce__(self) -> tuple[Any, ...]:
        return ChainTransitions, (self._source,)

    def phases(self, k: int) -> int:
        return self._source.phases(k)

    def run(self, k: int) -> Run:
        first = self._source.repeats_from
        if first is not None and first <= k < self.highest:
            return self._read(first)._replace(last=self.highest - 1)
        return self._read(k)

    def _read(self, k: int) -> Run:
        if k not in self._runs_read:
            down, local, up = self._source.rates(k)
            row = np.hstack([block for block in (down, local, up) if block is not None])
            rows, columns = row.nonzero()
            rates = row[rows, columns]
            below = 0 if down is None else down.shape[1]
            self._runs_read[k] = Run(k, len(local), rows, columns - below, rates, np.zeros(len(rates)))
        return self._runs_read[k]

    def may_escape(self) -> bool:
        return self.highest == math.inf and not self._is_stable

    @cached_property
    def _is_stable(self) -> bool:
        try:
            self._source.solve("cyclic")
        except QbdError:
            return False
        return True

    def level(self, given: Any, name: str) -> int:
        """A level that the chain has."""
        k = checks.as_count(given, name, 0)
        if not (self.lowest <= k <= self.highest and self.phases(k)):
            end = "" if self.highest == math.inf else f" and end at {self.highest:,}"
            raise InvalidModelError(f"{name} is {k:,}, but the chain's levels begin at {self.lowest:,}{end}")
        return k

    def place(self, state: Any, name: str) -> tuple[int, int]:
        """The level of one of the chain's states, and its place in that level."""
        k = self.level(level_of(state, name), f"the level of {name}")
        states = self._source.states(k)
        if state not in states:
            raise InvalidModelError(f"{name} is {state!r:.80}, but level {k:,} has only {states!r:.200}")
        return k, states.index(state)

    def start(self, given: Start) -> BandVector:
        if not isinstance(given, tuple | Mapping):
            k = self.level(given, "start")
            return in_one_level(k, self._source.usual_start(k))
        chances = given if isinstance(given, Mapping) else {given: 1.0}
        shares = checks.as_distribution(list(chances.values()), "start")
        places = [self.place(state, "start") for state in chances]
        vectors = {k: np.zeros(self.phases(k)) for k, _ in places}
        for (k, phase), share in zip(places, shares, strict=True):
            vectors[k][phase] = share
        spreads = self.aligned(*(in_one_level(k, vector) for k, vector in vectors.items()))
        return spreads[0]._replace(vector=np.sum([spread.vector for spread in spreads], axis=0))


class ChainTransient(TransientSolution):
    """A `QBD` at the given `times`.

    Attributes
    ----------
    levels : tuple of distributions
        `levels[i]` is that of the level at `times[i]`.
    residual : float
        The probability that the cut left out, which bounds its error.

    Examples
    --------
    >>> import qbdlib as qbd
    >>> later = qbd.QBD(down=2, local=-3, up=1).transient([1])
    >>> round(later.levels[0].pmf(0), 8)
    0.63379537
    """

    def __init__(self, source: Representation, times: ArrayLike, start: Start) -> None:
        self._source, self._ladder = source, ChainTransitions(source)
        when, first = as_times(times), self._ladder.start(start)
        found: dict[int, BandVector] = {}
        for i, spread in spreads_at(self._ladder, first, when, lambda: source.solve("cyclic").levels):
            need = 8 * len(when) * len(spread.vector)
            checks.require_memory(need, f"keeping every state at {len(when):,} times", "ask for fewer times")
            found[i] = spread
        self._spreads = [found[i] for i in range(len(when))]
        self.levels = tuple(count_at(self._ladder, first, time, found[i]) for i, time in enumerate(when))
        super().__init__(when, self.levels, max(spread.lost for spread in self._spreads), "a QBD")

    def probability(self, state: State) -> Array:
        """The probability of one state, at each of the times.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> qbd.QBD(down=2, local=-3, up=1).transient([0, 1]).probability((0, 0)).round(8).tolist()
        [1.0, 0.63379537]
        """
        k, phase = self._ladder.place(state, "the state")
        return np.array(
            [one.between(k, k)[phase] if one.low <= k <= one.high else 0.0 for one in self._spreads]
        )

    @watched("finding an expectation")
    def expect(self, function: Callable[[State], Any]) -> Array:
        """The mean of a function of the state, at each of the times.

        States beyond the cut are left out, so the function must not grow faster than a power of the level.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> later = qbd.QBD(down=2, local=-3, up=1).transient([0, 1])
        >>> later.expect(lambda state: state[0] > 0).round(8).tolist()
        [0.0, 0.36620463]
        """
        if not callable(function):
            raise InvalidModelError(f"expect takes a function of the state; got {function!r:.80}")
        totals = []
        for spread in self._spreads:
            levels = np.split(spread.vector, np.cumsum(spread.sizes)[:-1])
            totals.append(sum_levels(function, self._source, spread.low, levels).total)
        return np.array(totals)
