"""The level structure of a QBD: the states and the blocks of each level, however the chain was specified."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from qbdlib._base import Immutable
from qbdlib._checks import Array, as_count, frozen, require_memory
from qbdlib._progress import counted
from qbdlib.errors import InvalidModelError

State: TypeAlias = tuple[Any, ...]
"""A level, followed by the components of the phase."""


class Blocks(NamedTuple):
    """The blocks of transitions out of one level. Level 0 has no `down`, and the last level no `up`."""

    down: Array | None
    local: Array
    up: Array | None


def level_of(state: Any, name: str) -> int:
    """The level of a state. Raises an error if `state` is not a valid state."""
    if not isinstance(state, tuple) or not state:
        raise InvalidModelError(
            f"{name} must be a tuple that begins with the level, such as (0,) or (0, 'idle'); "
            f"got {state!r:.80}"
        )
    try:
        hash(state)
    except TypeError:
        raise InvalidModelError(
            f"{name} is {state!r:.80}, which has a mutable part; "
            "use tuples in place of lists and arrays, and frozensets in place of sets"
        ) from None
    return as_count(state[0], f"the level of {name}, {state!r:.80},", 0)


def with_diagonal(rates: Blocks, discrete: bool) -> Blocks:
    """Read-only copies, with the diagonal that makes each row sum to 0, or to 1 in discrete time."""
    exit_rates = np.sum([block.sum(axis=1) for block in rates if block is not None], axis=0)
    diagonal = np.maximum(1 - exit_rates, 0) if discrete else 0 - exit_rates
    down = None if rates.down is None else frozen(rates.down.copy())
    up = None if rates.up is None else frozen(rates.up.copy())
    return Blocks(down, frozen(rates.local + np.diag(diagonal)), up)


class LevelStructure(Immutable, ABC):
    """The states and blocks of the levels 0 to `last_level`. Levels below `lowest_level` are empty."""

    discrete: bool = False
    last_level: int | None = None
    repeats_from: int | None = None
    lowest_level: int = 0

    @abstractmethod
    def phases(self, k: int) -> int:
        """The number of states in level k."""

    @abstractmethod
    def rates(self, k: int) -> Blocks:
        """The blocks of level k, with zeros on the diagonal of `local`."""

    def repeating(self) -> Blocks | None:
        """The `rates` of the repeating levels, if there are any."""
        return None if self.repeats_from is None else self.rates(self.repeats_from)

    def repeating_phases(self) -> int | None:
        """The order of the repeating blocks, found without building them."""
        return None if self.repeats_from is None else self.phases(self.repeats_from)

    def states(self, k: int) -> list[State]:
        """A new list of the states of level k, in the order of the blocks' rows."""
        return [(k, phase) for phase in range(self.phases(k))]

    def initial_phase_distribution(self, k: int) -> Array:
        """The initial phase distribution for a start in level k. By default it is the first state."""
        return np.eye(1, self.phases(k)).ravel()

    def require_state_form(self, state: State) -> None:
        """Refuse a tuple that does not have the form of the chain's states."""
        if len(state) != 2:
            raise InvalidModelError(f"the states of this chain are pairs (level, phase); got {state!r:.80}")
        as_count(state[1], f"the phase of {state!r:.80}", 0)

    def is_above_last_level(self, k: int) -> bool:
        return self.last_level is not None and k > self.last_level

    def northwest_corner(self, count: int) -> Array:
        """The north-west corner of the generator or transition matrix, for the first `count` levels."""
        if self.last_level is not None:
            count = min(count, self.last_level + 1)
        what = f"a dense matrix of {count:,} levels"
        advice = "ask for fewer, or for one at a time with blocks(k)"
        min_states = max(count - self.lowest_level, 0)
        require_memory(8 * min_states**2, what, advice)
        offsets = np.cumsum([0, *map(self.phases, range(count))]).tolist()
        require_memory(8 * offsets[-1] ** 2, what, advice)
        matrix = np.zeros((offsets[-1], offsets[-1]))
        for k in counted(range(count), "levels", count):
            down, local, up = with_diagonal(self.rates(k), self.discrete)
            own = slice(offsets[k], offsets[k + 1])
            matrix[own, own] = local
            if k > 0:
                matrix[own, offsets[k - 1] : offsets[k]] = down
            if k + 1 < count:
                matrix[own, offsets[k + 1] : offsets[k + 2]] = up
        return matrix
