"""Transient analysis of an absorbing Markov chain, by uniformization or by scaling and squaring.

Every phase-type distribution, waiting time and matrix-geometric tail is evaluated here. The distribution of
the state at time t is computed by whichever of two methods is cheaper. *Uniformization* (Jensen, 1953) costs
one vector-matrix product for each jump that may occur; in discrete time it is plain iteration of the
transition matrix. *Scaling and squaring* (Moler and Van Loan, 2003) costs one matrix product for each
doubling of t. The rows are renormalized after each squaring, so that rounding does not make probability leak.
Both methods add and multiply non-negative numbers only, so even a probability of 1e-200 has a small relative
error.

Intermediate results are cached. A cache is never modified in place, only replaced by a longer one, so neither
another thread nor an interrupt can find it half updated.

References
----------
C. Moler and C. Van Loan, "Nineteen dubious ways to compute the exponential of a matrix, twenty-five years
later", SIAM Review 45 (2003), 3-49.
"""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from qbdlib._checks import Array, require_memory
from qbdlib._progress import counted
from qbdlib.errors import ConvergenceError, ModelTooLargeError
from qbdlib.numerics.communicating_classes import States
from qbdlib.numerics.gth import GTHFactorization, NoExitError
from qbdlib.numerics.poisson_weights import poisson_spread
from qbdlib.numerics.uniformization import poisson_average

TAYLOR_TERMS = 22  # of the matrix exponential; the first term omitted is below 1/22! = 1e-21
_MAX_DENSE_STATES = 400  # a sparse chain up to this size is factorized as a dense one, by GTH
_MAX_MEAN_JUMPS = 1e307  # keeps the uniformization rate times t from overflowing
MAX_RUNNING_SECONDS = 3600  # a computation that is estimated to take longer is refused
# The tail of an exponential time underflows this many standard deviations beyond its mean. That of a less
# variable time does so sooner.
_DEVIATIONS_TO_UNDERFLOW = 710


class AbsorbingChain:
    """A Markov chain with transition `rates` between its transient states and `exit` rates to absorption.

    `rates` is dense or scipy.sparse. In continuous time its diagonal is zero, and T denotes the
    sub-generator. In discrete time its diagonal holds the self-loop probabilities, and T is the substochastic
    matrix. `restart = (column, row)`, where `row` sums to 1, adds the rank-one matrix outer(column, row) to
    the rates without storing it.
    """

    def __init__(
        self, rates: Any, exit: Array, discrete: bool = False, restart: tuple[Array, Array] | None = None
    ) -> None:
        if not isinstance(rates, np.ndarray):
            rates.sum_duplicates()  # otherwise SciPy would sort the entries in place on some later access
        self.rates = rates
        self.exit = exit
        self.discrete = discrete
        self.restart = restart
        self.size = len(exit)
        self._leaving = exit if restart is None else exit + restart[0]
        self.outflow: Array = rates @ np.ones(self.size) + self._leaving
        self.uniformization_rate = 1.0 if discrete else float(self.outflow.max())
        self._powers: tuple[Array, ...] = ()

    def __reduce__(self) -> tuple[Any, ...]:
        return AbsorbingChain, (self.rates, self.exit, self.discrete, self.restart)

    def dense_rates(self) -> Array:
        """The transition rates as a dense matrix, including those of the restart."""
        require_memory(24 * self.size**2, f"a dense matrix of order {self.size:,}", "use fewer phases")
        rates: Array = np.array(self.rates if isinstance(self.rates, np.ndarray) else self.rates.toarray())
        return rates if self.restart is None else rates + np.outer(*self.restart)

    def followed_by(self, start: Array, other: "AbsorbingChain") -> "AbsorbingChain":
        """The sparse chain that, on absorption of this one, enters `other` with the distribution `start`.

        Neither chain may have a restart.
        """
        from scipy import sparse

        links = np.count_nonzero(self.exit) * np.count_nonzero(start)
        require_memory(60.0 * links, f"a convolution with {links:,} linking transitions", "use fewer phases")
        handover = sparse.csr_array(self.exit[:, None]) @ sparse.csr_array(start[None])
        first, second = sparse.csr_array(self.rates), sparse.csr_array(other.rates)
        rates = sparse.block_array([[first, handover], [None, second]], format="csr")
        return AbsorbingChain(rates, np.append(np.zeros(self.size), other.exit), self.discrete)

    @cached_property
    def _solvers(self) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
        """The right and left linear solvers for the chain without its restart, by GTH or by sparse LU."""
        dense = isinstance(self.rates, np.ndarray)
        if dense or self.size <= _MAX_DENSE_STATES:
            try:
                solver = GTHFactorization(self.rates if dense else self.rates.toarray(), self._leaving)
            except NoExitError as error:
                raise ConvergenceError(str(error)) from None
            return solver.solve_right, solver.solve_left
        from scipy import sparse
        from scipy.sparse.linalg import splu

        # Self-loops are omitted rather than subtracted, so that in an acyclic chain every pivot is a sum.
        transitions = self.rates - sparse.diags_array(self.rates.diagonal())
        outflow = transitions @ np.ones(self.size) + self._leaving
        matrix = sparse.csc_array(sparse.diags_array(outflow) - transitions)
        lu = splu(matrix, permc_spec="NATURAL", diag_pivot_thresh=0)
        return lu.solve, partial(lu.solve, trans="T")

    def solve_right(self, column: Array) -> Array:
        """(-T)^-1 column, or (I - T)^-1 column in discrete time."""
        solve = self._solvers[0]
        result = solve(column)
        if self.restart is not None:  # the Sherman-Morrison formula, with a subtraction-free denominator
            restart_rates, row = self.restart
            result = result + solve(restart_rates) * (row @ result) / (row @ solve(self.exit))
        return result

    def solve_left(self, row: Array) -> Array:
        """row (-T)^-1, or row (I - T)^-1 in discrete time."""
        solve = self._solvers[1]
        result = solve(row)
        if self.restart is not None:
            visits = solve(self.restart[1])
            result = result + visits * (result @ self.restart[0]) / (visits @ self.exit)
        return result

    def apply(self, column: Array) -> Array:
        """The product of the matrix of transition rates, including the restart, with a column vector."""
        result: Array = self.rates @ column
        return result if self.restart is None else result + self.restart[0] * (self.restart[1] @ column)

    def transitions(self) -> tuple[States, States, Array]:
        """The source, the target and the rate of each transition between two different states."""
        sources, targets = self.rates.nonzero()
        different = sources != targets
        sources, targets = sources[different], targets[different]
        rates = np.asarray(self.rates[sources, targets]).ravel() if len(sources) else np.zeros(0)
        return sources, targets, rates

    def decrease_rate(self, weight: Array) -> Array:
        """The expected rate of decrease of `weight` from each state, where absorption has weight 0.

        It is summed from differences of weights, so a transition between equal weights contributes exactly 0.
        """
        sources, targets, rates = self.transitions()
        drops = rates * (weight[sources] - weight[targets])
        return np.asarray(self.exit * weight + np.bincount(sources, drops, self.size))

    @cached_property
    def self_loop_rates(self) -> Array:
        """The rate of the fictitious self-loop that uniformization adds to each state."""
        return np.zeros(self.size) if self.discrete else self.uniformization_rate - self.outflow

    @cached_property
    def _transposed(self) -> Any:
        return self.rates.T

    def step(self, distribution: Array) -> Array:
        """The distribution after one jump of the uniformized chain. Its last entry is the absorbing state."""
        transient = distribution[:-1]
        moved = self._transposed @ transient + self.self_loop_rates * transient
        if self.restart is not None:
            moved += (transient @ self.restart[0]) * self.restart[1]
        absorbed = distribution[-1] + transient @ self.exit / self.uniformization_rate
        return np.append(moved / self.uniformization_rate, absorbed)

    @cached_property
    def jump_matrix(self) -> Array:
        """The transition matrix of the uniformized chain, with the absorbing state last."""
        jump = np.zeros((self.size + 1, self.size + 1))
        jump[:-1, :-1] = (self.dense_rates() + np.diag(self.self_loop_rates)) / self.uniformization_rate
        jump[:-1, -1], jump[-1, -1] = self.exit / self.uniformization_rate, 1
        return jump

    def _taylor_series(self, distributions: Array, mean_jumps: Array) -> Array:
        """Advance each row by a Poisson number of jumps with mean at most 1, by the Taylor series."""
        term = total = distributions
        for n in range(1, TAYLOR_TERMS):
            term = term @ self.jump_matrix * (mean_jumps / n)[:, None]
            total = total + term
        return total * np.exp(-mean_jumps)[:, None]

    def power(self, doublings: int) -> Array:
        """The transition matrix over the mean time of 2 ** `doublings` jumps; absorption is last."""
        powers, count = self._powers, self.size + 1
        while len(powers) <= doublings:
            require_memory(8 * count**2 * (len(powers) + 4), "so distant a tail", "ask for a smaller value")
            if powers:
                power = powers[-1] @ powers[-1]
            elif self.discrete:
                power = self.jump_matrix
            else:
                power = self._taylor_series(np.eye(count), np.ones(count))
            powers = self._powers = (*powers, power / power.sum(axis=1, keepdims=True))
        return powers[doublings]

    def power_times(self, steps: int, column: Array) -> Array:
        """T^steps column, in discrete time."""
        if steps <= 4 * self.size:
            for _ in range(steps):
                column = self.apply(column)
            return column
        for doublings in range(steps.bit_length()):
            if steps >> doublings & 1:
                column = self.power(doublings)[:-1, :-1] @ column
        return column

    def by_squaring(self, start: Array, mean_jumps: Array) -> Array:
        """The distributions at the times `mean_jumps` / `uniformization_rate`, as rows, by squaring."""
        whole = np.floor(mean_jumps)
        distributions = np.tile(start, (len(mean_jumps), 1))
        if not self.discrete:
            distributions = self._taylor_series(distributions, mean_jumps - whole)
        doublings = 0
        while whole.any():
            power = self.power(doublings)
            is_absorbed = not power[:-1, :-1].any()
            odd = whole > 0 if is_absorbed else whole % 2 == 1
            distributions[odd] = distributions[odd] @ power
            if is_absorbed:
                break
            whole = np.floor(whole / 2)
            doublings += 1
        return distributions

    def estimated_seconds(self, steps: float, jumps: float) -> tuple[float, float]:
        """The estimated seconds for `steps` steps of uniformization, and for squaring up to `jumps` jumps."""
        products = max(TAYLOR_TERMS * (not self.discrete) + math.log2(jumps + 2) - len(self._powers), 1)
        per_entry = 5e-10 if isinstance(self.rates, np.ndarray) else 6e-9
        return steps * (1e-5 + per_entry * self.rates.size), products * (2e-5 + 1e-10 * self.size**3)


class _RewardSequence(NamedTuple):
    """The expected rewards after 0, 1, 2, ... jumps, and the distribution after the last of these jumps."""

    series: Array
    state: Array
    absorbed: bool


class TransientRewards:
    """The expected rewards at time t: start exp(T t) readout, or start T^t readout in discrete time.

    Each column of `readout` is a vector of rewards by state. Its last row belongs to the absorbing state.
    """

    def __init__(self, chain: AbsorbingChain, start: Array, readout: Array) -> None:
        self.__setstate__({"_chain": chain, "_start": np.append(start, 0.0), "_readout": readout})

    def __getstate__(self) -> dict[str, Any]:
        return {"_chain": self._chain, "_start": self._start, "_readout": self._readout}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._chain: AbsorbingChain = state["_chain"]
        self._start: Array = state["_start"]
        self._readout: Array = state["_readout"]
        self._sequence = _RewardSequence((self._start @ self._readout)[None], self._start, False)

    def __call__(self, times: Array) -> Array:
        rate = self._chain.uniformization_rate
        latest = _MAX_MEAN_JUMPS / rate if rate > 1 else math.inf
        values = self._after_jumps(np.minimum(times, latest) * rate)
        if values[times > latest, 0].any():
            raise ConvergenceError("the rates are too far apart for floating point to reach so late a time")
        return values

    def _after_jumps(self, jumps: Array) -> Array:
        """The expected rewards for each mean number of jumps, by the cheaper of the two methods."""
        chain = self._chain
        uniformization_cost, squaring_cost = self._estimated_seconds(jumps)
        if squaring_cost >= min(uniformization_cost, MAX_RUNNING_SECONDS):
            return self._by_uniformization(jumps)
        values = chain.by_squaring(self._start, jumps) @ self._readout
        if not chain.discrete and chain.size > 4:
            # The Taylor series omits paths with TAYLOR_TERMS or more jumps in one mean time between jumps.
            # Crossing many phases in a short time needs such paths. They are very unlikely, so only values
            # that are themselves very small are recomputed by uniformization.
            small = np.abs(values) < 1e-6 * np.abs(self._readout).max(axis=0)
            inaccurate = small.any(axis=1) & (jumps > 0) & (jumps < 2 * chain.size)
            if inaccurate.any():
                values[inaccurate] = self._by_uniformization(jumps[inaccurate])
        return values

    def _steps_needed(self, jumps: Array) -> float:
        """The right truncation point of uniformization, beyond which the Poisson weights underflow."""
        largest = float(jumps.max(initial=0))
        return largest + 1 if self._chain.discrete or largest == 0 else largest + poisson_spread(largest) + 2

    def _estimated_seconds(self, jumps: Array) -> tuple[float, float]:
        cached = self._sequence
        steps = 0 if cached.absorbed else self._steps_needed(jumps) - len(cached.series)
        return self._chain.estimated_seconds(steps, float(jumps.max(initial=0)))

    def _by_uniformization(self, jumps: Array) -> Array:
        series = self._series(self._steps_needed(jumps))
        if self._chain.discrete:
            return np.asarray(series[np.minimum(jumps, len(series) - 1).astype(int)])
        return poisson_average(series, jumps)

    def _series(self, needed: float) -> Array:
        """The expected rewards after 0, 1, 2, ... jumps: at least `needed` rows, or all up to absorption."""
        series, state, absorbed = self._sequence
        steps = math.ceil(needed - len(series))
        if absorbed or steps <= 0:
            return series
        self._require_time(steps)
        rows = []
        for _ in counted(range(steps), "steps", steps):
            state = self._chain.step(state)
            absorbed = state[:-1].max() < 1e-308
            if absorbed:
                state[:-1] = 0
            rows.append(state @ self._readout)
            if absorbed:
                break
        series = np.vstack([series, rows])
        self._sequence = _RewardSequence(series, state, absorbed)
        return series

    def _require_time(self, steps: float) -> None:
        """Raise an error if so many steps of uniformization would take too long.

        The iteration stops early once all the probability is absorbed. That point is estimated from the mean
        and the variance of the number of jumps to absorption.
        """
        chain, start = self._chain, self._start[:-1]
        if chain.estimated_seconds(steps, 0)[0] > MAX_RUNNING_SECONDS and chain.exit.any():
            visits = chain.uniformization_rate * chain.solve_left(start / (start.sum() or 1))
            mean = float(visits.sum())
            second_moment = 2 * chain.uniformization_rate * float(chain.solve_left(visits).sum())
            deviation = math.sqrt(max(second_moment - mean * mean, 0))
            steps = min(steps, mean + _DEVIATIONS_TO_UNDERFLOW * deviation)
        if chain.estimated_seconds(steps, 0)[0] > MAX_RUNNING_SECONDS:
            raise ModelTooLargeError(
                f"this value needs {steps:.3g} steps of a chain of {chain.size:,} states; "
                "ask for a smaller value or a moment, or shrink the capacity or the number of phases"
            )


def tail_rewards(chain: AbsorbingChain, start: Array, weight: Array | None = None) -> TransientRewards:
    """The tail S(t) = start exp(T t) weight, its complement S(0) - S(t), and its density -S'(t), as columns.

    By default the weight is 1 in every state. States with the same weight as the initial ones contribute
    exactly 0 to the complement, so the left tail has a small relative error.
    """
    readout = np.zeros((chain.size + 1, 3))
    if weight is None:
        readout[:-1, 0], readout[-1, 1], readout[:-1, 2] = 1, 1, chain.exit
        return TransientRewards(chain, start, readout)
    modal_weight = weight[start.argmax()]
    initial = modal_weight + start @ (weight - modal_weight) / (start.sum() or 1)
    readout[:-1, 0], readout[:-1, 2] = weight, chain.decrease_rate(weight)
    readout[:, 1] = initial - readout[:, 0]
    return TransientRewards(chain, start, readout)
