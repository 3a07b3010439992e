"""The MAP/PH/c model of a log, with its numbers of phases chosen by the Bayesian information criterion (BIC).

The order of each fit is increased until the BIC stops improving. The replay plays no part in the choice, so
it remains an independent check. The orders are then reduced until the dense or the sparse solver can solve
the queue in seconds. Service phases are removed first, since they cost the most.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Literal, TypeVar

import numpy as np

from qbdlib._checks import MAX_STABLE_LOAD, Array
from qbdlib.errors import ConvergenceError, ModelTooLargeError, UnstableQueueError
from qbdlib.fitting.likelihood import pool_observations
from qbdlib.fitting.map_likelihood import fit_map, log_likelihood
from qbdlib.fitting.ph_likelihood import fit_ph
from qbdlib.processes import MAP, PH
from qbdlib.queues.station.blocks.server_states import state_count
from qbdlib.queues.station.measures.solution import Solution
from qbdlib.queues.station.model import as_markovian
from qbdlib.queues.station.queue import Queue
from qbdlib.queues.station.solvers import map_ph_c_sparse

MAX_FITTED_INTERARRIVALS = 40_000
_SUBSAMPLE_BLOCKS = 20
# The dense solver takes about (100 + c) n^3 operations for n phases per level.
_MAX_DENSE_OPERATIONS = 2e10
_MAX_SPARSE_STATES = 1.5e6
_Model = TypeVar("_Model", MAP, PH)


def _fits_while_bic_improves(
    orders: Sequence[int], fit: Callable[[int], tuple[_Model, float]]
) -> list[_Model]:
    """The fits of increasing order, for as long as their penalised log-likelihood increases."""
    models: list[_Model] = []
    best = -math.inf
    for order in orders:
        model, score = fit(order)
        if score <= best:
            break
        models.append(model)
        best = score
    return models


def _subsample(interarrival_times: Array) -> Array:
    """Evenly spaced blocks of a long log's interarrival times, rescaled to the mean of the whole log."""
    if len(interarrival_times) <= MAX_FITTED_INTERARRIVALS:
        return interarrival_times
    length = MAX_FITTED_INTERARRIVALS // _SUBSAMPLE_BLOCKS
    firsts = np.linspace(0, len(interarrival_times) - length, _SUBSAMPLE_BLOCKS).astype(int)
    chosen = interarrival_times[(firsts[:, None] + np.arange(length)).ravel()]
    if not chosen.any():
        return interarrival_times
    return np.asarray(chosen * (interarrival_times.mean() / chosen.mean()))


class FittedModels:
    """The fitted arrival processes and service time distributions, in increasing order of size."""

    def __init__(
        self, interarrival_times: Array, services: Array, max_service_phases: int, patience: PH | None = None
    ) -> None:
        self._patience = patience
        interarrival_times = _subsample(interarrival_times)
        points, index = pool_observations(services)

        def arrivals(m: int) -> tuple[MAP, float]:
            process = fit_map(interarrival_times, m)
            penalty = m * m / 2 * math.log(len(interarrival_times))
            return process, log_likelihood(process, interarrival_times) - penalty

        def service(m: int) -> tuple[PH, float]:
            distribution = fit_ph(services, m)
            density = np.maximum(distribution.pdf(points * services.mean()), np.finfo(float).tiny)
            penalty = (m - 0.5) * math.log(len(services))
            return distribution, np.bincount(index) @ np.log(density) - penalty

        self.arrivals = _fits_while_bic_improves((1, 2, 4, 6), arrivals)
        self.service = _fits_while_bic_improves(range(1, max_service_phases + 1), service)

    def _candidates(self, servers: int) -> Iterator[tuple[Queue, Literal["dense", "sparse"]]]:
        """The queues that can be solved in seconds, each with its solver, starting from the best fit."""
        for process in reversed(self.arrivals):
            for distribution in reversed(self.service):
                queue = Queue(process, distribution, servers, patience=self._patience)
                phases = process.phases * state_count(servers, distribution.phases)
                if (100 + servers) * phases**3 <= _MAX_DENSE_OPERATIONS:
                    yield queue, "dense"
                elif distribution.phases > 1 and phases <= _MAX_SPARSE_STATES:
                    yield queue, "sparse"

    def solved(self, servers: int) -> tuple[Queue, Solution | None]:
        """The best model that is solved in seconds, and its solution if it is stable."""
        for queue, method in self._candidates(servers):
            if queue.load >= MAX_STABLE_LOAD and self._patience is None:
                return queue, None
            if method == "dense":
                return queue, solve_if_stable(queue)
            with suppress(ConvergenceError, ModelTooLargeError):
                if map_ph_c_sparse.expected_states(as_markovian(queue)) <= _MAX_SPARSE_STATES:
                    return queue, queue.solve("sparse")
        simplest = Queue(self.arrivals[0], self.service[0], servers, patience=self._patience)
        return simplest, solve_if_stable(simplest)


def solve_if_stable(queue: Queue) -> Solution | None:
    """The solution of the queue, or None if it is unstable."""
    try:
        return queue.solve()
    except UnstableQueueError:
        return None
