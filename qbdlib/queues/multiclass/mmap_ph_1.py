"""MMAP[K]/PH[K]/1: the work that an arrival of each class finds ahead of it.

First come, first served, that is all the work. Under preemption it is that of the class and of the higher
ones. Without preemption the rest of a lower service is added. Lower services start only when that work is
0, so they act as a second source at the floor of the same fluid. How often they start, and in which arrival
phase, is known once the lower classes' waits are. So the classes are solved from the lowest upwards.
"""

from collections.abc import Sequence

import numpy as np

from qbdlib._checks import Array, require_memory
from qbdlib.chains.fluid.infinite_buffer import Above
from qbdlib.numerics.gth import kron, stationary_vector
from qbdlib.processes import MMAP, PH
from qbdlib.queues.multiclass.fcfs_class import InOrder
from qbdlib.queues.multiclass.model import MulticlassModel
from qbdlib.queues.multiclass.tagged_customer import Ahead, Tagged
from qbdlib.queues.multiclass.workload import Workload

_MATRICES_HELD = 12


def _ahead(work: Workload, k: int, idle: Array, above: Above) -> Ahead:
    arriving = work.arrivals.blocks[k + 1] / work.arrivals.rates[k]
    return Ahead(idle @ arriving, above, work.fluid.Psi[above.kept] @ arriving)


def _with_lower(work: Workload, idle: Array, starts: dict[int, Array]) -> Above:
    """The work with the rest of a lower service, when those of class k start at the rates `starts[k]`."""
    fluid, own = work.fluid, work.fluid.above
    entering, mass = work.from_starts(starts)
    entering += idle @ fluid.turning_up
    inflow = (entering + mass @ fluid.K)[own.kept]
    mass[own.kept] = own.mass * own.chain.right(inflow / own.mass)
    return Above(fluid.K, mass, entering)


def _ever_waiting(work: Workload, k: int) -> Array:
    """The rates at which the services of class k start, if one does whenever the higher work is done."""
    fluid, service = work.fluid, work.services[k]
    start_to_start = kron(np.eye(work.arrivals.phases), service.alpha[None]) @ fluid.Psi[work.phases_of[k]]
    return np.asarray(stationary_vector(start_to_start) * fluid.at_floor.sum() / service.mean())


def solve(model: MulticlassModel, arrivals: MMAP, services: Sequence[PH], stable: int) -> list[InOrder]:
    size = arrivals.phases * sum(service.phases for service in services)
    fluids = 1 if model.discipline == "fcfs" else stable
    what = f"the work of these classes, with {size:,} phases,"
    require_memory(8 * (_MATRICES_HELD + 4 * fluids) * size**2, what, "use fewer phases, or call simulate()")
    generator = arrivals.merged.D0 + arrivals.merged.D1

    def customer(k: int, ahead: Ahead, higher: Workload | None) -> Tagged:
        is_preemptive = model.discipline == "preemptive"
        return Tagged(ahead, generator, arrivals.blocks[k + 1], services[k], higher, is_preemptive)

    if model.discipline == "fcfs":
        work = Workload(arrivals, services, stable)
        fluid = work.fluid
        found = (_ahead(work, k, fluid.at_floor, fluid.above) for k in range(stable))
        return [InOrder(model, k, fluid.residual, customer(k, ahead, None)) for k, ahead in enumerate(found)]

    solutions: list[InOrder] = []
    starts: dict[int, Array] = {}
    served = services[: stable + 1]  # of the unstable classes, only the first ever reaches the server
    works = [Workload(arrivals, services[:count], count) for count in range(1, stable + 1)]
    idle = works[-1].fluid.at_floor * (stable == len(services))
    for k in reversed(range(stable)):
        if model.discipline == "preemptive" or k + 1 == len(served):
            work = works[k]
            empty, above = work.fluid.at_floor, work.fluid.above
        else:
            work = Workload(arrivals, served, k + 1)
            if not starts:
                starts[stable] = _ever_waiting(work, stable)
            empty, above = idle, _with_lower(work, idle, starts)
        tagged = customer(k, _ahead(work, k, empty, above), works[k - 1] if k else None)
        if k and model.discipline == "priority":
            starts[k] = arrivals.rates[k] * tagged.phase_at_start()
        shares = empty + above.mass @ work.fluid.Psi[above.kept]
        solutions.insert(0, InOrder(model, k, float(np.abs(shares - arrivals.stationary).sum()), tagged))
    return solutions
