"""A window of a queue's levels, as one sparse matrix of rates.

At its lowest level a customer who leaves is replaced at once, and at its highest an arrival is lost. Or the
window is *closed* by the `modes` of an endless line. Then an arrival at the top leads to one of a few extra
states, one for each arrival phase in which the line can come back. The modes say how it finds the servers.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from qbdlib._checks import Array, require_memory
from qbdlib.chains.iterative.multilevel import Points
from qbdlib.errors import ModelTooLargeError
from qbdlib.numerics.gth import off_diagonal
from qbdlib.processes import PH
from qbdlib.queues.station.blocks.eigenmodes import Complex, FastServer, Modes, multinomial
from qbdlib.queues.station.blocks.server_states import Busy, Moves, diagonal, states, states_between
from qbdlib.queues.station.model import MarkovianStation

_BYTES_PER_STATE = 200
_BYTES_PER_PHASE = 20
_BYTES_PER_MOVE = 36
_RAREST_GUESS = 1e-60  # for a state's share of its level


def window_size(queue: MarkovianStation, low: int, high: int) -> int:
    """The number of states from level `low` to level `high`."""
    return queue.arrivals.phases * states_between(low, high, queue.servers, queue.service.phases)


def require_window(queue: MarkovianStation, low: int, high: int) -> None:
    arrivals, service = queue.arrivals, queue.service
    assert isinstance(service, PH)
    size = float(min(window_size(queue, low, high), 10**200))
    starts = np.count_nonzero(service.alpha)
    of_servers = np.count_nonzero(off_diagonal(service.T)) + np.count_nonzero(service.exit) * starts
    of_arrivals = np.count_nonzero(off_diagonal(arrivals.D0)) + np.count_nonzero(arrivals.D1)
    moves = of_servers * min(queue.servers / service.phases, 1) + of_arrivals / arrivals.phases
    per_state = _BYTES_PER_STATE + _BYTES_PER_PHASE * service.phases + _BYTES_PER_MOVE * moves
    needed = size * per_state + 100.0 * (high - low) * arrivals.phases**2
    what = f"the {queue.kendall} queue, with {size:.4g} states in its levels {low:,} to {high:,},"
    advice = "use fewer service phases, servers or arrival phases, or a shorter line, or call simulate()"
    require_memory(needed, what, advice)
    if size * (moves + 1) > np.iinfo(np.int32).max:
        raise ModelTooLargeError(f"{what} has too many moves to number; {advice}")


class Window:
    """The levels `low` to `high`. The arrival phase varies slowest, then the level, then the servers."""

    def __init__(self, queue: MarkovianStation, low: int, high: int, fast: FastServer | None) -> None:
        assert isinstance(queue.service, PH)
        require_window(queue, low, high)
        self.queue, self.low, self.high, self.fast = queue, low, high, fast
        self._service = queue.service
        c, m = queue.servers, queue.service.phases
        counts = {busy: states(busy, m) for busy in range(min(low, c), min(high, c) + 1)}
        self._counts = [counts[min(k, c)] for k in range(low, high + 1)]
        self._offsets = np.cumsum([0, *map(len, self._counts)])
        self._width = int(self._offsets[-1]) + (fast is not None)
        self.modes: Modes | None = None if fast is None else fast.modes(self._counts[-1], high - c)
        self.rates = self._rates()

    def _placed(self, blocks: list[tuple[int, int, Moves]]) -> csr_array:
        """The sum of the blocks, each from one level to another."""
        offsets = self._offsets
        rows = np.concatenate([b.rows + offsets[k - self.low] for k, _, b in blocks], dtype=np.int32)
        columns = np.concatenate([b.columns + offsets[k - self.low] for _, k, b in blocks], dtype=np.int32)
        values = np.concatenate([block.values for _, _, block in blocks])
        return csr_array((values, (rows, columns)), shape=(self._width, self._width))

    def _of_servers(self) -> tuple[csr_array, csr_array]:
        """What an arrival does to the level and the servers, and their rates between arrivals."""
        queue, c = self.queue, self.queue.servers
        abandon_rate = 0.0 if queue.patience is None else 1 / queue.patience.mean()
        arriving, serving = [], []
        for k in range(max(self.low, 1), self.high + 1):
            if k <= c or k == self.low:
                busy = Busy(self._service, min(k, c))
                unchanged = diagonal(busy.move.shape[0], 1.0)
            serving.append((k, k, busy.move))
            if k == self.low:
                serving.append((k, k, busy.complete))
                continue
            arriving.append((k - 1, k, busy.start if k <= c else unchanged))
            serving.append((k, k - 1, busy.finish if k <= c else busy.complete))
            if k > c and abandon_rate:
                serving.append((k, k - 1, diagonal(busy.move.shape[0], (k - c) * abandon_rate)))
        if self.fast is None:  # a lost arrival still changes the arrival phase
            arriving.append((self.high, self.high, unchanged))
        return self._placed(arriving), self._placed(serving)

    def _rates(self) -> csr_array:
        arrivals = self.queue.arrivals
        arriving, serving = self._of_servers()
        listed = sparse.diags_array((np.arange(self._width) < self._offsets[-1]).astype(float))
        rates: Any = sparse.kron(csr_array(arrivals.D1), arriving, "csr")
        rates += sparse.kron(sparse.eye_array(arrivals.phases), serving, "csr")
        rates += sparse.kron(csr_array(off_diagonal(arrivals.D0)), listed, "csr")
        if self.fast is not None:
            rates += self._excursions(self.fast)
        rates -= sparse.diags_array(rates.diagonal())
        rates.eliminate_zeros()
        rates.sort_indices()
        pattern = rates.indices.astype(np.int32), rates.indptr.astype(np.int32)  # for faster products
        return csr_array((rates.data / rates.data.max(), *pattern), shape=rates.shape)

    def _excursions(self, fast: FastServer) -> csr_array:
        """From the top level to the extra states, and back at rates that `adapt` spreads anew."""
        phases, m = self.queue.arrivals.phases, self._service.phases
        returns = (fast.blocks.up @ fast.blocks.G).reshape(phases, m, phases, m).sum(axis=3)
        leaving = (self._counts[-1] / self.queue.servers) @ returns
        firsts = self._width * np.arange(phases, dtype=np.int32)
        top = firsts[:, None] + np.arange(*self._offsets[-2:], dtype=np.int32)
        extra = firsts + self._width - 1
        size = phases * self._width
        sources, targets = np.repeat(top, phases), np.tile(extra, top.size)
        away = csr_array((leaving.ravel(), (sources, targets)), shape=(size, size))
        back = np.tile(self._usual(self._counts[-1]) * self.queue.arrivals.rate, phases)
        return away + csr_array((back, (np.repeat(extra, top.shape[1]), top.ravel())), shape=(size, size))

    @cached_property
    def _complete(self) -> csr_array:
        return Busy(self._service, self.queue.servers).complete.sparse()

    def adapt(self, vector: Array) -> None:
        """Let the line come back as the modes in the top level of `vector` would."""
        if self.modes is None:
            return
        amounts = self.amounts(self.levels(vector)[-1])
        above = self.modes.level(amounts * self.modes.powers(1))
        laws = np.maximum(above @ self._complete, 0)
        for phase, law in enumerate(laws):
            extra = (phase + 1) * self._width - 1
            back = self.rates.data[self.rates.indptr[extra] : self.rates.indptr[extra + 1]]
            if law.any():
                back[:] = back.sum() * (law / law.sum() + _RAREST_GUESS)

    def of_one_server(self, top: Array) -> Array:
        """The top level as a level of the queue with one fast server."""
        return np.asarray((top @ self._counts[-1] / self.queue.servers).ravel())

    def amounts(self, top: Array) -> Complex:
        """How much of each mode the top level holds."""
        assert self.modes is not None
        return np.asarray(self.of_one_server(top) @ self.modes.duals)

    def points(self) -> Points:
        """A state's arrival phase, its level from `low`, and the counts of all service phases but one.

        That is the phase most often entered, so a count that changes seldom has a coordinate of its own.
        """
        visits = -self._service.phase_times * self._service.T.diagonal()
        counts = self._counts
        if self.fast is not None:
            counts = [*counts, counts[-1][[self._usual(counts[-1]).argmax()]]]
        levels = np.repeat(np.arange(len(counts)), [len(level) for level in counts])
        others = np.delete(np.concatenate(counts, dtype=np.int32), visits.argmax(), axis=1)
        phases = self.queue.arrivals.phases
        points = np.empty((phases, self._width, len(visits) + 1), dtype=np.int32)
        points[:, :, 0] = np.arange(phases)[:, None]
        points[:, :, 1] = levels
        points[:, :, 2:] = others
        return points.reshape(phases * self._width, -1)

    def _usual(self, counts: np.ndarray) -> Array:
        """The law of servers that are independent, and each in a phase for its share of a service."""
        return multinomial(counts, self._service.phase_times / self._service.mean()) + _RAREST_GUESS

    def _likely(self, k: int) -> Array:
        """The servers' law at level k, roughly: up an endless line it tends to that of the slowest mode."""
        usual = self._usual(self._counts[k - self.low])
        if self.modes is None or self.fast is None or k <= self.queue.servers:
            return usual
        slowest = np.abs(self.modes.servers[self.modes.gaps.real.argmin()]) + _RAREST_GUESS
        remembered = np.exp((self.queue.servers - k) / self.fast.settling)
        return np.asarray(usual**remembered * slowest ** (1 - remembered))

    def guess(self, known: dict[int, Array]) -> Array:
        """A vector whose levels have roughly the right shapes, though not the right sizes."""
        vector = np.ones((self.queue.arrivals.phases, self._width))
        c, highest = self.queue.servers, max(known, default=-1)
        for k, level in enumerate(self.levels(vector), self.low):
            nearest = min(k, highest) if highest >= c else k
            if nearest in known:
                level[:] = known[nearest] / known[nearest].sum(axis=1, keepdims=True) + _RAREST_GUESS
            else:
                level[:] = self._likely(k)
        return vector.ravel()

    def levels(self, vector: Array) -> list[Array]:
        """Views of the vector's levels, each with a row for each arrival phase."""
        return np.split(vector.reshape(-1, self._width), self._offsets[1:], axis=1)[:-1]
