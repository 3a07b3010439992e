"""The exact moments and autocorrelations of the interdeparture times of a continuous-time MAP/PH/c queue.

The departure process is a MAP whose phase is the state of the queue. Split the generator into the service
completions, H1, and all other transitions, H0. Let d be the distribution of the state just after a
completion, and N = (-H0)^-1. The interdeparture times X_0, X_1, ... then have

    E[X^p] = p! d N^p 1,        E[X_0 X_k] = d N (N H1)^k N 1.

From level c + k + 1 or above, no server becomes idle during the next k + 1 interdeparture times. All those
levels are therefore lumped into one without error.

For a long lag, far fewer levels usually suffice. Their number is doubled until adding a quarter more changes
no correlation by more than 1e-13, at the requested lags and at a sample of shorter ones.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qbdlib._base import Public
from qbdlib._checks import Array, require_memory
from qbdlib._progress import counted, require_time, watched
from qbdlib.chains.absorbing import AbsorbingChain, TransientRewards
from qbdlib.chains.block_elimination import Stack
from qbdlib.chains.stationary import StationaryDistribution
from qbdlib.distributions.base import as_float, as_order
from qbdlib.numerics.exact_moments import absorption_time_moment
from qbdlib.processes.map import as_lags
from qbdlib.queues.station.blocks.map_ph_c import StationBlocks
from qbdlib.queues.station.model import MarkovianStation

_MIN_QUEUE_LEVELS = 32
# The first truncation covers this many standard deviations of the change in queue length.
_TRUNCATION_STANDARD_DEVIATIONS = 8
_CORRELATION_TOLERANCE = 1e-13  # a change in a correlation that is within rounding error


def assemble_sparse_blocks(blocks: Stack, rows: Any, columns: Any, size: int) -> Any:
    """The sparse matrix that has the top left corner of block k at (rows[k], columns[k])."""
    from scipy import sparse

    if isinstance(blocks, np.ndarray):
        block_of, i, j = blocks.nonzero()
        indices = rows[block_of] + i, columns[block_of] + j
        return sparse.csr_array((blocks[block_of, i, j], indices), shape=(size, size))
    entries = []
    for k, block in enumerate(blocks):
        i, j = block.nonzero()
        entries.append((block[i, j], rows[k] + i, columns[k] + j))
    values, i, j = map(np.concatenate, zip(*entries, strict=True))
    return sparse.csr_array((values, (i, j)), shape=(size, size))


class Departures(Public):
    """The departure process: the service completions. Blocked and abandoning customers are not counted.

    Examples
    --------
    >>> import qbdlib as qbd
    >>> departures = qbd.Queue(qbd.poisson(1), qbd.erlang(2, 4)).solve().departures
    >>> departures
    <departure process with rate 1>
    """

    def __init__(self, queue: MarkovianStation, chain: StationaryDistribution, rate: float) -> None:
        self._queue, self._chain, self.rate = queue, chain, rate

    def _exact_lumping_level(self, lag: int) -> int:
        """The level from which all levels can be lumped exactly. With abandonment, no two can be."""
        largest = self._chain.levels.reach
        return int(largest if self._queue.patience else min(largest, self._queue.servers + lag + 1))

    def _lumped_map(self, top: int) -> tuple[AbsorbingChain, Any, Array]:
        """H0, H1 and d, with the levels from `top` upwards lumped into one."""
        from scipy import sparse

        chain = self._chain
        blocks = StationBlocks(self._queue)
        c = self._queue.servers
        blocks.check_memory(top - c, "ask for a smaller lag, or use fewer phases")
        down, local, up = blocks.truncated_at(top, abandonment=False)
        offsets = np.cumsum([0, *map(len, local)])
        size, m = int(offsets[-1]), len(local[-1])
        completions = assemble_sparse_blocks(down, offsets[1:], offsets, size)
        others = assemble_sparse_blocks(local, offsets, offsets, size)
        others = others + assemble_sparse_blocks(up, offsets, offsets[1:], size)
        waiting = np.repeat(np.maximum(np.arange(top + 1) - c, 0), np.diff(offsets))
        others += sparse.diags_array(blocks.abandon_rate * waiting[m:], offsets=-m, shape=(size, size))
        others -= sparse.diags_array(others.diagonal())
        before = np.concatenate([*map(chain.level, range(c)), chain.rows(c, top + 1).ravel()])
        after = completions.T @ before
        after[-m:] += chain.between(top + 1, None) @ blocks.repeating.down
        return AbsorbingChain(others, completions @ np.ones(size)), completions, after / after.sum()

    def mean(self) -> float:
        """The mean interdeparture time.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> departures = qbd.Queue(qbd.poisson(1), qbd.erlang(2, 4)).solve().departures
        >>> round(departures.mean(), 9)
        1.0
        """
        return 1 / self.rate

    @watched("finding a moment")
    def moment(self, order: int | None = None, *, k: int | None = None) -> float:
        """A raw moment of the interdeparture time. `k` is another name for `order`.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> departures = qbd.Queue(qbd.poisson(1), qbd.erlang(2, 4)).solve().departures
        >>> round(departures.moment(2), 9)
        1.875
        """
        hidden, _, start = self._lumped_map(self._exact_lumping_level(0))
        return as_float(absorption_time_moment(start, hidden.solve_left, as_order(order, k)))

    def var(self) -> float:
        """The variance of the interdeparture time.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> departures = qbd.Queue(qbd.poisson(1), qbd.erlang(2, 4)).solve().departures
        >>> round(departures.var(), 9)  # 1 - load^2 (1 - the scv of the service time)
        0.875
        """
        second_moment = self.moment(2)
        return second_moment - self.mean() * self.mean() if second_moment < math.inf else second_moment

    @watched("finding a correlation")
    def autocorrelation(self, k: ArrayLike) -> Any:
        """The correlation between interdeparture times that are k apart; k may be an array.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> departures = qbd.Queue(qbd.poisson(1), qbd.erlang(2, 4)).solve().departures
        >>> round(departures.autocorrelation(1), 6)  # 4/175
        0.022857
        """
        lags = as_lags(k)
        max_lag = float(lags.max(initial=1))
        probes = np.union1d(lags, np.geomspace(1, max_lag, 4 * int(max_lag).bit_length()).round())
        probes = probes[probes > 0]
        c, exact_top = self._queue.servers, self._exact_lumping_level(int(max_lag))
        # Over k departures the queue length changes by O(sqrt(k)), and only the levels visited matter.
        likely = math.inf
        if max_lag > _MIN_QUEUE_LEVELS:
            likely = self._chain.levels.isf(_CORRELATION_TOLERANCE / 100) - c
        spread = _TRUNCATION_STANDARD_DEVIATIONS * math.sqrt(max_lag)
        queue_levels = _MIN_QUEUE_LEVELS + int(min(max(likely, 0), spread))
        while True:
            if self._queue.patience or c + 2 * queue_levels > exact_top:
                correlations = self._correlations(exact_top, probes)
                break
            correlations = self._correlations(c + queue_levels + queue_levels // 4, probes)
            change = np.abs(correlations - self._correlations(c + queue_levels, probes)).max()
            if change <= _CORRELATION_TOLERANCE:
                break
            queue_levels *= 2
        values = np.where(lags == 0, 1.0, correlations[np.searchsorted(probes, lags)])
        return float(values) if values.ndim == 0 else values

    def _correlations(self, top: int, lags: Array) -> Array:
        """The correlations at increasing lags >= 1: lag by lag, or by squaring N H1 if that is faster."""
        hidden, completions, start = self._lumped_map(top)
        # Times are in units of the mean interdeparture time, so that no product overflows or underflows.
        row = self.rate * hidden.solve_left(start)
        mean_time = self.rate * hidden.solve_right(np.ones(hidden.size))
        centered = (mean_time - 1) / (2 * row @ mean_time - 1)
        stepping_seconds = lags[-1] * (1e-5 + 3e-8 * (hidden.rates.size + hidden.size))
        squaring_seconds = math.log2(8 * lags[-1]) * (1e-4 + 1e-10 * hidden.size**3)
        what, advice = f"the correlation at lag {lags[-1]:.3g}", "ask for a smaller lag"
        require_time(min(stepping_seconds, squaring_seconds), what, advice)
        if squaring_seconds < stepping_seconds:
            require_memory(32 * hidden.size**2, what, advice)
            transition_matrix = hidden.solve_right(completions.toarray())
            embedded = AbsorbingChain(transition_matrix, np.zeros(hidden.size), discrete=True)
            return TransientRewards(embedded, row, np.append(centered, 0)[:, None])(lags)[:, 0]
        H1_transposed, max_lag = completions.T, int(lags[-1])
        correlations = np.empty(max_lag)
        for lag in counted(range(max_lag), "lags", max_lag):
            row = H1_transposed @ hidden.solve_left(row)
            correlations[lag] = row @ centered
        return np.asarray(correlations[lags.astype(int) - 1])

    def _repr_markdown_(self) -> str:
        from qbdlib.display.cards import headline

        return headline(f"Departures from the {self._queue.kendall} queue", {"rate": self.rate})

    def __repr__(self) -> str:
        return f"<departure process with rate {self.rate:.6g}>"
