"""The public class `FluidQueue`: a Markov-modulated fluid queue."""

from typing import TYPE_CHECKING

from qbdlib._checks import require_memory
from qbdlib._progress import watched
from qbdlib.distributions.base import Seed
from qbdlib.errors import warn
from qbdlib.queues.fluid.finite_buffer import FiniteBufferSolution
from qbdlib.queues.fluid.infinite_buffer import EmptyBufferSolution, InfiniteBufferSolution
from qbdlib.queues.fluid.model import FluidModel, require_stable_fluid, title
from qbdlib.queues.fluid.solution import FluidSolution, UnitRateModel

if TYPE_CHECKING:
    from qbdlib.simulation.fluid import FluidSimulation

# The number of m x m matrices that each solver stores, for the memory estimate.
_INFINITE_BUFFER_MATRICES, _FINITE_BUFFER_MATRICES = 16, 60


class FluidQueue(FluidModel):
    """A Markov-modulated fluid queue: a buffer whose flow rates depend on the phase of a Markov chain.

    Parameters
    ----------
    Q : (m, m) array_like
        The infinitesimal generator of the phase process.
    inflow, outflow : array_like
        The rate in each phase, or one number for all. They may be equal in some phases. While the buffer is
        empty, the actual outflow is at most the inflow.
    capacity : float, optional
        The buffer size. Fluid that overflows is lost. None and `math.inf` both mean an infinite buffer.

    Attributes
    ----------
    stationary : ndarray
        The stationary distribution of the phase process.

    Examples
    --------
    An on-off source that is on half of the time, with a peak rate above the rate of the link:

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
            If the buffer is infinite and the level has no stationary distribution.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> link = qbd.FluidQueue([[-1, 1], [1, -1]], inflow=[0, 3], outflow=2, capacity=4)
        >>> round(link.solve().loss_probability, 6)
        0.024193
        """
        require_stable_fluid(self)
        matrices = _INFINITE_BUFFER_MATRICES if self.capacity is None else _FINITE_BUFFER_MATRICES
        n_bytes = 8 * matrices * self.Q.size
        require_memory(n_bytes, f"the {title(self)}", "use fewer phases, or call simulate()")
        unit = UnitRateModel(self)
        if not unit.rising:
            return EmptyBufferSolution(self)
        if self.capacity is None:
            return InfiniteBufferSolution(self, unit)
        return FiniteBufferSolution(self, unit, self.capacity)

    @watched("simulating the queue")
    def simulate(self, changes: int | None = None, seed: Seed = 0) -> "FluidSimulation":
        """Estimates of the stationary measures, from a seeded simulation of `changes` phase transitions.

        The default is 100,000 transitions, or up to a million if the confidence intervals need them. If there
        are too few for valid intervals, an `AccuracyWarning` says how many are needed.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> level = qbd.FluidQueue([[-1, 1], [1, -1]], [0, 3], 2).simulate().level.mean()
        >>> level.low < 1.5 < level.high
        True
        """
        from qbdlib.simulation.fluid import FluidSimulation

        require_stable_fluid(self)
        run = FluidSimulation(self, changes, seed)
        if run.doubt:
            warn(run.doubt)
        return run

    def _repr_markdown_(self) -> str:
        from qbdlib.display.cards import abridged_table, equations, headline, paragraphs

        columns = {"stationary probability": self.stationary, "inflow": self.inflow, "outflow": self.outflow}
        heading = headline(f"A {title(self)}", {"load": self.load})
        return paragraphs(heading, equations({"Q": self.Q}), abridged_table("phase", columns))

    def __repr__(self) -> str:
        capacity = "" if self.capacity is None else f", capacity={self.capacity:.10g}"
        return f"FluidQueue(phases={len(self.Q):,}, load={self.load:.10g}{capacity})"
