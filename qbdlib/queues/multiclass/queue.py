"""`MulticlassQueue`: the public multiclass model, and the choice of its solver."""

import math
from typing import TYPE_CHECKING, Any

from qbdlib._progress import watched
from qbdlib.distributions.base import Seed
from qbdlib.errors import InvalidModelError, warn
from qbdlib.numerics.tolerances import EQUAL_RATE_TOLERANCE
from qbdlib.processes import MAP, MMAP, PH, poisson
from qbdlib.processes.mmap import marked_superposition
from qbdlib.processes.recurrent_phases import without_unused_phases
from qbdlib.queues.multiclass import m_m_c_nonpreemptive, m_m_c_preemptive, mmap_ph_1
from qbdlib.queues.multiclass.model import MulticlassModel, stable_class_count, title
from qbdlib.queues.multiclass.solution import ClassSolution, MulticlassSolution
from qbdlib.queues.station.model import MarkovianStation

if TYPE_CHECKING:
    from collections.abc import Sequence

    from qbdlib.simulation.multiclass import MulticlassSimulation


def _no_solution(reason: str, advice: str) -> InvalidModelError:
    return InvalidModelError(f"this queue has no exact solution here: {reason}. {advice}, or call simulate()")


def _arrival_processes(model: MulticlassModel) -> list[Any]:
    """The arrival processes without their transient phases: one MMAP, or a MAP for each class."""
    if isinstance(model.arrivals, MMAP):
        return [without_unused_phases(model.arrivals)]
    for k, stream in enumerate(model.arrivals):
        if not isinstance(stream, MAP):
            raise _no_solution(f"the arrivals of class {k} are not a MAP", "Fit one with fit_moments")
    return [without_unused_phases(stream) for stream in model.arrivals]


def _services(model: MulticlassModel) -> list[PH]:
    for k, service in enumerate(model.services):
        if not isinstance(service, PH):
            raise _no_solution(f"the service of class {k} is not phase-type", "Fit a PH with fit_moments")
    return [without_unused_phases(service) for service in model.services]


def _require_exponential(model: MulticlassModel, streams: list[Any], services: list[PH]) -> None:
    """Raise an error unless there is an exact solver for this multiserver queue."""
    needs = f"with {model.servers:,} servers,"
    if model.discipline == "fcfs":
        advice = "For Poisson classes, solve Queue(superpose(*arrivals), mixture(weights, services), servers)"
        raise _no_solution(f"{needs} the classes must have priorities", advice)
    for k, stream in enumerate(streams):
        if stream.phases > 1:
            whose = "the MMAP has" if isinstance(stream, MMAP) else f"those of class {k} have"
            reason = f"{needs} the arrivals must be Poisson, but {whose} {stream.phases:,} phases"
            raise _no_solution(reason, "Use one server")
    for k, service in enumerate(services):
        if service.phases > 1:
            phases = service.phases
            reason = f"{needs} service must be exponential, but that of class {k} has {phases:,} phases"
            raise _no_solution(reason, "Use one server")
        is_same = math.isclose(service.mean(), services[0].mean(), rel_tol=EQUAL_RATE_TOLERANCE)
        if model.discipline == "priority" and not is_same:
            reason = f'{needs} "priority" needs a common service rate, but that of class {k} differs'
            raise _no_solution(reason, "Give all classes the same rate")
    if model.discipline == "preemptive" and len(services) > 2:
        reason = f"{needs} preemption is solved for two classes, and there are {len(services)}"
        raise _no_solution(reason, "Leave out class 2 and below, which do not affect the first two")


class MulticlassQueue(MulticlassModel):
    """A queue with identical servers, several customer classes and infinite capacity.

    Parameters
    ----------
    arrivals : MMAP, or a list of independent processes
        One for each class. As for a `Queue`, a distribution stands for the renewal process with those
        interarrival times.
    services : list of distributions
    servers : int
    discipline : {"fcfs", "priority", "preemptive"}
        First come, first served (FCFS); non-preemptive priority; or preemptive-resume priority. Class 0 has
        the highest priority, and each class is served FCFS. Under "priority", a service is never interrupted.
        Under "preemptive", an arrival who finds no free server preempts the latest customer of the lowest
        class in service, if that class is lower. The preempted service later resumes where it stopped.

    Attributes
    ----------
    rates, loads : ndarray
        The arrival rate of each class, and its load per server.

    Examples
    --------
    >>> import qbdlib as qbd
    >>> arrivals = [qbd.poisson(1.6), qbd.poisson(0.8)]
    >>> queue = qbd.MulticlassQueue(arrivals, [qbd.exponential(2), qbd.exponential(1)], 2, "preemptive")
    >>> queue
    MulticlassQueue(2 classes at 2 servers, preemptive priority, load=0.8)
    >>> [round(one.sojourn_time.mean(), 6) for one in queue.solve().classes]
    [0.595238, 3.603886]
    """

    @watched("solving the queue")
    def solve(self) -> MulticlassSolution:
        """The exact stationary solution. The higher classes are solved even if lower ones are unstable.

        With one server, any MMAP, phase-type service times and discipline are allowed. Several servers need
        Poisson arrivals and exponential service: a common rate under "priority", or two classes with any
        rates under "preemptive".

        Raises
        ------
        InvalidModelError
            For any other queue; use `simulate` instead.
        UnstableQueueError
            If no class is stable.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> queue = qbd.MulticlassQueue([qbd.poisson(1)] * 2, [qbd.exponential(8), qbd.erlang(2, 4)])
        >>> round(queue.solve().classes[0].waiting_time.mean(), 6)  # the Pollaczek-Khinchine formula
        0.541667

        References
        ----------
        Cobham, A. (1954). Priority assignment in waiting line problems. Journal of the Operations Research
        Society of America 2, 70-76.
        """
        streams, services = _arrival_processes(self), _services(self)
        if self.servers > 1:
            _require_exponential(self, streams, services)
        n_stable = stable_class_count(self)
        solutions: Sequence[ClassSolution]
        if self.servers == 1:
            arrivals = streams[0] if isinstance(streams[0], MMAP) else marked_superposition(streams)
            solutions = mmap_ph_1.solve(self, arrivals, services, n_stable)
        elif self.discipline == "priority":
            solutions = m_m_c_nonpreemptive.solve(self, services[0], n_stable)
        else:
            high_priority = MarkovianStation(poisson(self.rates[0]), services[0], self.servers)
            solutions = m_m_c_preemptive.solve(self, high_priority, n_stable)
        return MulticlassSolution(self, solutions)

    @watched("simulating the queue")
    def simulate(self, customers: int = 100_000, seed: Seed = 0) -> "MulticlassSimulation":
        """Simulation estimates for each class, as for a `Queue`. `customers` is the total of all classes.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> queue = qbd.MulticlassQueue([qbd.poisson(1)] * 2, [qbd.deterministic(0.25)] * 2, 1, "priority")
        >>> wait = queue.simulate(20_000).classes[1].waiting_time.mean()
        >>> wait.low < 1 / 6 < wait.high  # Cobham's formula
        True
        """
        from qbdlib.simulation.multiclass import MulticlassSimulation

        run = MulticlassSimulation(self, customers, seed)
        if run.doubt:
            warn(run.doubt)
        return run

    def _repr_markdown_(self) -> str:
        from qbdlib.display.cards import headline, paragraphs, table

        parts = zip(self.rates.tolist(), self.services, self.loads.tolist(), strict=True)
        rows = {str(k): (rate, service.mean(), load) for k, (rate, service, load) in enumerate(parts)}
        header = "class", "arrival rate", "mean service", "load"
        return paragraphs(headline(title(self), {"load": self.load}), table(rows, header))

    def __repr__(self) -> str:
        return f"MulticlassQueue({title(self)}, load={self.load:.10g})"
