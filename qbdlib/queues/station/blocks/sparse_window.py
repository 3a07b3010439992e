"""The sparse generator of the MAP/PH/c queue, truncated to a window of consecutive levels.

At the lowest level, a departing customer is replaced at once. At the highest level, an arrival is lost,
unless the window is *closed* by the eigenmodes of an infinite queue (see `eigenmodes`). In a closed window,
an arrival at the top level leads to one of a few extra states, which stand for the excursion above the
window. There is one for each arrival phase in which the excursion can end. The modes give the distribution of
the server state on return.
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
from qbdlib.queues.station.blocks.eigenmodes import Complex, Eigenmodes, FastSingleServer, multinomial
from qbdlib.queues.station.blocks.server_states import (
    BusyServers,
    SparseEntries,
    diagonal,
    states,
    states_between,
)
from qbdlib.queues.station.model import MarkovianStation, abandonment_rate

_BYTES_PER_STATE = 200
_BYTES_PER_PHASE = 20
_BYTES_PER_TRANSITION = 36
# Added to a guessed probability within a level, to keep it positive.
_MIN_GUESSED_PROBABILITY = 1e-60


def window_size(queue: MarkovianStation, low: int, high: int) -> int:
    """The number of states from level `low` to level `high`."""
    return queue.arrivals.phases * states_between(low, high, queue.servers, queue.service.phases)


def require_window(queue: MarkovianStation, low: int, high: int) -> None:
    """Raise an error if the window would not fit in memory, or would overflow 32-bit indices."""
    arrivals, service = queue.arrivals, queue.service
    assert isinstance(service, PH)
    size = float(min(window_size(queue, low, high), 10**200))
    starts = np.count_nonzero(service.alpha)
    server_transitions = np.count_nonzero(off_diagonal(service.T)) + np.count_nonzero(service.exit) * starts
    arrival_transitions = np.count_nonzero(off_diagonal(arrivals.D0)) + np.count_nonzero(arrivals.D1)
    occupied_fraction = min(queue.servers / service.phases, 1)  # of the service phases, at most
    transitions = server_transitions * occupied_fraction + arrival_transitions / arrivals.phases
    per_state = _BYTES_PER_STATE + _BYTES_PER_PHASE * service.phases + _BYTES_PER_TRANSITION * transitions
    n_bytes = size * per_state + 100.0 * (high - low) * arrivals.phases**2
    what = f"the {queue.kendall} queue, with {size:.4g} states in its levels {low:,} to {high:,},"
    advice = "use fewer service phases, servers or arrival phases, or a shorter queue, or call simulate()"
    require_memory(n_bytes, what, advice)
    if size * (transitions + 1) > np.iinfo(np.int32).max:
        raise ModelTooLargeError(f"{what} has too many transitions to index; {advice}")


class LevelWindow:
    """The chain on the levels `low` to `high`.

    In the order of the states, the arrival phase varies slowest, then the level, and then the server state.
    """

    def __init__(
        self, queue: MarkovianStation, low: int, high: int, single_server: FastSingleServer | None
    ) -> None:
        assert isinstance(queue.service, PH)
        require_window(queue, low, high)
        self.queue, self.low, self.high, self.single_server = queue, low, high, single_server
        self._service = queue.service
        c, m = queue.servers, queue.service.phases
        counts = {busy: states(busy, m) for busy in range(min(low, c), min(high, c) + 1)}
        self._counts = [counts[min(k, c)] for k in range(low, high + 1)]
        self._offsets = np.cumsum([0, *map(len, self._counts)])
        self._width = int(self._offsets[-1]) + (single_server is not None)
        self.modes: Eigenmodes | None = None
        if single_server is not None:
            self.modes = single_server.modes(self._counts[-1], high - c)
        self.rates = self._rates()

    def _assemble(self, blocks: list[tuple[int, int, SparseEntries]]) -> csr_array:
        """Assemble a sparse matrix from blocks given as (source level, target level, entries)."""
        offsets = self._offsets
        rows = np.concatenate([b.rows + offsets[k - self.low] for k, _, b in blocks], dtype=np.int32)
        columns = np.concatenate([b.columns + offsets[k - self.low] for _, k, b in blocks], dtype=np.int32)
        values = np.concatenate([block.values for _, _, block in blocks])
        return csr_array((values, (rows, columns)), shape=(self._width, self._width))

    def _server_matrices(self) -> tuple[csr_array, csr_array]:
        """Two matrices on (level, server state): the effect of an arrival, and the rates between arrivals."""
        queue, c = self.queue, self.queue.servers
        abandon_rate = abandonment_rate(queue.patience)
        arriving, serving = [], []
        for k in range(max(self.low, 1), self.high + 1):
            if k <= c or k == self.low:
                busy = BusyServers(self._service, min(k, c))
                unchanged = diagonal(busy.move.shape[0], 1.0)
            serving.append((k, k, busy.move))
            if k == self.low:
                serving.append((k, k, busy.complete))
                continue
            arriving.append((k - 1, k, busy.start if k <= c else unchanged))
            serving.append((k, k - 1, busy.finish if k <= c else busy.complete))
            if k > c and abandon_rate:
                serving.append((k, k - 1, diagonal(busy.move.shape[0], (k - c) * abandon_rate)))
        if self.single_server is None:  # a lost arrival still changes the arrival phase
            arriving.append((self.high, self.high, unchanged))
        return self._assemble(arriving), self._assemble(serving)

    def _rates(self) -> csr_array:
        """The off-diagonal transition rates, scaled so that the largest is 1."""
        arrivals = self.queue.arrivals
        arriving, serving = self._server_matrices()
        ordinary_states = sparse.diags_array((np.arange(self._width) < self._offsets[-1]).astype(float))
        rates: Any = sparse.kron(csr_array(arrivals.D1), arriving, "csr")
        rates += sparse.kron(sparse.eye_array(arrivals.phases), serving, "csr")
        rates += sparse.kron(csr_array(off_diagonal(arrivals.D0)), ordinary_states, "csr")
        if self.single_server is not None:
            rates += self._excursions(self.single_server)
        rates -= sparse.diags_array(rates.diagonal())
        rates.eliminate_zeros()
        rates.sort_indices()
        pattern = rates.indices.astype(np.int32), rates.indptr.astype(np.int32)  # for faster products
        return csr_array((rates.data / rates.data.max(), *pattern), shape=rates.shape)

    def _excursions(self, single_server: FastSingleServer) -> csr_array:
        """The rates from the top level to the extra states and back. `adapt` updates the return rates."""
        phases, m = self.queue.arrivals.phases, self._service.phases
        returns = (single_server.blocks.up @ single_server.blocks.G).reshape(phases, m, phases, m).sum(axis=3)
        leaving = (self._counts[-1] / self.queue.servers) @ returns
        offsets = self._width * np.arange(phases, dtype=np.int32)
        top = offsets[:, None] + np.arange(*self._offsets[-2:], dtype=np.int32)
        extra = offsets + self._width - 1
        size = phases * self._width
        sources, targets = np.repeat(top, phases), np.tile(extra, top.size)
        away = csr_array((leaving.ravel(), (sources, targets)), shape=(size, size))
        back = np.tile(self._equilibrium_servers(self._counts[-1]) * self.queue.arrivals.rate, phases)
        return away + csr_array((back, (np.repeat(extra, top.shape[1]), top.ravel())), shape=(size, size))

    @cached_property
    def _complete(self) -> csr_array:
        return BusyServers(self._service, self.queue.servers).complete.sparse()

    def adapt(self, vector: Array) -> None:
        """Update the distribution on return from an excursion, using the modes in `vector`'s top level."""
        if self.modes is None:
            return
        coefficients = self.mode_coefficients(self.levels(vector)[-1])
        above = self.modes.level(coefficients * self.modes.powers(1))
        on_return = np.maximum(above @ self._complete, 0)
        for phase, distribution in enumerate(on_return):
            extra = (phase + 1) * self._width - 1
            back = self.rates.data[self.rates.indptr[extra] : self.rates.indptr[extra + 1]]
            if distribution.any():
                back[:] = back.sum() * (distribution / distribution.sum() + _MIN_GUESSED_PROBABILITY)

    def project_to_single_server(self, top: Array) -> Array:
        """Project the top level's vector onto the queue with one fast server."""
        return np.asarray((top @ self._counts[-1] / self.queue.servers).ravel())

    def mode_coefficients(self, top: Array) -> Complex:
        """The coefficient of each mode in the top level's vector."""
        assert self.modes is not None
        return np.asarray(self.project_to_single_server(top) @ self.modes.duals)

    def coordinates(self) -> Points:
        """The coordinates of each state, for multilevel aggregation.

        They are the arrival phase, the level counted from `low`, and the server counts of all service phases
        but one. The omitted phase is the one entered most often, so that each slowly changing count has its
        own coordinate.
        """
        visits = -self._service.phase_times * self._service.T.diagonal()
        counts = self._counts
        if self.single_server is not None:
            counts = [*counts, counts[-1][[self._equilibrium_servers(counts[-1]).argmax()]]]
        levels = np.repeat(np.arange(len(counts)), [len(level) for level in counts])
        others = np.delete(np.concatenate(counts, dtype=np.int32), visits.argmax(), axis=1)
        phases = self.queue.arrivals.phases
        points = np.empty((phases, self._width, len(visits) + 1), dtype=np.int32)
        points[:, :, 0] = np.arange(phases)[:, None]
        points[:, :, 1] = levels
        points[:, :, 2:] = others
        return points.reshape(phases * self._width, -1)

    def _equilibrium_servers(self, counts: np.ndarray) -> Array:
        """The distribution of the server state if the servers are independent and each is in equilibrium."""
        phase_probabilities = self._service.phase_times / self._service.mean()
        return multinomial(counts, phase_probabilities) + _MIN_GUESSED_PROBABILITY

    def _guessed_servers(self, k: int) -> Array:
        """A guess at the distribution of the server state at level k.

        In an infinite queue, it tends to that of the slowest mode as the level grows.
        """
        equilibrium = self._equilibrium_servers(self._counts[k - self.low])
        if self.modes is None or self.single_server is None or k <= self.queue.servers:
            return equilibrium
        slowest = np.abs(self.modes.servers[self.modes.one_minus_z.real.argmin()]) + _MIN_GUESSED_PROBABILITY
        weight = np.exp((self.queue.servers - k) / self.single_server.relaxation_levels)
        return np.asarray(equilibrium**weight * slowest ** (1 - weight))

    def initial_guess(self, known: dict[int, Array]) -> Array:
        """An initial vector that is roughly right within each level, though not in the mass of the level."""
        vector = np.ones((self.queue.arrivals.phases, self._width))
        c, highest = self.queue.servers, max(known, default=-1)
        for k, level in enumerate(self.levels(vector), self.low):
            nearest = min(k, highest) if highest >= c else k
            if nearest in known:
                totals = known[nearest].sum(axis=1, keepdims=True)
                level[:] = known[nearest] / totals + _MIN_GUESSED_PROBABILITY
            else:
                level[:] = self._guessed_servers(k)
        return vector.ravel()

    def levels(self, vector: Array) -> list[Array]:
        """Views of the vector's levels, each with a row for each arrival phase."""
        return np.split(vector.reshape(-1, self._width), self._offsets[1:], axis=1)[:-1]
