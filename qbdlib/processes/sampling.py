"""Vectorized sampling of absorption times and MAP arrivals: jump by jump, or by bisection for long paths."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from qbdlib._checks import EPS, Array, require_memory
from qbdlib._progress import counted, require_time
from qbdlib.chains.absorbing import AbsorbingChain

# Sampling that takes less than this is not worth speeding up.
_NEGLIGIBLE_SECONDS = 1.0
_SECONDS_PER_DRAW = 6e-8
_SECONDS_PER_PASS = 2e-5


def _draw_columns(weights: Array, rows: NDArray[np.intp], rng: np.random.Generator) -> NDArray[np.intp]:
    """For each of `rows`, a column drawn in proportion to that row of `weights`."""
    edges = np.cumsum(weights, axis=1)
    edges /= np.where(edges[:, -1:] > 0, edges[:, -1:], 1)
    edges += np.arange(len(weights))[:, None]  # the columns of row i partition the interval [i, i + 1]
    points = np.minimum(rows + rng.random(len(rows)), np.nextafter(rows + 1.0, 0))
    indices = np.searchsorted(edges.ravel(), points, side="right")
    return np.asarray(indices - rows * weights.shape[1])


class JumpSampler:
    """Simulates paths of `chain` jump by jump, until absorption through one of the columns of `exits`."""

    def __init__(self, chain: AbsorbingChain, exits: Array) -> None:
        self._size, self._discrete = chain.size, chain.discrete
        rows, columns, inner = chain.transitions()
        leaving, through = exits.nonzero()
        rates = np.concatenate([inner, exits[leaving, through]])
        rows = np.concatenate([rows, leaving])
        order = np.argsort(rows, kind="stable")
        self._targets = np.concatenate([columns, through + chain.size])[order]
        self._total_rates = np.bincount(rows, rates, chain.size)
        # The transitions out of state i partition the interval [i, i + 1].
        self._edges = np.cumsum((rates / self._total_rates[rows])[order])
        self._last = np.cumsum(np.bincount(rows, minlength=chain.size)) - 1
        self._edges[self._last] = np.arange(1, chain.size + 1)

    def sample_absorption(
        self, states: NDArray[np.intp], rng: np.random.Generator
    ) -> tuple[Array, NDArray[np.intp]]:
        """The absorption time of one path from each of `states`, and the exit that the path took."""
        times, exits = np.zeros(len(states)), np.zeros(len(states), dtype=np.intp)
        if self._size == len(self._edges) == 1 and not self._discrete:  # one exponential time, and one exit
            return rng.standard_exponential(len(states)) / self._total_rates[0], exits + self._targets[0] - 1
        active = np.arange(len(states))
        for _ in counted(itertools.count(), "jumps"):
            if not len(active):
                break
            total_rates = self._total_rates[states]
            if self._discrete:
                times[active] += rng.geometric(np.minimum(total_rates, 1))
            else:
                times[active] += rng.standard_exponential(len(active)) / total_rates
            choice = self._last[states]
            if len(self._edges) > self._size:
                drawn = np.searchsorted(self._edges, states + rng.random(len(active)), side="right")
                choice = np.minimum(drawn, choice)
            states = self._targets[choice]
            done = states >= self._size
            exits[active[done]] = states[done] - self._size
            active, states = active[~done], states[~done]
        return times, exits


class BisectionSampler:
    """Samples the same absorption times as `JumpSampler`, at a cost logarithmic in the number of jumps.

    The chain is uniformized. A path that is known to end within 2^(j + 1) jumps either ends within the first
    2^j, or is then in some state and ends within 2^j more. The powers of the transition matrix give these
    conditional probabilities. Bisecting in this way, down to one jump, yields the number of jumps and the
    last state. In continuous time, the absorption time given the number of jumps has a gamma distribution.
    """

    def __init__(self, chain: AbsorbingChain, exits: Array) -> None:
        self._chain, self._exits = chain, exits
        transient_rows = chain.jump_matrix[:-1]
        self._jump_chain = AbsorbingChain(transient_rows[:, :-1], transient_rows[:, -1], discrete=True)
        self._doublings = 0
        while self._jump_chain.power(self._doublings)[:-1, :-1].sum(axis=1).max() > EPS:
            self._doublings += 1

    def sample_absorption(
        self, states: NDArray[np.intp], rng: np.random.Generator
    ) -> tuple[Array, NDArray[np.intp]]:
        """The absorption time of one path from each of `states`, and the exit that the path took."""
        jumps = np.ones(len(states))
        for doublings in counted(reversed(range(self._doublings)), "bisection steps", self._doublings):
            power = self._jump_chain.power(doublings)
            absorbed = power[:-1, -1]
            chosen = _draw_columns(np.column_stack([power[:-1, :-1] * absorbed, absorbed]), states, rng)
            later = chosen < self._chain.size
            states = np.where(later, chosen, states)
            jumps += later * 2.0**doublings
        times = jumps if self._chain.discrete else rng.gamma(jumps) / self._chain.uniformization_rate
        return times, _draw_columns(self._exits, states, rng)


def choose_sampler(
    chain: AbsorbingChain, exits: Array, start: Array, count: int
) -> JumpSampler | BisectionSampler:
    """The faster sampler for `count` paths with initial distribution `start`."""
    leaving_rates = chain.outflow - chain.rates.diagonal()
    jumps = chain.solve_right(leaving_rates)  # the mean number of jumps before absorption, from each state
    longest = float(jumps[chain.solve_left(start) > 0].max())
    passes = chain.size + 10 * max(longest - chain.size, 0)  # estimated jumps in the longest path
    jump_seconds = _SECONDS_PER_DRAW * count * float(start @ jumps) + _SECONDS_PER_PASS * passes
    if jump_seconds < _NEGLIGIBLE_SECONDS:
        return JumpSampler(chain, exits)
    halvings = 6 + math.log2(chain.uniformization_rate * chain.solve_right(np.ones(chain.size)).max())
    bisection_seconds = halvings * (2 * _SECONDS_PER_DRAW * count + 1e-10 * chain.size**3)
    what = f"a sample of {count:,} values, each of about {start @ jumps:.3g} phase transitions,"
    require_time(min(jump_seconds, bisection_seconds), what, "draw fewer, or use fewer phases")
    if jump_seconds < bisection_seconds:
        return JumpSampler(chain, exits)
    require_memory(8 * halvings * chain.size**2, what, "use fewer phases")
    return BisectionSampler(chain, exits)


def draw_events(
    sampler: JumpSampler | BisectionSampler, exits: int, start: Array, count: int, rng: np.random.Generator
) -> tuple[Array, NDArray[np.intp]]:
    """Successive absorption times, and their exits. With m states, exit e starts the next path in e mod m."""
    m = len(start)

    def pool(phase: int) -> Iterator[tuple[float, int]]:
        # Rounded first, or the last bit of `start` could change the size, and so every later draw.
        batch = int(round(min(1.05 * count * start[phase], 1e5), 3)) + 32
        while True:
            times, following = sampler.sample_absorption(np.full(batch, phase), rng)
            yield from zip(times.tolist(), following.tolist(), strict=True)
            batch = min(2 * batch, count // 8 + 32)

    # The times from each initial phase are drawn in bulk. Only chaining them together is sequential.
    pools = [pool(phase) for phase in range(m)] * (exits // m)
    exit = int(rng.choice(m, p=start))
    interarrival_times, taken = [0.0] * count, [0] * count
    for first in counted(range(0, count, 1000), "thousand arrivals", count // 1000):
        for i in range(first, min(first + 1000, count)):
            interarrival_times[i], exit = next(pools[exit])
            taken[i] = exit
    return np.array(interarrival_times), np.array(taken, dtype=np.intp)
