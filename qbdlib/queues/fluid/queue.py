"""The fluid queue that users hold."""

from typing import TYPE_CHECKING

from qbdlib._checks import require_memory
from qbdlib._progress import watched
from qbdlib.distributions.base import Seed
from qbdlib.errors import warn
from qbdlib.queues.fluid.finite_buffer import Bounded
from qbdlib.queues.fluid.infinite_buffer import NeverRising, Unbounded
from qbdlib.queues.fluid.model import FluidModel, require_draining, title
from qbdlib.queues.fluid.solution import FluidSolution, UnitSpeed

if TYPE_CHECKING:
    from qbdlib.simulation.fluid import FluidSimulation

_MATRICES_HELD, _WITH_LAYERS = 16, 60


class FluidQueue(FluidModel):
    """A buffer that fills and drains at rates which the phase of a Markov chain sets.

    Parameters
    ----------
    Q : (m, m) array_like
        The generator of the phases.
    inflow, outflow : array_like
        The rate in each phase, or one number for all. They may be equal in some phases. From an empty buffer,
        no more flows out than flows in.
    capacity : float, optional
        The most that the buffer holds; what overflows is lost. None and `math.inf` both mean no limit.

    Attributes
    ----------
    stationary : ndarray
        The long-run share of time in each phase.

    Examples
    --------
    A source that is on for half of the time, and then sends faster than the link can carry:

    >>> import qbdlib as qbd
    >>> link = qbd.FluidQueue([[-1, 1], [1, -1]], inflow=[0, 3], outflow=2)
    >>> link
    FluidQueue(phases=2, load=0.75)
    >>> round(link.solve().level.sf(2), 6)  # 3 / (4 e)
    0.27591

    References
    ----------
    Anick, D., Mitra, D. and Sondhi, M. M. (1982). Stochastic theory of a data-handling system with multiple
    sources. Bell System Technical Journal 61, 1871-1894.
    """

    @watched("solving the queue")
    def solve(self) -> FluidSolution:
        """The exact stationary solution. With a capacity, the load may be 1 or more.

        Raises
        ------
        UnstableQueueError
            If the level would grow without end.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> link = qbd.FluidQueue([[-1, 1], [1, -1]], inflow=[0, 3], outflow=2, capacity=4)
        >>> round(link.solve().loss_probability, 6)
        0.024193
        """
        require_draining(self)
        held = _MATRICES_HELD if self.capacity is None else _WITH_LAYERS
        require_memory(8 * held * self.Q.size, f"the {title(self)}", "use fewer phases, or call simulate()")
        unit = UnitSpeed(self)
        if not unit.rising:
            return NeverRising(self)
        return Unbounded(self, unit) if self.capacity is None else Bounded(self, unit, self.capacity)

    @watched("simulating the queue")
    def simulate(self, changes: int | None = None, seed: Seed = 0) -> "FluidSimulation":
        """Estimates of the solution's measures, from a seeded run of so many changes of phase.

        By default there are 100,000, or up to a million if the intervals need them. If the changes are too
        few for the intervals to hold, an `AccuracyWarning` says how many it takes.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> level = qbd.FluidQueue([[-1, 1], [1, -1]], [0, 3], 2).simulate().level.mean()
        >>> level.low < 1.5 < level.high
        True
        """
        from qbdlib.simulation.fluid import FluidSimulation

        require_draining(self)
        run = FluidSimulation(self, changes, seed)
        if run.doubt:
            warn(run.doubt)
        return run

    def _repr_markdown_(self) -> str:
        from qbdlib.display.cards import equations, headline, paragraphs, some_rows

        columns = {"share of time": self.stationary, "inflow": self.inflow, "outflow": self.outflow}
        heading = headline(f"A {title(self)}", {"load": self.load})
        return paragraphs(heading, equations({"Q": self.Q}), some_rows("phase", columns))

    def __repr__(self) -> str:
        room = "" if self.capacity is None else f", capacity={self.capacity:.10g}"
        return f"FluidQueue(phases={len(self.Q):,}, load={self.load:.10g}{room})"
