"""The MMAP[K]/PH[K]/1 queue under FCFS or priority, by fluid-queue analysis of the workload.

This module finds the workload that an arrival of each class has ahead of it. Under FCFS, that is the total
workload. Under preemptive priority, it is the workload of the class and of the higher classes.

Under non-preemptive priority, the residual service time of a lower-class customer is added. A lower-class
service starts only when the workload of the other classes is 0, so these services act as a second source at
level 0 of the same fluid queue. Their starting rates, by arrival phase, follow from the waiting times of the
lower classes. The classes are therefore solved from the lowest priority upwards.
"""

from collections.abc import Sequence

import numpy as np

from qbdlib._checks import Array, require_memory
from qbdlib.chains.fluid.infinite_buffer import MatrixExponentialTail
from qbdlib.numerics.gth import kron, stationary_vector
from qbdlib.processes import MMAP, PH
from qbdlib.queues.multiclass.fcfs_class import FCFSClassSolution
from qbdlib.queues.multiclass.model import MulticlassModel
from qbdlib.queues.multiclass.tagged_customer import TaggedCustomer, WorkAhead
from qbdlib.queues.multiclass.workload import Workload

_MATRICES_HELD = 12  # work arrays, for the memory estimate


def _work_ahead(work: Workload, k: int, idle: Array, positive_work: MatrixExponentialTail) -> WorkAhead:
    """The workload that a class-k arrival finds, from the time-stationary workload."""
    arriving = work.arrivals.blocks[k + 1] / work.arrivals.rates[k]
    return WorkAhead(idle @ arriving, positive_work, work.fluid.Psi[positive_work.kept] @ arriving)


def _workload_with_residual_service(
    work: Workload, idle: Array, starts: dict[int, Array]
) -> MatrixExponentialTail:
    """The workload including the residual service time of a lower class.

    Services of the lower class k start at the rates `starts[k]`, by arrival phase.
    """
    fluid, own = work.fluid, work.fluid.above
    entering, mass = work.up_phase_flows(starts)
    entering += idle @ fluid.falling_to_rising
    inflow = (entering + mass @ fluid.K)[own.kept]
    mass[own.kept] = own.mass * own.chain.solve_right(inflow / own.mass)
    return MatrixExponentialTail(fluid.K, mass, entering)


def _saturated_start_rates(work: Workload, k: int) -> Array:
    """The rates at which class-k services start, by arrival phase, if its queue is never empty."""
    fluid, service = work.fluid, work.services[k]
    start_to_start = kron(np.eye(work.arrivals.phases), service.alpha[None]) @ fluid.Psi[work.phases_of[k]]
    return np.asarray(stationary_vector(start_to_start) * fluid.mass_at_zero.sum() / service.mean())


def solve(
    model: MulticlassModel, arrivals: MMAP, services: Sequence[PH], n_stable: int
) -> list[FCFSClassSolution]:
    """The solutions of the first `n_stable` classes, which are the stable ones."""
    size = arrivals.phases * sum(service.phases for service in services)
    n_fluids = 1 if model.discipline == "fcfs" else n_stable
    what = f"the workload of these classes, with {size:,} phases,"
    n_bytes = 8 * (_MATRICES_HELD + 4 * n_fluids) * size**2
    require_memory(n_bytes, what, "use fewer phases, or call simulate()")
    generator = arrivals.merged.D0 + arrivals.merged.D1

    def customer(k: int, ahead: WorkAhead, higher: Workload | None) -> TaggedCustomer:
        is_preemptive = model.discipline == "preemptive"
        return TaggedCustomer(ahead, generator, arrivals.blocks[k + 1], services[k], higher, is_preemptive)

    if model.discipline == "fcfs":
        work = Workload(arrivals, services, n_stable)
        fluid = work.fluid
        work_ahead = (_work_ahead(work, k, fluid.mass_at_zero, fluid.above) for k in range(n_stable))
        return [
            FCFSClassSolution(model, k, fluid.residual, customer(k, ahead, None))
            for k, ahead in enumerate(work_ahead)
        ]

    solutions: list[FCFSClassSolution] = []
    starts: dict[int, Array] = {}
    served = services[: n_stable + 1]  # of the unstable classes, only the first ever reaches the server
    workloads = [Workload(arrivals, services[:count], count) for count in range(1, n_stable + 1)]
    idle = workloads[-1].fluid.mass_at_zero * (n_stable == len(services))
    for k in reversed(range(n_stable)):
        if model.discipline == "preemptive" or k + 1 == len(served):
            work = workloads[k]
            empty, positive_work = work.fluid.mass_at_zero, work.fluid.above
        else:
            work = Workload(arrivals, served, k + 1)
            if not starts:
                starts[n_stable] = _saturated_start_rates(work, n_stable)
            empty, positive_work = idle, _workload_with_residual_service(work, idle, starts)
        tagged = customer(k, _work_ahead(work, k, empty, positive_work), workloads[k - 1] if k else None)
        if k and model.discipline == "priority":
            starts[k] = arrivals.rates[k] * tagged.phase_at_start()
        phase_distribution = empty + positive_work.mass @ work.fluid.Psi[positive_work.kept]
        residual = float(np.abs(phase_distribution - arrivals.stationary).sum())
        solutions.insert(0, FCFSClassSolution(model, k, residual, tagged))
    return solutions
