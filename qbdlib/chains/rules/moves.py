"""Evaluation of the user's function `moves` at one state, and validation of the transitions it returns."""

import math
import numbers
import pickle
from collections.abc import Callable, Iterable, Mapping
from decimal import Decimal
from itertools import islice
from typing import Any, TypeAlias

import numpy as np

from qbdlib._checks import entry_tolerance
from qbdlib.chains.level_dependent.structure import State, level_of
from qbdlib.chains.level_dependent.truncation import RulesUnavailableError
from qbdlib.errors import InvalidModelError, ModelTooLargeError

Moves: TypeAlias = Callable[[Any], Iterable[tuple[State, Any]] | Mapping[Any, Any]]
Rates: TypeAlias = dict[State, float]
"""The transition rates out of one state, keyed by the target state."""

_MAX_TRANSITIONS = 100_000  # more than this from one state suggests an infinite loop
_MOVE_FORMAT_ADVICE = "each move is a pair (state, rate), as in `yield (n + 1, phase), 0.8`"


def at_level(state: State, level: int) -> State:
    """The same phase in another level. A named tuple stays one."""
    if hasattr(state, "_fields"):
        named: Callable[..., State] = type(state)
        return named(level, *state[1:])
    return (level, *state[1:])


def transitions_from(moves: Moves, state: State) -> Rates:
    """The transition rates out of `state`. Zero rates and self-loops are dropped; duplicates are added."""
    rates: Rates = {}
    negative = []
    level = state[0]
    for move in _call_moves(moves, state):
        try:
            target, rate = move
        except (TypeError, ValueError):
            raise InvalidModelError(
                f"moves gave {move!r:.80} for the state {state!r}; {_MOVE_FORMAT_ADVICE}"
            ) from None
        if type(rate) is not float or not math.isfinite(rate):
            rate = _as_rate(rate, state, target)
        if rate <= 0:
            if rate < 0:
                negative.append((target, rate))
            continue
        is_plain = type(target) is tuple and target and type(target[0]) is int
        if not (is_plain and target[0] >= 0 and -1 <= target[0] - level <= 1):
            target = _as_target(target, state)
        try:
            rates[target] = rates.get(target, 0.0) + rate
        except TypeError:
            level_of(target, f"the target of a move from {state!r}")
            raise
    rates.pop(state, None)
    for target, rate in negative:
        if -rate > entry_tolerance() * sum(rates.values()):  # more than a rounding error, as in 1 - 0.9 - 0.1
            raise InvalidModelError(
                f"the rate from {state!r} to {target!r} is {rate:.12g}, which is negative; "
                "give only the transitions that can happen, and no diagonal"
            )
    return rates


def _call_moves(moves: Moves, state: State) -> list[Any]:
    """The items that `moves` yields or returns for `state`, as a list."""
    try:
        given: Any = moves(state)
        if hasattr(given, "items"):
            given = given.items()
        listed = list(islice(given, _MAX_TRANSITIONS + 1)) if hasattr(given, "__iter__") else None
    except Exception as error:
        error.add_note(f"This happened when moves was called with the state {state!r}.")
        raise
    if listed is None:
        raise InvalidModelError(
            f"moves returned {given!r:.80} for the state {state!r}; it must yield (state, rate) pairs, "
            "or return a list or a dict of them, which is empty if there are no moves"
        )
    if len(listed) > _MAX_TRANSITIONS:
        raise ModelTooLargeError(
            f"moves gave over {_MAX_TRANSITIONS:,} moves for the state {state!r}; "
            "look for a loop that never ends"
        )
    return listed


def _as_rate(rate: Any, state: State, target: Any) -> float:
    if isinstance(rate, np.ndarray) and rate.size == 1:
        rate = rate.item()
    is_real = isinstance(rate, (int, float, np.bool_, numbers.Real, Decimal))
    if is_real and not isinstance(rate, np.timedelta64):
        try:
            number = float(rate)
        except OverflowError:
            number = math.inf
        if math.isfinite(number):
            return number
    if isinstance(rate, tuple):
        raise InvalidModelError(
            f"moves gave {(target, rate)!r:.80} for the state {state!r}; {_MOVE_FORMAT_ADVICE}"
        )
    raise InvalidModelError(
        f"the rate from {state!r} to {target!r:.80} is {rate!r:.80}, which is not a finite real number"
    )


def _as_target(target: Any, state: State) -> State:
    """`target` with a plain integer for its level, after checking that the transition is skip-free."""
    if isinstance(target, tuple) and target and isinstance(target[0], numbers.Real) and target[0] < 0:
        raise InvalidModelError(
            f"the move from {state!r} to {target!r} leads below level 0; guard it, as with `if n > 0`"
        )
    level = level_of(target, f"the target of a move from {state!r}")
    if abs(level - state[0]) > 1:
        raise InvalidModelError(
            f"the move from {state!r} to {target!r} jumps {abs(level - state[0]):,} levels, and a QBD moves "
            "one at most; for jumps of up to b, let the level be n // b and keep n % b in the phase"
        )
    return at_level(target, level)


class PicklableRules:
    """A user's function, which pickles by value even if it is a lambda or a closure."""

    def __init__(self, moves: Moves) -> None:
        self._moves: Moves | bytes | None = moves

    def __getstate__(self) -> dict[str, Any]:
        if not callable(self._moves):
            return {"_moves": self._moves}
        import cloudpickle

        try:
            return {"_moves": cloudpickle.dumps(self._moves)}
        except (pickle.PicklingError, TypeError):  # it holds a lock or a file; the known levels stay valid
            return {"_moves": None}

    def moves(self) -> Moves:
        """The function, unpickled if necessary."""
        if self._moves is None:
            raise RulesUnavailableError(
                "this needs levels that have not been enumerated, and `moves` could not be pickled with "
                "the chain; call QBD.from_rules again"
            )
        moves: Moves = pickle.loads(self._moves) if isinstance(self._moves, bytes) else self._moves
        return moves
