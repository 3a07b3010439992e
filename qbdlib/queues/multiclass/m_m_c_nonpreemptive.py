"""Waiting times in the M/M/c non-preemptive priority queue with a common service rate (Kella and Yechiali).

The total number in the system is that of the M/M/c queue, so the probability of waiting is given by the
Erlang C formula. While all c servers are busy, they act as one server of c times the rate. A customer who
waits therefore finds an exponentially distributed workload ahead, and is overtaken by the higher classes as
in a single-server queue.

References
----------
O. Kella and U. Yechiali, "Waiting times in the non-preemptive priority M/M/c queue", Stochastic Models 1
(1985), 257-262.
"""

from typing import Any

import numpy as np

from qbdlib.chains.fluid.infinite_buffer import MatrixExponentialTail
from qbdlib.distributions.from_transform import CountFromTransform
from qbdlib.processes import MMAP, PH, exponential, poisson
from qbdlib.queues.multiclass.fcfs_class import FCFSClassSolution
from qbdlib.queues.multiclass.m_m_c_nonpreemptive_counts import NonpreemptiveClassCount, PriorityParameters
from qbdlib.queues.multiclass.model import MulticlassModel
from qbdlib.queues.multiclass.tagged_customer import TaggedCustomer, WorkAhead
from qbdlib.queues.multiclass.workload import Workload
from qbdlib.queues.station.model import MarkovianStation
from qbdlib.queues.station.solvers import map_ph_c


class _NonpreemptiveClassSolution(FCFSClassSolution):
    """A class whose customers start service in order of arrival, but may depart in another order."""

    def _solve_number_in_system(self) -> Any:
        model, k, customer = self._model, self._k, self._customer
        higher, lower = float(model.rates[:k].sum()), float(model.rates[k + 1 :].sum())
        parameters = PriorityParameters(higher, self._rate, lower, model.servers, 1 / customer.service.mean())
        wait_probability = customer.positive_probability("first wait")
        return NonpreemptiveClassCount(parameters, wait_probability, self._rate * self._mean("sojourn"))

    @property
    def decay_rate(self) -> float:
        queue_length = self.number_in_queue
        return queue_length.rate_of_decay() if isinstance(queue_length, CountFromTransform) else 0.0


def solve(model: MulticlassModel, service: PH, n_stable: int) -> list[FCFSClassSolution]:
    """The solutions of the first `n_stable` classes, which are the stable ones."""
    wait_probability, residual = 1.0, 0.0
    if n_stable == len(model.rates):
        merged = map_ph_c.solve(MarkovianStation(poisson(model.rates.sum()), service, model.servers), "auto")
        wait_probability, residual = merged.wait_probability, merged.residual
    total_rate = model.servers / service.mean()
    solutions: list[FCFSClassSolution] = []
    for k in range(n_stable):
        higher = None
        if k:
            overtaking = MMAP.from_parts(np.array([[[0]], [[model.rates[:k].sum()]]]))
            higher = Workload(overtaking, [exponential(total_rate)], 1)
        work_decay_rate = total_rate * (1 - model.loads[: k + 1].sum())
        work = MatrixExponentialTail(np.zeros((1, 1)), np.ones(1), np.array([work_decay_rate]))
        ahead = WorkAhead(np.array([1 - wait_probability]), work, np.array([[wait_probability]]))
        own = model.rates[k].reshape(1, 1)
        customer = TaggedCustomer(ahead, np.zeros((1, 1)), own, service, higher, preemptive=False)
        solutions.append(_NonpreemptiveClassSolution(model, k, residual, customer))
    return solutions
