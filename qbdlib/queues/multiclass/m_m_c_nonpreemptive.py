"""Several exponential servers of one rate, with Poisson classes and priority without preemption.

The total number present is that of M/M/c, so an arrival waits with Erlang's probability. While all the
servers are busy they act as one of c times the rate. One who waits therefore finds an exponential amount of
work ahead, and is overtaken as at a single server (Kella and Yechiali, 1985).

References
----------
O. Kella and U. Yechiali, "Waiting times in the non-preemptive priority M/M/c queue", Stochastic Models 1
(1985), 257-262.
"""

from typing import Any

import numpy as np

from qbdlib.chains.fluid.infinite_buffer import Above
from qbdlib.distributions.from_transform import TransformedCount
from qbdlib.processes import MMAP, PH, exponential, poisson
from qbdlib.queues.multiclass.fcfs_class import InOrder
from qbdlib.queues.multiclass.m_m_c_nonpreemptive_counts import Present, Streams
from qbdlib.queues.multiclass.model import MulticlassModel
from qbdlib.queues.multiclass.tagged_customer import Ahead, Tagged
from qbdlib.queues.multiclass.workload import Workload
from qbdlib.queues.station.model import MarkovianStation
from qbdlib.queues.station.solvers import map_ph_c


class _Class(InOrder):
    """Its customers start in order, but need not finish so."""

    def _present(self) -> Any:
        model, k, customer = self._model, self._k, self._customer
        higher, lower = float(model.rates[:k].sum()), float(model.rates[k + 1 :].sum())
        streams = Streams(higher, self._rate, lower, model.servers, 1 / customer.law.mean())
        return Present(streams, customer.positive("first wait"), self._rate * self._mean("sojourn"))

    @property
    def decay_rate(self) -> float:
        line = self.number_in_queue
        return line.rate_of_decay() if isinstance(line, TransformedCount) else 0.0


def solve(model: MulticlassModel, service: PH, stable: int) -> list[InOrder]:
    waits, residual = 1.0, 0.0
    if stable == len(model.rates):
        merged = map_ph_c.solve(MarkovianStation(poisson(model.rates.sum()), service, model.servers), "auto")
        waits, residual = merged.wait_probability, merged.residual
    speed = model.servers / service.mean()
    solutions: list[InOrder] = []
    for k in range(stable):
        higher = None
        if k:
            overtaking = MMAP.from_parts(np.array([[[0]], [[model.rates[:k].sum()]]]))
            higher = Workload(overtaking, [exponential(speed)], 1)
        spare = speed * (1 - model.loads[: k + 1].sum())
        work = Above(np.zeros((1, 1)), np.ones(1), np.array([spare]))
        ahead = Ahead(np.array([1 - waits]), work, np.array([[waits]]))
        customer = Tagged(ahead, np.zeros((1, 1)), model.rates[k].reshape(1, 1), service, higher, False)
        solutions.append(_Class(model, k, residual, customer))
    return solutions
