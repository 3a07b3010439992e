"""The class `QBD`: a quasi-birth-and-death process, specified by its blocks or by transition rules."""

from typing import TYPE_CHECKING, Any, Self

from numpy.typing import ArrayLike

from qbdlib._base import Immutable, Public
from qbdlib._checks import Array, as_count
from qbdlib._progress import watched
from qbdlib.chains.cyclic_reduction import Method
from qbdlib.chains.level_dependent.structure import Blocks, State, with_diagonal
from qbdlib.chains.representations.base import Representation
from qbdlib.chains.representations.from_blocks import BlockRepresentation, Boundary, from_blocks
from qbdlib.chains.representations.solution import ChainSolution
from qbdlib.distributions.base import Continuous, PointMassAtZero
from qbdlib.errors import InvalidModelError, UndefinedError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from qbdlib.chains.representations.transient import ChainTransient, Start
    from qbdlib.chains.rules.moves import Moves
    from qbdlib.display.generators import ChainView


class QBD(Immutable, Public):
    """A quasi-birth-and-death process: a Markov chain on levels 0, 1, ..., skip-free in both directions.

    Each transition changes the level by at most one. Give the blocks here, or give the transition rules to
    `QBD.from_rules`.

    Parameters
    ----------
    down, local, up : (m, m) array_like
        The blocks of every repeating level, from a generator or a transition matrix.
    boundary : sequence of (down, local, up), optional
        The blocks of levels 0, 1, ... before the repeating ones; level 0 has None for `down`. These
        levels may have any number of phases, but the last has m. By default level 0 repeats too,
        without its downward transitions.
    last_level : int, optional
        The top level of a finite chain. It comes after the boundary.
    last : (down, local), optional
        The blocks of the top level, of m phases. By default it repeats, without its upward transitions.

    Examples
    --------
    M/M/1 with arrivals at rate 1 and service at rate 2:

    >>> import qbdlib as qbd
    >>> chain = qbd.QBD(down=2, local=-3, up=1)
    >>> chain.local
    array([[-3.]])
    >>> round(chain.solve().levels.mean(), 12)
    1.0

    References
    ----------
    Latouche, G. and Ramaswami, V. (1999). Introduction to Matrix Analytic Methods in Stochastic
    Modeling. SIAM.
    """

    _source: Representation

    @watched("checking the blocks")
    def __init__(
        self,
        down: ArrayLike,
        local: ArrayLike,
        up: ArrayLike,
        boundary: Boundary = (),
        last_level: int | None = None,
        last: tuple[ArrayLike, ArrayLike] | None = None,
    ) -> None:
        self._set(_source=from_blocks((down, local, up), boundary, last_level, last))

    @classmethod
    @watched("enumerating the states")
    def from_rules(cls, start: State, moves: "Moves", repeats_from: int | None = None) -> Self:
        """The continuous-time chain on all the states that are reachable from `start` under `moves`.

        A finite chain is solved directly. An infinite chain is solved by the matrix-geometric method if
        `repeats_from` is given. Otherwise it is truncated at a level where the probabilities and the mean
        are accurate to 1e-12, and that level is raised for any later query that needs it.

        Parameters
        ----------
        start : tuple
            Any state. A state is a tuple that begins with its level, a non-negative integer. The rest is
            the phase. It may hold numbers, text or tuples, but must take finitely many values in each level.
        moves : callable
            `moves(state)` yields pairs (next state, rate), or returns a list or a dict of them. The level
            may change by at most one. A rate of 0 is ignored, and rates to the same state are added.
        repeats_from : int, optional
            The level from which the transitions are level-independent: c for M/M/c. This is
            checked for the next thousand levels, or 30,000 states, and at some sixty levels up to 10^9.

        Returns
        -------
        QBD
            The rules are evaluated at once. If a later query needs higher levels of a level-dependent
            chain, `moves` is called again, and must return the same transitions as before.

        Raises
        ------
        InvalidModelError
            For an invalid transition, or levels that do not repeat as claimed.
        ModelTooLargeError
            If a level appears to have infinitely many phases.

        Examples
        --------
        M/M/1 whose server switches off when idle, and needs an Exp(1) time to set up again:

        >>> import qbdlib as qbd
        >>> def moves(state):
        ...     n, server = state
        ...     yield (n + 1, server), 0.8
        ...     if server == "off" and n > 0:
        ...         yield (n, "on"), 1.0
        ...     if server == "on":
        ...         yield (n - 1, "on" if n > 1 else "off"), 1.0
        >>> chain = qbd.QBD.from_rules((0, "off"), moves, repeats_from=1)
        >>> chain.states(1)
        [(1, 'off'), (1, 'on')]
        >>> solution = chain.solve()
        >>> round(solution.levels.mean(), 10)
        4.8
        >>> round(solution.expect(lambda state: state[1] == "on"), 10)
        0.8

        References
        ----------
        Neuts, M. F. (1981). Matrix-Geometric Solutions in Stochastic Models. Johns Hopkins University Press.

        Bright, L. and Taylor, P. G. (1995). Calculating the equilibrium distribution in level dependent
        quasi-birth-and-death processes. Stochastic Models 11, 497-525.
        """
        from qbdlib.chains.rules.from_rules import from_rules

        return cls.from_source(from_rules(start, moves, repeats_from))

    @classmethod
    def from_source(cls, source: Representation) -> Self:
        """For the library's own models: the chain with the representation `source`."""
        chain = cls.__new__(cls)
        chain.__setstate__({"_source": source})
        return chain

    @property
    def discrete(self) -> bool:
        """Whether the chain is in discrete time, so that its blocks hold probabilities and not rates.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> qbd.QBD(down=0.5, local=0.25, up=0.25).discrete
        True
        """
        return self._source.discrete

    @property
    def last_level(self) -> int | None:
        """The top level of a finite chain; None for an infinite one, even if it is solved by truncation.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> qbd.Queue(qbd.poisson(1), qbd.exponential(2), capacity=7).chain().last_level
        7
        """
        return self._source.last_level

    @property
    def repeats_from(self) -> int | None:
        """The level from which all three blocks are `down`, `local` and `up`; None if there is none.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> qbd.Queue(qbd.poisson(1), qbd.exponential(2), servers=3).chain().repeats_from
        3
        """
        return self._source.repeats_from

    @property
    def down(self) -> Array:
        """The repeating block of transitions one level down.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> qbd.Queue(qbd.poisson(1), qbd.exponential(2), servers=3).chain().down
        array([[6.]])
        """
        return self._repeating("down")

    @property
    def local(self) -> Array:
        """The repeating block of transitions within a level, with its diagonal.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> qbd.Queue(qbd.poisson(1), qbd.exponential(2), servers=3).chain().local
        array([[-7.]])
        """
        return self._repeating("local")

    @property
    def up(self) -> Array:
        """The repeating block of transitions one level up.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> qbd.Queue(qbd.poisson(1), qbd.exponential(2), servers=3).chain().up
        array([[1.]])
        """
        return self._repeating("up")

    def _repeating(self, name: str) -> Array:
        rates = self._source.repeating()
        if rates is None:
            raise UndefinedError(
                f"this chain has no repeating levels, so no single `{name}` block; "
                "blocks(k) gives the blocks of level k"
            )
        block: Array = getattr(with_diagonal(rates, self.discrete), name)
        return block

    def _level(self, k: int) -> int:
        k = as_count(k, "the level", 0)
        if self._source.is_above_last_level(k):
            raise InvalidModelError(f"the chain has no level {k:,}; its last is {self.last_level:,}")
        return k

    @watched("finding a level")
    def blocks(self, k: int) -> Blocks:
        """The blocks of the transitions out of one level.

        Parameters
        ----------
        k : int
            Any level of the chain.

        Returns
        -------
        down, local, up : ndarray or None
            Read-only arrays; `local` includes its diagonal. Level 0 has None for `down`, and the last
            level has None for `up`.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> qbd.QBD(down=2, local=-3, up=1).blocks(0)
        Blocks(down=None, local=array([[-1.]]), up=array([[1.]]))
        """
        return with_diagonal(self._source.rates(self._level(k)), self.discrete)

    @watched("finding a level")
    def states(self, k: int) -> list[State]:
        """The states of one level, in the order of the rows of its blocks and of `solution.level(k)`.

        Parameters
        ----------
        k : int
            Any level of the chain.

        Returns
        -------
        list of tuple
            Pairs (k, phase) for a chain made from blocks. Those from rules are sorted if they can be
            compared, and otherwise come in the order in which their phases were found.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> qbd.QBD(down=2, local=-3, up=1).states(5)
        [(5, 0)]
        """
        return self._source.states(self._level(k))

    @watched("finding a level")
    def phases(self, k: int) -> int:
        """The number of states in level k.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> qbd.QBD(down=2, local=-3, up=1).phases(10**9)
        1
        """
        return self._source.phases(self._level(k))

    @watched("building the generator")
    def generator(self, levels: int) -> Array:
        """The north-west corner of the generator, or of the transition matrix in discrete time.

        Parameters
        ----------
        levels : int
            How many levels to take, from level 0. If a finite chain has fewer, all are taken.

        Returns
        -------
        ndarray
            The diagonal is the chain's own, so the last level's rows lack their upward transitions.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> qbd.QBD(down=2, local=-3, up=1).generator(3)
        array([[-1.,  1.,  0.],
               [ 2., -3.,  1.],
               [ 0.,  2., -3.]])
        """
        return self._source.northwest_corner(as_count(levels, "levels"))

    @watched("solving the chain")
    def solve(self, method: Method = "cyclic") -> ChainSolution:
        """The stationary distribution.

        The chain must have one closed class. Any other state is transient, and has probability 0.

        Parameters
        ----------
        method : {"cyclic", "substitution"}
            The algorithm for the rate matrix R of an infinite chain with repeating levels, as in
            `rate_matrix`.

        Returns
        -------
        ChainSolution
            With `levels`, `level(k)`, `probability(state)`, `expect(function)`, `R`, `decay_rate`,
            `residual` and `cut`.

        Raises
        ------
        UnstableQueueError
            If the chain is not positive recurrent.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> qbd.QBD(down=2, local=-3, up=1).solve().R
        array([[0.5]])
        """
        return self._source.solve(method)

    @watched("computing the transient distribution")
    def transient(self, times: ArrayLike, start: "Start" = 0) -> "ChainTransient":
        """The transient distribution of a continuous-time chain at each of the `times`, to within 1e-9.

        The chain need not be positive recurrent.

        Parameters
        ----------
        times : array_like
        start : int, tuple or dict
            A state, a dict of states and their probabilities, or a level. A level stands for its first
            state, with two exceptions. For a chain from `from_rules`, the level of its start state stands
            for that state. A queue's chain starts as in `Queue.transient`.

        Returns
        -------
        ChainTransient
            With `levels[i]`, the distribution at `times[i]`; `probability(state)` and `expect(function)`.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> transient = qbd.QBD(down=2, local=-3, up=1).transient([1, 100])
        >>> [round(level.pmf(0), 6) for level in transient.levels]
        [0.633795, 0.5]
        """
        from qbdlib.chains.representations.transient import ChainTransient

        return ChainTransient(self._source, times, start)

    @watched("finding a level")
    def time_to_reach(self, level: int, start: int | State = 0) -> Continuous:
        """The first-passage time of a continuous-time chain to `level`, from a `start` above or below it.

        `start` is a level or a state, as in `transient`. If the level may never be reached, the time is
        `inf` with the probability of that event, and its mean is `inf`.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> round(qbd.QBD(down=2, local=-3, up=1).time_to_reach(0, start=5).mean(), 9)
        5.0
        """
        from qbdlib.chains.representations.transient import ChainTransitions
        from qbdlib.chains.transient.first_passage import FirstPassageTime

        transitions = ChainTransitions(self._source)
        target, initial = transitions.level(level, "level"), transitions.start(start)
        if initial.low != initial.high:
            raise InvalidModelError(f"start must lie in one level; got {start!r:.80}")
        return PointMassAtZero() if target == initial.low else FirstPassageTime(transitions, initial, target)

    @watched("drawing")
    def diagram(self, levels: int | None = None) -> "Figure":
        """The transition diagram of the first levels; if they have too many states, a picture of the blocks.

        Parameters
        ----------
        levels : int, optional
            How many levels to draw. By default as many as fit across a page.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> figure = qbd.QBD(down=2, local=-3, up=1).diagram(levels=4)
        """
        from qbdlib.display.levels import level_diagram

        title = "States and probabilities" if self.discrete else "States and rates"
        return level_diagram(self._view(), levels, title)

    def _view(self) -> "ChainView":
        """The description of the chain from which its diagram and its notebook card are drawn."""
        from qbdlib.display.generators import ChainView

        def row(k: int) -> dict[int, Array]:
            by_level = zip((k - 1, k, k + 1), self.blocks(k), strict=True)
            return {target: block for target, block in by_level if block is not None}

        source = self._source
        ends = self.last_level, self.repeats_from, source.lowest_level
        return ChainView(source.phases, source.states, row, self.discrete, *ends)

    def _repr_markdown_(self) -> str:
        from qbdlib.display.cards import paragraphs
        from qbdlib.display.generators import chain_card

        time = "discrete" if self.discrete else "continuous"
        top = "no last level" if self.last_level is None else f"levels up to {self.last_level:,}"
        pattern = "" if self.repeats_from is None else f" Its blocks repeat from level {self.repeats_from:,}."
        return paragraphs(f"**QBD** in {time} time, with {top}.{pattern}", chain_card(self._view()))

    def _highest_level(self) -> float:
        """A solution pickled by an earlier version holds this method, and calls it for `ppf(1)`."""
        return self.solve().levels.support()[1]

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_source" not in state:  # a pickle of release 1.1.0 holds the blocks themselves
            names = "_levels", "_blocks", "_last", "last_level", "discrete"
            state = {"_source": BlockRepresentation(*(state[name] for name in names))}
        super().__setstate__(state)

    def __repr__(self) -> str:
        top = "..." if self.last_level is None else f"..., {self.last_level}"
        time = "discrete" if self.discrete else "continuous"
        phases = self._source.repeating_phases()
        kind = "level-dependent" if phases is None else f"{phases} repeating phases"
        return f"QBD(levels 0, 1, {top}; {kind}; {time} time)"
