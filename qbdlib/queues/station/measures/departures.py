"""The exact departure process of a queue in continuous time.

Split the generator into completions, H1, and everything else, H0. With d the state just after a typical
completion and N = (-H0)^-1, the gaps have E[X^p] = p! d N^p 1 and E[X_0 X_k] = d N (N H1)^k N 1. From
level c + k + 1 or above, no server idles during the next k + 1 gaps, so all those levels behave alike and
are merged into one without error. For a long lag, far fewer levels usually serve as well: their number is
doubled until a quarter more changes no correlation, at this lag or a sample of shorter ones, by over 1e-13.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qbdlib._base import Public
from qbdlib._checks import Array, require_memory
from qbdlib._progress import counted, require_time, watched
from qbdlib.chains.absorbing import AbsorbingChain, Readings
from qbdlib.chains.block_elimination import Stack
from qbdlib.chains.stationary import StationaryDistribution
from qbdlib.distributions.base import as_float, as_order
from qbdlib.numerics.exact_moments import time_moment
from qbdlib.processes.map import as_lags
from qbdlib.queues.station.blocks.map_ph_c import Blocks
from qbdlib.queues.station.model import MarkovianStation

_FEWEST_LEVELS = 32
_DEVIATIONS = 8
_SETTLED = 1e-13


def placed(blocks: Stack, rows: Any, columns: Any, size: int) -> Any:
    """The sparse matrix with block k's corner at (rows[k], columns[k])."""
    from scipy import sparse

    if isinstance(blocks, np.ndarray):
        block_of, i, j = blocks.nonzero()
        places = rows[block_of] + i, columns[block_of] + j
        return sparse.csr_array((blocks[block_of, i, j], places), shape=(size, size))
    entries = []
    for k, block in enumerate(blocks):
        i, j = block.nonzero()
        entries.append((block[i, j], rows[k] + i, columns[k] + j))
    values, i, j = map(np.concatenate, zip(*entries, strict=True))
    return sparse.csr_array((values, (i, j)), shape=(size, size))


class Departures(Public):
    """The gaps between successive service completions; lost and abandoning customers are not counted.

    Examples
    --------
    >>> import qbdlib as qbd
    >>> departures = qbd.Queue(qbd.poisson(1), qbd.erlang(2, 4)).solve().departures
    >>> departures
    <departure process with rate 1>
    """

    def __init__(self, queue: MarkovianStation, chain: StationaryDistribution, rate: float) -> None:
        self._queue, self._chain, self.rate = queue, chain, rate

    def _exact_top(self, lag: int) -> int:
        """The level from which on all can be merged without error; with patience, no two behave alike."""
        largest = self._chain.levels.reach
        return int(largest if self._queue.patience else min(largest, self._queue.servers + lag + 1))

    def _process(self, top: int) -> tuple[AbsorbingChain, Any, Array]:
        """H0, H1 and d, with the levels from `top` on merged."""
        from scipy import sparse

        chain = self._chain
        blocks = Blocks(self._queue)
        c = self._queue.servers
        blocks.require_room(top - c, "ask for a smaller lag, or use fewer phases")
        down, local, up = blocks.cut_at(top, abandonment=False)
        edges = np.cumsum([0, *map(len, local)])
        size, m = int(edges[-1]), len(local[-1])
        completions = placed(down, edges[1:], edges, size)
        others = placed(local, edges, edges, size) + placed(up, edges, edges[1:], size)
        waiting = np.repeat(np.maximum(np.arange(top + 1) - c, 0), np.diff(edges))
        others += sparse.diags_array(blocks.abandon_rate * waiting[m:], offsets=-m, shape=(size, size))
        others -= sparse.diags_array(others.diagonal())
        before = np.concatenate([*map(chain.level, range(c)), chain.rows(c, top + 1).ravel()])
        after = completions.T @ before
        after[-m:] += chain.between(top + 1, None) @ blocks.repeating.down
        return AbsorbingChain(others, completions @ np.ones(size)), completions, after / after.sum()

    def mean(self) -> float:
        """The mean gap.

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
        quiet, _, start = self._process(self._exact_top(0))
        return as_float(time_moment(start, quiet.left, as_order(order, k)))

    def var(self) -> float:
        """The variance of a gap.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> departures = qbd.Queue(qbd.poisson(1), qbd.erlang(2, 4)).solve().departures
        >>> round(departures.var(), 9)  # 1 - load^2 (1 - the scv of a service)
        0.875
        """
        square = self.moment(2)
        return square - self.mean() * self.mean() if square < math.inf else square

    @watched("finding a correlation")
    def autocorrelation(self, k: ArrayLike) -> Any:
        """The correlation between gaps that are k apart; k may be an array.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> departures = qbd.Queue(qbd.poisson(1), qbd.erlang(2, 4)).solve().departures
        >>> round(departures.autocorrelation(1), 6)  # 4/175
        0.022857
        """
        lags = as_lags(k)
        longest = float(lags.max(initial=1))
        probes = np.union1d(lags, np.geomspace(1, longest, 4 * int(longest).bit_length()).round())
        probes = probes[probes > 0]
        c, exact = self._queue.servers, self._exact_top(int(longest))
        # In k gaps the line wanders by some sqrt(k) places, and only levels that it visits matter.
        likely = self._chain.levels.isf(_SETTLED / 100) - c if longest > _FEWEST_LEVELS else math.inf
        line = _FEWEST_LEVELS + int(min(max(likely, 0), _DEVIATIONS * math.sqrt(longest)))
        while True:
            if self._queue.patience or c + 2 * line > exact:
                found = self._correlations(exact, probes)
                break
            found = self._correlations(c + line + line // 4, probes)
            if np.abs(found - self._correlations(c + line, probes)).max() <= _SETTLED:
                break
            line *= 2
        values = np.where(lags == 0, 1.0, found[np.searchsorted(probes, lags)])
        return float(values) if values.ndim == 0 else values

    def _correlations(self, top: int, lags: Array) -> Array:
        """At increasing lags, from 1 on: gap by gap, or by powers of N H1 where that is quicker."""
        quiet, completions, start = self._process(top)
        # Times are in units of the mean gap, so that no product of two leaves the range.
        row = self.rate * quiet.left(start)
        gap = self.rate * quiet.right(np.ones(quiet.size))
        surplus = (gap - 1) / (2 * row @ gap - 1)
        stepping = lags[-1] * (1e-5 + 3e-8 * (quiet.rates.size + quiet.size))
        squaring = math.log2(8 * lags[-1]) * (1e-4 + 1e-10 * quiet.size**3)
        what, advice = f"the correlation at lag {lags[-1]:.3g}", "ask for a smaller lag"
        require_time(min(stepping, squaring), what, advice)
        if squaring < stepping:
            require_memory(32 * quiet.size**2, what, advice)
            embedded = AbsorbingChain(quiet.right(completions.toarray()), np.zeros(quiet.size), discrete=True)
            return Readings(embedded, row, np.append(surplus, 0)[:, None])(lags)[:, 0]
        onwards, longest = completions.T, int(lags[-1])
        correlations = np.empty(longest)
        for lag in counted(range(longest), "lags", longest):
            row = onwards @ quiet.left(row)
            correlations[lag] = row @ surplus
        return np.asarray(correlations[lags.astype(int) - 1])

    def _repr_markdown_(self) -> str:
        from qbdlib.display.cards import headline

        return headline(f"Departures from the {self._queue.kendall} queue", {"rate": self.rate})

    def __repr__(self) -> str:
        return f"<departure process with rate {self.rate:.6g}>"
