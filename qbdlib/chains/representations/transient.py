"""The transient distribution of a `QBD` from a given initial state or distribution."""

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
from qbdlib.chains.transient.level_band import BandVector, LevelRun, LevelTransitions, in_one_level
from qbdlib.chains.transient.solution import TransientSolution, as_times, distributions_at, level_marginal_at
from qbdlib.errors import InvalidModelError, QbdError

Start: TypeAlias = int | State | Mapping[State, float]


class ChainTransitions(LevelTransitions):
    """The transitions of a `QBD`, in the form that the transient and first-passage solvers take."""

    def __init__(self, representation: Representation) -> None:
        if representation.discrete:
            raise InvalidModelError(
                "transient analysis is available in continuous time only; for a few steps, "
                "take powers of generator(levels)"
            )
        self._representation = representation
        self._runs_read: dict[int, LevelRun] = {}
        self.lowest = representation.lowest_level
        if representation.last_level is None:
            self.repeats_from = representation.repeats_from
        else:
            self.highest = representation.last_level

    def __reduce__(self) -> tuple[Any, ...]:
        return ChainTransitions, (self._representation,)

    def phases(self, k: int) -> int:
        return self._representation.phases(k)

    def run(self, k: int) -> LevelRun:
        first = self._representation.repeats_from
        if first is not None and first <= k < self.highest:
            return self._read(first)._replace(last=self.highest - 1)
        return self._read(k)

    def _read(self, k: int) -> LevelRun:
        """The non-zero transition rates out of level k, which are cached."""
        if k not in self._runs_read:
            down, local, up = self._representation.rates(k)
            row = np.hstack([block for block in (down, local, up) if block is not None])
            rows, columns = row.nonzero()
            rates = row[rows, columns]
            below = 0 if down is None else down.shape[1]
            self._runs_read[k] = LevelRun(k, len(local), rows, columns - below, rates, np.zeros(len(rates)))
        return self._runs_read[k]

    def may_escape(self) -> bool:
        return self.highest == math.inf and not self._is_stable

    @cached_property
    def _is_stable(self) -> bool:
        try:
            self._representation.solve("cyclic")
        except QbdError:
            return False
        return True

    def level(self, given: Any, name: str) -> int:
        """`given` as an integer, after checking that it is a non-empty level of the chain."""
        k = checks.as_count(given, name, 0)
        if not (self.lowest <= k <= self.highest and self.phases(k)):
            end = "" if self.highest == math.inf else f" and end at {self.highest:,}"
            raise InvalidModelError(f"{name} is {k:,}, but the chain's levels begin at {self.lowest:,}{end}")
        return k

    def locate(self, state: Any, name: str) -> tuple[int, int]:
        """The level of one of the chain's states, and its index within that level."""
        k = self.level(level_of(state, name), f"the level of {name}")
        states = self._representation.states(k)
        if state not in states:
            raise InvalidModelError(f"{name} is {state!r:.80}, but level {k:,} has only {states!r:.200}")
        return k, states.index(state)

    def start(self, given: Start) -> BandVector:
        """The initial distribution for a level, a state, or a dict of states and their probabilities."""
        if not isinstance(given, tuple | Mapping):
            k = self.level(given, "start")
            return in_one_level(k, self._representation.initial_phase_distribution(k))
        by_state = given if isinstance(given, Mapping) else {given: 1.0}
        probabilities = checks.as_distribution(list(by_state.values()), "start")
        positions = [self.locate(state, "start") for state in by_state]
        vectors = {k: np.zeros(self.phases(k)) for k, _ in positions}
        for (k, phase), probability in zip(positions, probabilities, strict=True):
            vectors[k][phase] = probability
        bands = self.aligned(*(in_one_level(k, vector) for k, vector in vectors.items()))
        return bands[0]._replace(vector=np.sum([band.vector for band in bands], axis=0))


class ChainTransient(TransientSolution):
    """The transient distribution of a `QBD` at the given `times`.

    Attributes
    ----------
    levels : tuple of distributions
        `levels[i]` is the distribution of the level at `times[i]`.
    residual : float
        The probability mass lost to truncation, which bounds the truncation error.

    Examples
    --------
    >>> import qbdlib as qbd
    >>> transient = qbd.QBD(down=2, local=-3, up=1).transient([1])
    >>> round(transient.levels[0].pmf(0), 8)
    0.63379537
    """

    def __init__(self, chain: Representation, times: ArrayLike, start: Start) -> None:
        self._representation, self._transitions = chain, ChainTransitions(chain)
        when, initial = as_times(times), self._transitions.start(start)
        by_index: dict[int, BandVector] = {}
        what = f"keeping every state at {len(when):,} times"
        bands = distributions_at(self._transitions, initial, when, lambda: chain.solve("cyclic").levels)
        for i, band in bands:
            checks.require_memory(8 * len(when) * len(band.vector), what, "ask for fewer times")
            by_index[i] = band
        self._distributions = [by_index[i] for i in range(len(when))]
        self.levels = tuple(
            level_marginal_at(self._transitions, initial, time, by_index[i]) for i, time in enumerate(when)
        )
        super().__init__(when, self.levels, max(band.lost for band in self._distributions), "a QBD")

    def probability(self, state: State) -> Array:
        """The probability of one state, at each of the times.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> qbd.QBD(down=2, local=-3, up=1).transient([0, 1]).probability((0, 0)).round(8).tolist()
        [1.0, 0.63379537]
        """
        k, phase = self._transitions.locate(state, "the state")
        return np.array(
            [band.between(k, k)[phase] if band.low <= k <= band.high else 0.0 for band in self._distributions]
        )

    @watched("finding an expectation")
    def expect(self, function: Callable[[State], Any]) -> Array:
        """The expectation of a function of the state, at each of the times.

        States outside the truncation are omitted, so the function must grow at most polynomially in the
        level.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> transient = qbd.QBD(down=2, local=-3, up=1).transient([0, 1])
        >>> transient.expect(lambda state: state[0] > 0).round(8).tolist()
        [0.0, 0.36620463]
        """
        if not callable(function):
            raise InvalidModelError(f"expect takes a function of the state; got {function!r:.80}")
        totals = []
        for band in self._distributions:
            levels = np.split(band.vector, np.cumsum(band.sizes)[:-1])
            totals.append(sum_levels(function, self._representation, band.low, levels).total)
        return np.array(totals)
