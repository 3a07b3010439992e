"""The public `Queue` class: a single-station model, with methods that choose a solver and run it."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Literal

from numpy.typing import ArrayLike

from qbdlib._checks import as_count
from qbdlib._progress import watched
from qbdlib.chains.qbd import QBD
from qbdlib.distributions.base import Continuous, Seed, without_fallback
from qbdlib.errors import InvalidModelError, warn
from qbdlib.processes import exponential
from qbdlib.processes.general.distribution import GeneralDistribution
from qbdlib.processes.recurrent_phases import without_unused_phases
from qbdlib.queues.station.blocks.level_by_level import StationChain
from qbdlib.queues.station.measures.padded_solution import PaddedSolution
from qbdlib.queues.station.measures.solution import Solution
from qbdlib.queues.station.model import PARTS, StationModel, as_markovian, is_markovian, parts_of
from qbdlib.queues.station.solvers.selection import choose_solvers, solve_with_fallback, solvers_for
from qbdlib.simulation import Simulation

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from qbdlib.display.generators import ChainView
    from qbdlib.queues.station.measures.transient import QueueTransient


class Queue(StationModel):
    """A single-station queue with identical servers and first-come, first-served (FCFS) discipline.

    Parameters
    ----------
    arrivals : MAP, BMAP, DMAP or a distribution
        A distribution stands for the renewal process with that interarrival-time distribution.
    service : a distribution, or a MAP
        A MAP gives Markov-modulated service by a single server. Its events are the service completions, and
        its phase is frozen while the server is idle.
    servers : int
        The number of servers, or `math.inf` for an infinite-server queue.
    capacity : int, optional
        The maximum number of customers in the system, including those in service. Arrivals that find the
        system full are blocked and lost. None and `math.inf` both mean infinite capacity.
    patience : a distribution, optional
        The time after which a customer who is still waiting abandons (reneges).

    Notes
    -----
    A distribution is a PH, a `deterministic` time, or a non-negative distribution of scipy.stats; in discrete
    time it is a DPH. `simulate` accepts every such queue. The manual's table of solvers lists the queues
    that `solve` accepts.

    Examples
    --------
    Two servers at load 3/4, for which Erlang's C formula gives 9/14:

    >>> import qbdlib as qbd
    >>> queue = qbd.Queue(qbd.poisson(3), qbd.exponential(2), servers=2)
    >>> queue
    Queue(M/M/2, load=0.75, phases per level=1)
    >>> round(queue.solve().wait_probability, 6)
    0.642857
    """

    @watched("solving the queue")
    def solve(
        self, method: Literal["auto", "dense", "sparse", "cyclic", "substitution"] = "auto"
    ) -> Solution:
        """The exact stationary solution.

        Parameters
        ----------
        method : {"auto", "dense", "sparse", "cyclic", "substitution"}
            "auto" chooses the cheapest solver. In continuous time, "dense" works on dense blocks and is
            accurate to rounding error. "sparse" iterates to a relative error of 1e-8, and can handle hundreds
            of servers with phase-type service. For a queue with neither capacity nor patience, "cyclic" and
            "substitution" select the dense solver, with R computed by cyclic reduction or by successive
            substitution (see `rate_matrix`).

        Raises
        ------
        InvalidModelError
            If there is no exact solver for this queue; use `approximated` or `simulate`.
        UnstableQueueError
            If the queue has no steady state.
        ModelTooLargeError
            If the chain would not fit in memory. This is checked before solving.
        ConvergenceError
            If an iteration does not converge.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> solution = qbd.Queue(qbd.poisson(1), qbd.erlang(2, 4)).solve()
        >>> round(solution.waiting_time.mean(), 9)  # the Pollaczek-Khinchine formula
        0.375

        References
        ----------
        Neuts, M. F. (1981). Matrix-Geometric Solutions in Stochastic Models. Johns Hopkins University Press.
        """
        reduced = _without_unused_phases(self)
        solvers = choose_solvers(reduced, method)
        self.require_stable()
        solution = solve_with_fallback(solvers, reduced, method)
        return solution if reduced is self else PaddedSolution(self, solution)

    @watched("fitting phase-type distributions")
    def approximated(self, phases: int, only: str | Sequence[str] | None = None) -> "Queue":
        """The same queue, with each general distribution replaced by a PH distribution of order `phases`.

        Each fit matches the mean, so the load is unchanged. It also matches the variance to about 0.01%,
        unless the variance is infinite or the squared coefficient of variation is below 1 / `phases`, as for
        a constant. If no solver accepts the result with phase-type patience, the patience is made
        exponential, with a warning.

        Parameters
        ----------
        phases : int
        only : {"arrivals", "service", "patience"} or a list of them, optional
            The parts to fit; the others are left unchanged. Every fit adds an error, so fit only what `solve`
            needs. The error that `solve` raises names those parts.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> from scipy import stats
        >>> queue = qbd.Queue(qbd.poisson(2), stats.lognorm(0.8), servers=4)
        >>> queue.approximated(3)
        Queue(M/PH(3)/4, load=0.6885638822, phases per level=15)
        >>> qbd.Queue(qbd.deterministic(2), stats.lognorm(0.8)).approximated(3, only="service").kendall
        'D/PH(3)/1'
        """
        from qbdlib.fitting.ph_approximation import fit_general

        count, chosen = as_count(phases, "phases"), _as_parts(only)
        arrivals, service, patience = (
            fit_general(part, count) if isinstance(part, GeneralDistribution) and name in chosen else part
            for name, part in parts_of(self).items()
        )
        fitted = Queue(arrivals, service, self.servers, self.capacity, patience)
        if self.patience is None or "patience" not in chosen or has_exact_solver(fitted):
            return fitted
        given = self.patience
        if isinstance(given, GeneralDistribution):
            exponential_patience = fit_general(given, 1)
        else:
            exponential_patience = exponential(1 / given.mean())
        message = (
            f"no solver accepts the {fitted.kendall} queue, so its patience is now exponential, which may be "
            "a poor match; simulate() shows the size of the error"
        )
        warn(message)
        return Queue(arrivals, service, self.servers, self.capacity, exponential_patience)

    @watched("simulating the queue")
    def simulate(self, customers: int = 100_000, seed: Seed = 0) -> Simulation:
        """Estimates of the solution's measures, with confidence intervals, from a seeded simulation.

        The system starts empty. `customers` customers are observed after a warm-up period, whose length is
        derived from the model. If they are too few for valid intervals, an `AccuracyWarning` says how many
        are needed.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> run = qbd.Queue(qbd.poisson(1), qbd.exponential(2)).simulate(20_000)
        >>> wait = run.waiting_time.mean()
        >>> wait.low < 0.5 < wait.high
        True

        References
        ----------
        Kiefer, J. and Wolfowitz, J. (1955). On the theory of queues with many servers. Transactions of the
        American Mathematical Society 78, 1-18.
        """
        self.require_stable()
        run = Simulation(self, customers, seed)
        if run.doubt:
            warn(run.doubt)
        return run

    @watched("computing the transient distribution")
    def transient(self, times: ArrayLike, start: int = 0) -> "QueueTransient":
        """The transient distribution of the number in the system at each of the `times`, by uniformization.

        The probabilities are accurate to 1e-9. The queue need not be stable.

        Parameters
        ----------
        times : array_like
        start : int
            The number in the system at time 0. The services in progress have just begun, and the arrival
            phase has its stationary distribution.

        Returns
        -------
        QueueTransient
            With `number_in_system[i]` and `number_in_queue[i]`, the distributions at `times[i]`.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> transient = qbd.Queue(qbd.poisson(1), qbd.exponential(2)).transient([1, 100])
        >>> [round(number.pmf(0), 6) for number in transient.number_in_system]
        [0.633795, 0.5]

        References
        ----------
        Jensen, A. (1953). Markoff chains as an aid in the study of Markoff processes. Skandinavisk
        Aktuarietidskrift 36, 87-91.
        """
        from qbdlib.queues.station.measures.transient import QueueTransient

        return QueueTransient(
            as_markovian(self, "transient()"),
            times,
            start,
            lambda: without_fallback(self.solve().number_in_system),
        )

    @cached_property
    @watched("finding the busy period")
    def busy_period(self) -> Continuous:
        """The steady-state distribution of the time from an arrival at an empty system until it is empty.

        In an unstable queue the busy period is infinite with positive probability, and its mean is `inf`.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> round(qbd.Queue(qbd.poisson(1), qbd.exponential(3)).busy_period.mean(), 9)  # 1 / (3 - 1)
        0.5
        >>> round(qbd.Queue(qbd.poisson(4), qbd.exponential(1)).busy_period.cdf(1000), 9)  # P(it ends)
        0.25
        """
        from qbdlib.queues.station.measures.transient import busy_period

        return busy_period(as_markovian(self, "busy_period"))

    def time_to_reach(self, number: int, start: int = 0) -> Continuous:
        """The distribution of the first-passage time from `start` to `number` customers in the system.

        `start` may be above or below `number`. The initial phases are as in `transient`.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> round(qbd.Queue(qbd.poisson(1), qbd.exponential(2)).time_to_reach(3).mean(), 9)  # 1 + 3 + 7
        11.0
        """
        from qbdlib.queues.station.measures.transient import time_to_reach

        return time_to_reach(as_markovian(self, "time_to_reach()"), number, start)

    def chain(self) -> QBD:
        """The underlying QBD, whose level is the number in the system. The chain is built but not solved.

        A state is a tuple: the level; the arrival phase, if there are several; and, if service has several
        phases, the phase of the one server (or "idle") or a tuple of the numbers of servers in each phase.

        Raises
        ------
        InvalidModelError
            For several servers in discrete time, whose level can fall by more than one in a slot.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> chain = qbd.Queue(qbd.poisson(1), qbd.erlang(2, 4)).chain()
        >>> chain.states(2)
        [(2, 0), (2, 1)]
        >>> chain.down
        array([[0., 0.],
               [4., 0.]])
        >>> chain.generator(2)
        array([[-1.,  1.,  0.],
               [ 0., -5.,  4.],
               [ 4.,  0., -5.]])
        """
        from qbdlib.chains.representations.level_by_level import ModelRepresentation

        listing = StationChain(as_markovian(self, "chain()"))
        if listing.skips_levels_down:
            raise InvalidModelError(
                f"several services of the {self.kendall} queue can end in one slot, so its chain is of "
                "GI/M/1 type, not a QBD; diagram() draws it, and solve().level(k) gives its probabilities"
            )
        return QBD.from_source(ModelRepresentation(listing))

    @watched("drawing")
    def diagram(self, levels: int | None = None) -> "Figure":
        """The transition diagram of the first levels, or of their blocks if there are too many states.

        Parameters
        ----------
        levels : int, optional
            How many levels to draw. By default as many as fit across a page.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> figure = qbd.Queue(qbd.poisson(1), qbd.erlang(2, 4)).diagram()
        """
        from qbdlib.display.levels import level_diagram

        return level_diagram(self._view(), levels, f"The {self.kendall} queue")

    def _view(self) -> "ChainView":
        from qbdlib.display.generators import ChainView

        chain = StationChain(as_markovian(self, "diagram()"))
        ends = chain.last_level, chain.repeats_from
        return ChainView(
            chain.phases, chain.states, chain.row, self.discrete, *ends, 0, chain.state_description
        )

    def _repr_markdown_(self) -> str:
        from qbdlib.display.cards import headline, paragraphs
        from qbdlib.display.generators import chain_card

        facts = {"arrival rate": self.arrivals.rate, "mean service": self.service.mean()}
        if self.patience is not None:
            facts["mean patience"] = self.patience.mean()
        if not self.unlimited:
            facts["load"] = self.load
        if is_markovian(self):
            details = chain_card(self._view())
        elif has_exact_solver(self):
            details = "Its chain is not a QBD, but `solve()` is exact."
        else:
            details = "There is no exact solver for it; see `approximated(phases)` and `simulate()`."
        return paragraphs(headline(f"{self.kendall} queue", facts), details)

    def __repr__(self) -> str:
        if self.unlimited:
            return f"Queue({self.kendall}, offered load={self.offered_load:.10g})"
        if not is_markovian(self):
            return f"Queue({self.kendall}, load={self.load:.10g})"
        from qbdlib.display.cards import format_number

        phases = format_number(StationChain(as_markovian(self)).phases(self.servers))
        return f"Queue({self.kendall}, load={self.load:.10g}, phases per level={phases})"


def _as_parts(only: str | Sequence[str] | None) -> Sequence[str]:
    """Validate the argument `only`, and return the names of the parts that it selects."""
    if only is None:
        return PARTS
    chosen = list(only) if isinstance(only, list | tuple | set) else [only]
    if not chosen or not all(isinstance(name, str) and name in PARTS for name in chosen):
        raise InvalidModelError(
            f'only must be "arrivals", "service" or "patience", or a list of them; got {only!r:.60}'
        )
    return list(map(str, chosen))


def has_exact_solver(queue: Queue) -> bool:
    """Whether some exact solver accepts the queue."""
    return bool(solvers_for(_without_unused_phases(queue).kind))


def _without_unused_phases(queue: Queue) -> Queue:
    """The queue without its phases of stationary probability zero; the same object if it has none."""
    arrivals, service = without_unused_phases(queue.arrivals), without_unused_phases(queue.service)
    if arrivals is queue.arrivals and service is queue.service:
        return queue
    return Queue(arrivals, service, queue.servers, queue.capacity, queue.patience)
