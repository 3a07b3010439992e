"""The MAP/PH/c model of a log: as many phases as the data support and the solver can afford.

Orders are tried upwards until the Bayesian information criterion stops improving. The replay
plays no part in the choice, so it remains a fair check. A model is affordable if the dense route or the
sparse one solves it in seconds. Service phases are given up first, since they cost the most.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Literal, TypeVar

import numpy as np

from qbdlib._checks import HIGHEST_LOAD, Array
from qbdlib.errors import ConvergenceError, ModelTooLargeError, UnstableQueueError
from qbdlib.fitting.likelihood import pool
from qbdlib.fitting.map_likelihood import fit_map, log_likelihood
from qbdlib.fitting.ph_likelihood import fit_ph
from qbdlib.processes import MAP, PH
from qbdlib.queues.station.blocks.server_states import state_count
from qbdlib.queues.station.measures.solution import Solution
from qbdlib.queues.station.model import with_chain
from qbdlib.queues.station.queue import Queue
from qbdlib.queues.station.solvers import map_ph_c_sparse

MOST_GAPS = 40_000
_STRETCHES = 20
_OPERATIONS = 2e10  # of the dense route, which takes about (100 + c) n^3 for n phases in a level
_STATES = 1.5e6  # of the sparse route
_Model = TypeVar("_Model", MAP, PH)


def _supported(orders: Sequence[int], fit: Callable[[int], tuple[_Model, float]]) -> list[_Model]:
    models: list[_Model] = []
    best = -math.inf
    for order in orders:
        model, score = fit(order)
        if score <= best:
            break
        models.append(model)
        best = score
    return models


def _excerpt(gaps: Array) -> Array:
    """Stretches from all over a long log, scaled to its rate."""
    if len(gaps) <= MOST_GAPS:
        return gaps
    length = MOST_GAPS // _STRETCHES
    firsts = np.linspace(0, len(gaps) - length, _STRETCHES).astype(int)
    chosen = gaps[(firsts[:, None] + np.arange(length)).ravel()]
    return np.asarray(chosen * (gaps.mean() / chosen.mean())) if chosen.any() else gaps


class Fits:
    """The fitted arrival processes and service distributions, in order of size."""

    def __init__(
        self, gaps: Array, services: Array, most_service_phases: int, patience: PH | None = None
    ) -> None:
        self._patience = patience
        gaps = _excerpt(gaps)
        points, index = pool(services)

        def arrivals(m: int) -> tuple[MAP, float]:
            process = fit_map(gaps, m)
            return process, log_likelihood(process, gaps) - m * m / 2 * math.log(len(gaps))

        def service(m: int) -> tuple[PH, float]:
            law = fit_ph(services, m)
            density = np.maximum(law.pdf(points * services.mean()), np.finfo(float).tiny)
            return law, np.bincount(index) @ np.log(density) - (m - 0.5) * math.log(len(services))

        self.arrivals = _supported((1, 2, 4, 6), arrivals)
        self.service = _supported(range(1, most_service_phases + 1), service)

    def _candidates(self, servers: int) -> Iterator[tuple[Queue, Literal["dense", "sparse"]]]:
        """The affordable queues, each with its method, from the best fit downwards."""
        for process in reversed(self.arrivals):
            for law in reversed(self.service):
                queue = Queue(process, law, servers, patience=self._patience)
                phases = process.phases * state_count(servers, law.phases)
                if (100 + servers) * phases**3 <= _OPERATIONS:
                    yield queue, "dense"
                elif law.phases > 1 and phases <= _STATES:
                    yield queue, "sparse"

    def solved(self, servers: int) -> tuple[Queue, Solution | None]:
        """The best model that is solved in seconds, and its solution if it is stable."""
        for queue, method in self._candidates(servers):
            if queue.load >= HIGHEST_LOAD and self._patience is None:
                return queue, None
            if method == "dense":
                return queue, solution_of(queue)
            with suppress(ConvergenceError, ModelTooLargeError):
                if map_ph_c_sparse.expected_states(with_chain(queue)) <= _STATES:
                    return queue, queue.solve("sparse")
        plainest = Queue(self.arrivals[0], self.service[0], servers, patience=self._patience)
        return plainest, solution_of(plainest)


def solution_of(queue: Queue) -> Solution | None:
    try:
        return queue.solve()
    except UnstableQueueError:
        return None
