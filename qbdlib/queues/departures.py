"""The exact departure process of a queue in continuous time.

Split the generator into completions, H1, and everything else, H0. With d the state just after a typical
completion and N = (-H0)^-1, the gaps have E[X^p] = p! d N^p 1 and E[X_0 X_k] = d N (N H1)^k N 1. From
level c + k + 1 or above, no server idles during the next k + 1 gaps, so all those levels behave alike and
are merged into one without error.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from qbdlib._checks import Array, as_count
from qbdlib.chains.absorbing import AbsorbingChain
from qbdlib.chains.elimination import Stack
from qbdlib.chains.stationary import Stationary
from qbdlib.processes.arrival import as_lags
from qbdlib.queues.blocks import Blocks

if TYPE_CHECKING:
    from qbdlib.queues.queue import Queue


def _placed(blocks: Stack, rows: Any, columns: Any, size: int) -> Any:
    """The sparse matrix with block k's corner at (rows[k], columns[k])."""
    from scipy import sparse

    if isinstance(blocks, np.ndarray):
        k, i, j = blocks.nonzero()
        return sparse.csr_array((blocks[k, i, j], (rows[k] + i, columns[k] + j)), shape=(size, size))
    entries = [
        (block[i, j], rows[k] + i, columns[k] + j)
        for k, block in enumerate(blocks)
        for i, j in [block.nonzero()]
    ]
    values, i, j = map(np.concatenate, zip(*entries, strict=True))
    return sparse.csr_array((values, (i, j)), shape=(size, size))


class Departures:
    """The gaps between successive service completions; lost and abandoning customers are not counted."""

    def __init__(self, queue: "Queue", chain: Stationary, rate: float) -> None:
        self._queue, self._chain, self.rate = queue, chain, rate

    def _process(self, lag: int) -> tuple[AbsorbingChain, Any, Array]:
        """H0, H1 and d, exact up to this lag."""
        from scipy import sparse

        queue, chain, blocks = self._queue, self._chain, Blocks(self._queue)
        c, largest = queue.servers, chain.levels._largest
        top = int(largest if queue.patience else min(largest, c + lag + 1))
        blocks.require_room(top - c, "ask for a smaller lag, or use fewer phases")
        down, local, up = blocks.cut_at(top, abandonment=False)
        edges = np.cumsum([0, *map(len, local)])
        size, m = int(edges[-1]), len(local[-1])
        completions = _placed(down, edges[1:], edges, size)
        others = _placed(local, edges, edges, size) + _placed(up, edges, edges[1:], size)
        waiting = np.repeat(np.maximum(np.arange(top + 1) - c, 0), np.diff(edges))
        others += sparse.diags_array(blocks.abandon_rate * waiting[m:], offsets=-m, shape=(size, size))
        others -= sparse.diags_array(others.diagonal())
        before = np.concatenate([*map(chain.level, range(c)), chain._rows(c, top + 1).ravel()])
        after = completions.T @ before
        after[-m:] += chain._between(top + 1, None) @ blocks.repeating.down
        return AbsorbingChain(others, completions @ np.ones(size)), completions, after / after.sum()

    def mean(self) -> float:
        return 1 / self.rate

    def moment(self, k: int) -> float:
        quiet, _, row = self._process(0)
        for order in range(1, as_count(k, "k", 0) + 1):
            row = order * quiet.left(row)
        return float(row.sum())

    def var(self) -> float:
        return self.moment(2) - self.mean() ** 2

    def autocorrelation(self, k: ArrayLike) -> Any:
        """The correlation between gaps that are k apart; k may be an array."""
        lags = as_lags(k)
        most = int(lags.max(initial=0))
        quiet, completions, start = self._process(most)
        row = quiet.left(start)
        gap = quiet.right(np.ones(quiet.size))
        covariances = [2 * row @ gap - self.mean() ** 2]
        for _ in range(most):
            row = completions.T @ quiet.left(row)
            covariances.append(row @ (gap - self.mean()))
        values = np.array(covariances)[lags.astype(int)] / covariances[0]
        return float(values) if values.ndim == 0 else values

    def __repr__(self) -> str:
        return f"<departure process with rate {self.rate:.6g}>"
