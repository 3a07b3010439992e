"""Level doubling (`chains.finite.level_doubling`) in extended-range arithmetic, for log-probabilities.

The spans are joined as `ExtendedArray` numbers, so doubling continues however small the crossing rate
becomes. An interior level is then found by bisection: the vector of the level that a span's two parts share
follows from the vectors of its two ends.
"""

import math
from typing import NamedTuple

import numpy as np

from qbdlib._checks import Array
from qbdlib._progress import counted
from qbdlib.chains.block_elimination import LevelBlocks
from qbdlib.chains.cyclic_reduction import RepeatingBlocks
from qbdlib.chains.logspace.absorbing import log_matmul, log_sum
from qbdlib.chains.logspace.levels import LogLevels, sizes_of, state_weights
from qbdlib.distributions.base import FunctionName, log
from qbdlib.errors import ModelTooLargeError
from qbdlib.numerics.extended_range import ExtendedArray, censored, require_extended_time, weights_on_class
from qbdlib.numerics.tolerances import UNDERFLOW_THRESHOLD

_MAX_LEVELS = 10**14  # at 1,000 powers of two per level, the exponents still fit in 64 bits


class _LogSpan(NamedTuple):
    """A span whose rows are the phases of its lower end, followed by those of its upper end.

    `rates` holds the rates between the ends through the interior. `joint` and `inside` are logarithms of
    matrices. `joint` maps the end vectors to the vector of the level that the two `parts` share, and `inside`
    maps them to the sum of the interior vectors.
    """

    length: int
    rates: ExtendedArray
    joint: Array
    inside: Array
    parts: tuple[int, int] = (0, 0)


def _build_spans(blocks: RepeatingBlocks, length: int) -> list[_LogSpan]:
    """Spans, each joined from earlier ones. The last has this `length`."""
    m = len(blocks.local)
    zero, log_zero = np.zeros((m, m)), np.full((2 * m, m), -math.inf)
    one_step = ExtendedArray(np.block([[zero, blocks.up], [blocks.down, zero]]))
    spans = [_LogSpan(1, one_step, log_zero, log_zero)]
    lower, upper, shared = np.arange(3 * m).reshape(3, m)
    below, above = np.append(lower, shared), np.append(shared, upper)

    def join(first: int, second: int) -> None:
        one, other = spans[first], spans[second]
        rates = ExtendedArray(np.zeros((3 * m, 3 * m)))
        rates[np.ix_(shared, shared)] = ExtendedArray(blocks.local)
        rates[np.ix_(below, below)] += one.rates
        rates[np.ix_(above, above)] += other.rates
        through, times = censored(rates, 2 * m)
        joint = times.log()
        from_joint = np.logaddexp(np.logaddexp(one.inside[m:], other.inside[:m]), log(np.eye(m)))
        inside = np.logaddexp(np.vstack([one.inside[:m], other.inside[m:]]), log_matmul(joint, from_joint))
        spans.append(_LogSpan(one.length + other.length, through, joint, inside, (first, second)))

    doublings = length.bit_length() - 1
    require_extended_time(2 * doublings * (2 * m) ** 3)
    for bit in counted(range(doublings), "doublings", doublings):
        join(bit, bit)
    for bit in counted(range(doublings), "joins", doublings):
        if length >> bit & 1:
            join(len(spans) - 1, bit)
    return spans


class _LogDoublingTail:
    """In logarithms: the interior of the last span, followed by its upper end and the chain's top level."""

    def __init__(self, spans: list[_LogSpan], lower: Array, upper: Array, top: Array) -> None:
        self._spans = [(span.length, span.joint, span.inside, span.parts) for span in spans]
        self._ends = np.append(lower, upper)
        self._inside = log_matmul(self._ends[None], spans[-1].inside)[0]
        self._last_two = (spans[-1].length - 1, upper), (spans[-1].length, top)

    def _bisect(self, j: Array, with_sums: bool) -> tuple[Array, Array, Array]:
        """For each level j, by bisection: the interior mass below it, its vector, and the mass above it."""
        m, spans = len(self._inside), self._spans
        position = j + 1
        outside = position >= spans[-1][0]
        below = np.where(outside, log_sum(self._inside), -math.inf)
        above = np.full(len(j), -math.inf)
        vectors = np.full((len(j), m), -math.inf)
        ends = np.tile(self._ends, (len(j), 1))
        current = np.where(outside, 0, len(spans) - 1)
        for number in range(len(spans) - 1, 0, -1):
            _, joint, _, (first, second) = spans[number]
            (here,) = np.nonzero(current == number)
            shared = log_matmul(ends[here], joint)
            left, right = np.hstack([ends[here, :m], shared]), np.hstack([shared, ends[here, m:]])
            offset = position[here] - spans[first][0]
            if with_sums:
                at_joint = log_sum(shared)
                halves = (below, left, first, offset), (above, right, second, -offset)
                for total, side, part, passed in halves:
                    in_part = log_sum(side + log_sum(spans[part][2]))
                    added = np.where(passed > 0, np.logaddexp(in_part, at_joint), in_part)
                    total[here] = np.logaddexp(total[here], np.where(passed >= 0, added, -math.inf))
            vectors[here] = shared
            ends[here] = np.where(offset[:, None] < 0, left, right)
            current[here] = np.select([offset < 0, offset > 0], [first, second], 0)
            position[here] = np.where(offset > 0, offset, position[here])
        return below, vectors, above

    def log_vectors(self, j: Array) -> Array:
        vectors = self._bisect(j, with_sums=False)[1]
        for level, vector in self._last_two:
            vectors[j == level] = vector
        return vectors

    def log_masses(self, part: FunctionName, j: Array) -> Array:
        if part == "density":
            return np.asarray(log_sum(self.log_vectors(j)))
        below, vectors, above = self._bisect(j, with_sums=True)
        logs = above if part == "sf" else np.logaddexp(below, log_sum(vectors))
        for level, vector in self._last_two:
            counts = j < level if part == "sf" else j >= level
            logs[counts] = np.logaddexp(logs[counts], log_sum(vector))
        return logs

    def log_total(self) -> Array:
        return np.asarray(log_sum(np.array([self._inside, *(x for _, x in self._last_two)]), axis=0))


def long_chain_logs(
    levels: LevelBlocks, blocks: RepeatingBlocks, more: int, last: tuple[Array, Array]
) -> LogLevels:
    """The stationary distribution in logarithms of the `LongChain` with these fields."""
    if more > _MAX_LEVELS:
        raise ModelTooLargeError(
            f"probabilities too small for floating point are computed for at most {_MAX_LEVELS:.0e} levels, "
            f"and this chain has {more:.3g}; use fewer levels"
        )
    m = len(blocks.local)
    spans = _build_spans(blocks, more - 1)
    zero = np.zeros((m, m))
    # Three levels: the top of the boundary, the upper end of the span and the top of the chain.
    rates = np.block([[levels.local[-1], zero, zero], [zero, blocks.local, blocks.up], [zero, *last]])
    core = ExtendedArray(rates)
    core[: 2 * m, : 2 * m] += spans[-1].rates
    states = _solve_with_core(levels, core).log()
    lower, upper, top = states[-3 * m :].reshape(3, m)
    return LogLevels(states[: -2 * m], sizes_of(levels), _LogDoublingTail(spans, lower, upper, top))


def _solve_with_core(levels: LevelBlocks, core: ExtendedArray) -> ExtendedArray:
    """The stationary weights of all states, where the first third of `core` is the top level of `levels`."""
    m = len(levels.local[-1])
    pattern = np.sign(core.mantissa)
    low, high = slice(m), slice(m, None)
    skeleton = LevelBlocks(*map(list, levels)).with_top(pattern[low, low])
    skeleton = skeleton.extended([pattern[high, low]], [pattern[high, high]], [pattern[low, high]])
    members = skeleton.graph().closed_class()
    if members[-2].any():  # the boundary is recurrent, so it may be solved in floats
        returns, times = censored(core, m)
        in_floats = returns.scaled_floats(0)
        if (in_floats[returns.mantissa > 0] > UNDERFLOW_THRESHOLD).all():
            boundary = state_weights(levels.with_top(in_floats))
            return ExtendedArray.concatenate_scaled([boundary, (boundary[-m:, None] * times).sum(axis=0)])
    down = [*levels.down, core[high, low]]
    local = [*levels.local[:-1], core[low, low], core[high, high]]
    return weights_on_class(down, local, [*levels.up, core[low, high]], members)
