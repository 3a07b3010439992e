"""The moments of a first-passage time in a QBD, and the probability that the passage never occurs.

Let T be the first-passage time from level n to the adjacent level in the direction of the target, and let
M_p(n) be the matrix E[T^p; final phase] / p!. Call the blocks of level n `toward`, `local` and `away`, and
let a prime mark the adjacent level away from the target. With N = (-local - away M_0')^-1, first-step
analysis gives

    M_0 = N toward,        M_p = N (M_(p-1) + sum over j = 1..p of away M_j' M_(p-j)).

This subtraction-free recursion runs from the far end of the chain to the target. In an infinite
level-independent chain M' = M, so M_0 is G and each further M_p solves a linear (Stein) equation. Any other
long chain is truncated. The truncation level is doubled until it is almost never reached and the moments no
longer change.

References
----------
M. F. Neuts, Matrix-Geometric Solutions in Stochastic Models, Johns Hopkins University Press, 1981.
"""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from qbdlib._base import Shareable
from qbdlib._checks import EPS, MAX_STABLE_LOAD, Array
from qbdlib._progress import counted, require_time
from qbdlib.chains.cyclic_reduction import RepeatingBlocks
from qbdlib.chains.transient.level_band import LevelTransitions
from qbdlib.errors import ConvergenceError, InvalidModelError
from qbdlib.numerics.communicating_classes import reachable
from qbdlib.numerics.gth import GTHFactorization, NoExitError

INITIAL_TRUNCATION_HEIGHT = 32
"""The number of levels above the start that the first truncation keeps."""
_MAX_TRUNCATION_HEIGHT = 2**17
_MAX_DOUBLINGS = 64
_AGREEMENT_TOLERANCE = 1e-12  # relative, between two truncations and between the load and 1
_G_ROW_SUM_TOLERANCE = 1e-13  # a smaller defect in a row of G is rounding error


class LevelPassage(NamedTuple):
    """The passage from one level to the next: `series` holds M_0, M_1, ...

    For each phase, `failures` has two columns: the probability of never completing the passage, and that of
    crossing the truncation level first.
    """

    series: list[Array]
    failures: Array


class PassageResult(NamedTuple):
    """The result of the whole passage, for each initial distribution.

    `arrival` is the distribution of the phase in which the target is reached, and `moments[p]` is
    E[(T / unit)^p; T finite] / p!. `never` and `truncated` are the two probabilities of failure, as in
    `LevelPassage`. `has_infinite_mean` marks a passage at load 1 or more, for which no moments are computed.
    """

    arrival: Array
    moments: Array
    never: Array
    truncated: Array
    has_infinite_mean: bool = False


class PassageMoments(Shareable):
    """The first passage from level `start` to level `target`, which may be above or below it.

    Each of the `rows` is an initial distribution over the phases of level `start`.
    """

    def __init__(self, transitions: LevelTransitions, start: int, rows: Array, target: int) -> None:
        self._transitions, self._start, self._rows, self._target = transitions, start, rows, target

    def outcome(self, order: int = 0, unit: float = 1.0) -> PassageResult:
        """The passage probabilities and the moments up to `order`, with time measured in units of `unit`."""
        transitions = self._transitions
        if self._start < self._target:
            return self.from_level(transitions.lowest, order, unit)
        if transitions.repeats_from is not None:
            with suppress(InvalidModelError):  # some phases bound the level; truncation still works
                if outcome := self._repeating(max(transitions.repeats_from, self._start), order, unit):
                    return outcome
        return self._by_truncation(order, unit)

    def _repeating(self, top: int, order: int, unit: float) -> PassageResult | None:
        """The result from G, for a chain that is level-independent above `top`.

        Returns None if it is unclear whether the start leads to the phases that make the chain unstable.
        """
        blocks = RepeatingBlocks(*self._transitions.blocks(top + 1))
        load = max(drift.load for drift in blocks.drifts)
        failures = np.zeros((len(blocks.G), 2))
        if load < MAX_STABLE_LOAD:
            series = _repeating_series(blocks, order, unit)
            return self.from_level(top, order, unit, LevelPassage(series, failures))
        failures[:, 0] = 1 - blocks.G.sum(axis=1)
        failures[failures < _G_ROW_SUM_TOLERANCE] = 0
        outcome = self.from_level(top, 0, unit, LevelPassage([blocks.G], failures))
        is_null_recurrent = blocks.drift is not None and load < 1 + _AGREEMENT_TOLERANCE
        if outcome.never.any() or (is_null_recurrent and self.from_level(top, 0, unit).truncated.any()):
            return outcome._replace(has_infinite_mean=True)
        return None

    def _by_truncation(self, order: int, unit: float) -> PassageResult:
        transitions, height = self._transitions, INITIAL_TRUNCATION_HEIGHT
        last: PassageResult | None = None
        while height <= _MAX_TRUNCATION_HEIGHT or self._start + height < 2 * transitions.highest < math.inf:
            top = int(min(self._start + height, transitions.highest))
            while not transitions.phases(top):
                top -= 1
            outcome = self.from_level(top, order, unit)
            if not outcome.truncated.any() and top < self._start + height:
                return outcome
            if last is not None and _agree(outcome.moments, last.moments):
                if outcome.truncated.max() < EPS:
                    return outcome
                if transitions.may_escape() and _agree(outcome.truncated, last.truncated):
                    return outcome._replace(never=outcome.never + outcome.truncated)
            last, height = outcome, 2 * height
        raise ConvergenceError(
            f"the first-passage time to level {self._target:,} still depends on the levels above {top:,}, so "
            "this moment may be infinite; if the rates stop changing at some level, give it as repeats_from"
        )

    def from_level(
        self, far: int, order: int, unit: float, beyond: LevelPassage | None = None
    ) -> PassageResult:
        """Run the recursion from level `far` to the target.

        `beyond` is the passage back to `far` from the next level outwards. If it is None, the chain is
        truncated at `far`.
        """
        direction = 1 if self._start < self._target else -1
        levels = range(far, self._target, direction)
        per_level = (order + 2) ** 2 * (1e-5 + 1e-10 * min(self._transitions.phases(self._start), 1e50) ** 3)
        require_time(len(levels) * per_level, f"a moment of order {order:,}", "ask for a lower one")
        rows = [self._rows, *[np.zeros_like(self._rows)] * order]
        failures = np.zeros((len(self._rows), 2))
        with np.errstate(over="ignore", invalid="ignore"):
            for level in counted(levels, "levels", len(levels)):
                down, local, up = self._transitions.blocks(level)
                toward, away = (up, down) if direction == 1 else (down, up)
                beyond = _level_passage(toward, local, away, beyond, order, unit)
                if (level - self._start) * direction >= 0:
                    failures += rows[0] @ beyond.failures
                    rows = [_product_term(rows, beyond.series, p) for p in range(order + 1)]
        return PassageResult(rows[0], np.sum(rows, axis=2), failures[:, 0], failures[:, 1])


def _agree(current: Array, previous: Array) -> bool:
    """Whether the results of two successive truncations are equal, within a relative tolerance."""
    return np.allclose(current, previous, rtol=_AGREEMENT_TOLERANCE, atol=0)


def _product_term(left: list[Array], right: list[Array], p: int, first: int = 0) -> Array:
    """Coefficient p of the product of two power series, omitting the terms of `left` before `first`."""
    return np.asarray(sum(left[j] @ right[p - j] for j in range(first, p + 1)))


def _level_passage(
    toward: Array, local: Array, away: Array, beyond: LevelPassage | None, order: int, unit: float
) -> LevelPassage:
    """One step of the recursion: the passage from a level, given the passage `beyond` back to it."""
    if beyond is None:
        returns = [np.zeros_like(local)] * (order + 1)
        failing = np.column_stack([np.zeros(len(local)), away.sum(axis=1)])
    else:
        returns = [away @ term for term in beyond.series]
        failing = away @ beyond.failures
    rates = local + returns[0]
    exit = toward.sum(axis=1) + failing.sum(axis=1)
    try:
        level = GTHFactorization(rates, exit)
    except NoExitError:  # a phase with no path to an exit never arrives, so any failure rate will do
        trapped = ~reachable(rates.T > 0, exit > 0)
        failing[trapped, 0] = 1
        level = GTHFactorization(rates, exit + trapped)
    series = [level.solve_right(toward)]
    for p in range(1, order + 1):
        series.append(level.solve_right(series[-1] / unit + _product_term(returns, series, p, first=1)))
    return LevelPassage(series, level.solve_right(failing))


def _repeating_series(blocks: RepeatingBlocks, order: int, unit: float) -> list[Array]:
    """M_0, ..., M_order of a level-independent QBD, by Smith's doubling method.

    Each solves the Stein equation M_p = K + U M_p G, where U = N up and K involves only lower orders.
    """
    series, returns = [blocks.G], [blocks.up @ blocks.G]
    for p in range(1, order + 1):
        known = series[-1] / unit + sum(returns[j] @ series[p - j] for j in range(1, p))
        total = blocks.level.solve_right(known)
        U, G = blocks.level.solve_right(blocks.up), blocks.G
        for _ in range(_MAX_DOUBLINGS):
            increment = U @ total @ G
            total = total + increment
            if (increment <= EPS * total).all():
                break
            U, G = U @ U, G @ G
        else:
            raise ConvergenceError(f"the moment of order {p} does not converge in floating point")
        series.append(total)
        returns.append(blocks.up @ total)
    return series
