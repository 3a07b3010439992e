"""Transient analysis of an absorbing Markov chain in log space, for probabilities that underflow.

The two methods of `chains.absorbing`, uniformization and scaling and squaring, are repeated with every number
replaced by its logarithm. A product becomes a sum, and a sum is computed relative to its largest term
(log-sum-exp). No entry underflows, however small it is compared with the others. A slowly decaying phase with
initial probability 1e-500 therefore still dominates the far tail, and -inf means exactly 0.

References
----------
P. Blanchard, D. J. Higham and N. J. Higham, "Accurately computing the log-sum-exp and softmax functions", IMA
Journal of Numerical Analysis 41 (2021), 2311-2330.
"""

import math
from collections.abc import Iterator
from fractions import Fraction
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from qbdlib._checks import Array, require_memory
from qbdlib._progress import counted
from qbdlib.chains.absorbing import MAX_RUNNING_SECONDS, TAYLOR_TERMS, AbsorbingChain
from qbdlib.distributions.base import FunctionName, log
from qbdlib.errors import ModelTooLargeError
from qbdlib.numerics.communicating_classes import longest_path, shortest_path
from qbdlib.numerics.poisson_weights import poisson_spread
from qbdlib.numerics.tolerances import MIN_ACCURATE_SUM

LOG_ROUNDING_LEVEL = -40.0
"""The logarithm of the relative size below which a term changes no digit of a sum."""
_TERMS_PER_BATCH = 2**20
_INITIAL_POISSON_TAIL = 1e-22  # of the first truncation; more jumps follow if the error bound needs them


def _log_sum_shift(logs: Array, axis: int) -> Array:
    """The shift for log-sum-exp: the largest logarithm, or 0 if all the terms are zero."""
    top = logs.max(axis=axis, keepdims=True, initial=-math.inf)
    return np.where(top > -math.inf, top, 0.0)


def log_sum(logs: Array, axis: int = -1) -> Any:
    """The logarithm of a sum, from the logarithms of its terms (log-sum-exp)."""
    top = _log_sum_shift(logs, axis)
    return log(np.exp(logs - top).sum(axis=axis)) + top.squeeze(axis)


def log_tail_sums(logs: Array) -> Array:
    """For each term, the logarithm of the sum of that term and all later ones."""
    return np.asarray(np.logaddexp.accumulate(logs[::-1])[::-1])


def log_matmul(left: Array, right: Array) -> Array:
    """The elementwise logarithm of a matrix product, from the elementwise logarithms of its factors.

    The factors are scaled and multiplied in floating point. Entries that may have underflowed are then
    recomputed by log-sum-exp.
    """
    row_scale, column_scale = _log_sum_shift(left, 1), _log_sum_shift(right, 0)
    scaled = np.exp(left - row_scale) @ np.exp(right - column_scale)
    product = log(scaled) + row_scale + column_scale
    small = scaled < MIN_ACCURATE_SUM
    if small.any():
        paths = np.isfinite(left).astype(np.float32) @ np.isfinite(right).astype(np.float32)
        rows, columns = np.nonzero(small & (paths > 0))
        batch = max(_TERMS_PER_BATCH // len(right), 1)
        for first in range(0, len(rows), batch):
            i, j = rows[first : first + batch], columns[first : first + batch]
            product[i, j] = log_sum(left[i] + right.T[j])
    return product


class LogTransientReward(NamedTuple):
    """The expected reward start exp(T t) readout, or start T^t readout in discrete time, in log space.

    `start` and the reward vector `readout` are given as logarithms.
    """

    chain: AbsorbingChain
    start: Array
    readout: Array

    def read(self, times: Array, summed: bool = False) -> Array:
        """The logarithm of the expected reward at each time.

        If `summed`, the reward is integrated from 0, or in discrete time summed over the earlier slots.
        """
        chain = self.chain
        with np.errstate(over="ignore"):  # a logarithm beyond -1e308 is -inf
            jumps = times * chain.uniformization_rate
            max_steps = math.inf if summed else self._max_steps()
            seconds_per_step = 4e-5 + 3e-8 * chain.rates.size
            stepping_cost = np.minimum(jumps + chain.size, max_steps) * seconds_per_step
            products = TAYLOR_TERMS + np.log2(times + 1) + math.log2(chain.uniformization_rate + 1)
            squaring_cost = products * (1e-4 + 2e-9 * chain.size**3)
            # The Taylor series of the squaring method has too few jumps to cross many phases in a short time.
            stepped = (stepping_cost < squaring_cost) | ((jumps < 2 * chain.size) & (not chain.discrete))
            if np.where(stepped, stepping_cost, squaring_cost).max(initial=0) > MAX_RUNNING_SECONDS:
                raise ModelTooLargeError(
                    f"the logarithm at {times.max():.6g} would take hours with {chain.size:,} states; "
                    "ask for a smaller value, or shrink the capacity or the number of phases"
                )
            logs = np.empty(len(times))
            if stepped.any():
                logs[stepped] = self._by_uniformization(times[stepped], summed)
            if not stepped.all():
                logs[~stepped] = self._by_squaring(times[~stepped], summed)
        return logs

    def _max_steps(self) -> float:
        """The number of jumps by which absorption is certain; inf if a state can be visited twice."""
        chain = self.chain
        if chain.restart is not None or chain.self_loop_rates.any():
            return math.inf
        return longest_path(chain.rates > 0, np.isfinite(self.start), np.ones(chain.size, dtype=bool)) + 1

    def _reward_sequence(self) -> Iterator[tuple[float, float]]:
        """The logarithms of the reward and of the unabsorbed probability after 0, 1, 2, ... jumps.

        The sequence ends when absorption is certain. Only the states from `low` to `high` have positive
        probability; in a long series of phases, as in an Erlang distribution, these are few.
        """
        from scipy import sparse

        chain = self.chain
        self_loops = sparse.diags_array(chain.self_loop_rates)
        transitions = sparse.csr_array(sparse.csr_array(chain.rates) + self_loops)
        sources = np.repeat(np.arange(chain.size), np.diff(transitions.indptr))
        log_rate = math.log(chain.uniformization_rate)
        log_probabilities = log(transitions.data) - log_rate
        low, state = 0, self.start
        while len(occupied := np.flatnonzero(state > -math.inf)):
            state = state[occupied[0] : occupied[-1] + 1]
            low += occupied[0]
            high = low + len(state)
            yield np.logaddexp.reduce(state + self.readout[low:high]), np.logaddexp.reduce(state)
            used = slice(transitions.indptr[low], transitions.indptr[high])
            terms = state[sources[used] - low] + log_probabilities[used]
            targets = transitions.indices[used]
            if chain.restart is not None:
                log_restart = log_sum(state + log(chain.restart[0][low:high])) - log_rate
                terms = np.append(terms, log_restart + log(chain.restart[1]))
                targets = np.append(targets, np.arange(chain.size))
            if not len(targets):
                return
            low = targets.min()
            state = _log_sum_by_index(terms, targets - low)

    def _by_uniformization(self, times: Array, summed: bool) -> Array:
        """Uniformization in log space, with the series extended until its truncation error is negligible."""
        chain, sequence = self.chain, self._reward_sequence()
        jumps = times * chain.uniformization_rate
        latest = min(float(jumps.max()), 1e15)
        steps = int(latest + 1 if chain.discrete else latest + poisson_spread(latest, _INITIAL_POISSON_TAIL))
        found: list[tuple[float, float]] = []
        while True:
            found += counted(islice(sequence, steps - len(found)), "steps", steps - len(found))
            ended = len(found) < steps
            series = np.array([reward for reward, _ in found] + [-math.inf])
            ceiling = -math.inf if ended else found[-1][1] + self.readout.max()  # bounds later rewards
            if summed:
                series = np.pad(series, (1, steps - len(found)), constant_values=-math.inf)[:-1]
                series = np.logaddexp.accumulate(series) - math.log(chain.uniformization_rate)
                ceiling = max(series[-1], ceiling - math.log(chain.uniformization_rate))
            if chain.discrete:
                return np.asarray(series[np.minimum(jumps, len(series) - 1).astype(np.intp)])
            logs, last_weights = _log_poisson_average(series, times, chain.uniformization_rate)
            if ended and not summed:
                return logs
            # The omitted Poisson weights decay geometrically, and each jump adds at most `ceiling` to a sum.
            omitted = last_weights + ceiling - 2 * np.log1p(-jumps / steps)
            is_zero = (logs == -math.inf) & (steps > chain.size + 1)
            if ((omitted <= logs + LOG_ROUNDING_LEVEL) | is_zero).all():
                return logs
            steps += steps // 2

    def _by_squaring(self, times: Array, summed: bool) -> Array:
        """Scaling and squaring in log space.

        Two states are added to the chain: the absorbing state, and one that accumulates the reward.
        """
        chain, size = self.chain, self.chain.size
        require_memory(100 * size**2, f"a logarithm from {size:,} states", "use fewer phases")
        jump = np.full((size + 2, size + 2), -math.inf)
        jump[:size, :size] = log(chain.dense_rates() + np.diag(chain.self_loop_rates))
        jump[:size, size] = log(chain.exit)
        jump[:size, -1] = self.readout
        jump -= math.log(chain.uniformization_rate)
        jump[size, size] = jump[-1, -1] = 0
        mean_jumps = [Fraction(time) * Fraction(chain.uniformization_rate) for time in times.tolist()]
        whole = [int(count) for count in mean_jumps]
        states = np.tile(np.append(self.start, [-math.inf, -math.inf]), (len(times), 1))
        power = jump
        if not chain.discrete:
            states = _log_taylor_series(states, jump, np.array([float(count % 1) for count in mean_jumps]))
            power = _log_taylor_series(log(np.eye(size + 2)), jump, np.ones(size + 2))
        doublings = max(whole).bit_length()
        for bit in counted(range(doublings), "doublings", doublings):
            power[:-1, :-1] -= log_sum(power[:-1, :-1])[:, None]  # renormalize the rows against rounding
            power[-1, -1] = 0
            odd = np.array([bool(count >> bit & 1) for count in whole])
            if odd.any():
                states[odd] = log_matmul(states[odd], power)
            power = log_matmul(power, power)
        return np.asarray(states[:, -1] if summed else log_sum(states[:, :size] + self.readout))


def _log_sum_by_index(terms: Array, indices: Any) -> Array:
    """Log-sum-exp by group: entry i of the result combines the `terms` whose index is i."""
    top = np.full(indices.max() + 1, np.finfo(np.float64).min)
    np.maximum.at(top, indices, terms)
    return log(np.bincount(indices, np.exp(terms - top[indices]))) + top


def _log_poisson_average(series: Array, times: Array, rate: float) -> tuple[Array, Array]:
    """The logarithms of the Poisson average of `series` at each time, and of its last term's weight."""
    from scipy.special import gammaln, xlogy

    counts = np.arange(len(series))
    per_count = counts * math.log(rate) - gammaln(counts + 1)
    logs, last_weights = np.empty((2, len(times)))
    batch = max(_TERMS_PER_BATCH // len(series), 1)
    for first in range(0, len(times), batch):
        points = slice(first, first + batch)
        weights = xlogy(counts, times[points, None]) + per_count - rate * times[points, None]
        logs[points] = log_sum(weights + series)
        last_weights[points] = weights[:, -1]
    return logs, last_weights


def _log_taylor_series(states: Array, jump: Array, mean_jumps: Array) -> Array:
    """Advance each row by a Poisson number of jumps with mean at most 1, by a log-space Taylor series."""
    term = total = states
    for n in range(1, TAYLOR_TERMS):
        term = log_matmul(term, jump) + log(mean_jumps / n)[:, None]
        total = np.logaddexp(total, term)
    return total - mean_jumps[:, None]


class LogAbsorptionTime(NamedTuple):
    """A time to absorption in log space: its tail, its density and the logarithm of its atom at 0.

    None of the three is computed by subtraction. In discrete time, `density` at t is P(X = t + 1).
    """

    tail: LogTransientReward
    density: LogTransientReward
    atom: float = -math.inf

    @classmethod
    def until_absorbed(
        cls, chain: AbsorbingChain, start: Array, atom: float = -math.inf
    ) -> "LogAbsorptionTime":
        """The time until `chain` is absorbed. `start` and `atom` are logarithms."""
        tail = LogTransientReward(chain, start, np.zeros(chain.size))
        density = LogTransientReward(chain, start, log(chain.exit))
        return cls(tail, density, atom)

    def read(self, part: FunctionName, x: Array) -> Array:
        """The logarithm of the cdf, the density or the survival function at x."""
        if part == "sf":
            return self.tail.read(x)
        if part == "cdf":
            return np.asarray(np.logaddexp(self.atom, self.density.read(x, summed=True)))
        if self.density.chain.discrete:
            return np.where(x >= 1, self.density.read(np.maximum(x - 1, 0)), self.atom)
        return self.density.read(x)

    def first_slot(self) -> float:
        """The least possible value, in discrete time."""
        if self.atom > -math.inf:
            return 0
        chain, start, readout = self.density
        return 1 + shortest_path(chain.rates > 0, np.isfinite(start), np.isfinite(readout))

    def plus(self, alpha: Array, phases: AbsorbingChain) -> "LogAbsorptionTime":
        """The convolution with an independent phase-type time, whose phases are placed first.

        The initial probabilities of this time become transition rates, so they must not underflow.
        """

        def after_phases(reward: LogTransientReward, readout: Array) -> LogTransientReward:
            total = log_sum(reward.start)
            entered = np.exp(reward.start - total) if total > -math.inf else np.eye(1, reward.chain.size)[0]
            start = np.append(log(alpha), np.full(reward.chain.size, -math.inf))
            chain = phases.followed_by(entered, reward.chain)
            return LogTransientReward(chain, start, np.append(readout, reward.readout + total))

        tail = after_phases(self.tail, np.zeros(phases.size))
        return LogAbsorptionTime(tail, after_phases(self.density, self.atom + log(phases.exit)))
