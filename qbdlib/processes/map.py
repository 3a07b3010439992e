"""Markovian arrival processes (Neuts, 1979), in continuous time (MAP) and discrete time (DMAP).

The phase is a Markov chain. D0 holds its transitions without an arrival, and D1 those with one. Just after an
arrival the phase has stationary distribution phi = theta D1 / rate, so an interarrival time is phase-type
with representation (phi, D0). The phases at successive arrivals form the embedded chain P = (-D0)^-1 D1,
which determines the correlation. In discrete time, read I - D0 for -D0.
"""

from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from qbdlib import _checks as checks
from qbdlib._base import Immutable
from qbdlib._checks import Array
from qbdlib._labels import aligned
from qbdlib._progress import watched
from qbdlib.chains.absorbing import AbsorbingChain, TransientRewards
from qbdlib.chains.block_checks import checked_row
from qbdlib.distributions.base import Seed, Size, sample
from qbdlib.distributions.operators import Arithmetic
from qbdlib.errors import InvalidModelError
from qbdlib.numerics.communicating_classes import unique_closed_class
from qbdlib.numerics.gth import off_diagonal, stationary_vector
from qbdlib.processes.index_of_dispersion import dispersion
from qbdlib.processes.ph import DPH, MAX_DISPLAY_PHASES, PH
from qbdlib.processes.sampling import choose_sampler, draw_events

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SAMPLE_PATH_LENGTH = 100


def as_lags(k: ArrayLike) -> Array:
    """The validated lags of an autocorrelation, which are non-negative integers."""
    lags = checks.as_array(k, "k")
    if (lags < 0).any() or (lags != np.floor(lags)).any():
        raise InvalidModelError(f"a lag must be a whole number, at least 0; got {k!r:.60}")
    return lags


class MarkovianProcess(Immutable, Arithmetic):
    """The base class of MAP, DMAP, BMAP and MMAP."""

    _advice = "superpose merges independent processes, and thin keeps a fraction of the arrivals"


def as_thinning_probability(p: float) -> float:
    """The validated probability with which thinning keeps an arrival."""
    kept = checks.as_probability(p, "p")
    if kept == 0:
        raise InvalidModelError(f"p is {p!r}, which keeps no arrival at all; give a probability above 0")
    return kept


class _MAPBase(MarkovianProcess):
    """The implementation that MAP and DMAP share."""

    discrete: ClassVar[bool]
    D0: Array
    D1: Array
    stationary: Array
    """The stationary distribution of the phase, theta."""
    rate: float

    def __init__(self, D0: ArrayLike, D1: ArrayLike) -> None:
        D0, D1 = aligned("phase", {"D0": D0, "D1": D1})
        hidden = checks.as_matrix(D0, "D0")
        events = checks.as_matrix(D1, "D1", hidden.shape)
        hidden, events = checked_row({"D0": hidden, "D1": events}, "D0", self.discrete, (D0, D1))
        if self.discrete:
            sums = hidden.sum(axis=1) + events.sum(axis=1)
            hidden, events = hidden / sums[:, None], events / sums[:, None]
        self._complete(hidden, events)

    def _complete(self, hidden: Array, events: Array, name: str = "D0 + D1") -> None:
        if not self.discrete:
            hidden = off_diagonal(hidden)
            np.fill_diagonal(hidden, -hidden.sum(axis=1) - events.sum(axis=1))
        theta = stationary_vector(hidden + events, name)
        rate = float(theta @ events.sum(axis=1))
        if rate == 0:
            raise InvalidModelError("the process has no arrivals in steady state: its rate is 0")
        self._set(D0=hidden, D1=events, stationary=theta, rate=rate)

    @classmethod
    def from_parts(cls, hidden: Array, events: Array, name: str = "D0 + D1") -> Self:
        """Build from non-negative D0 (`hidden`) and D1. In continuous time, D0's diagonal is recomputed."""
        self = cls.__new__(cls)
        self._complete(hidden, events, name)
        return self

    @property
    def phases(self) -> int:
        """The number of phases.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> qbd.poisson(1).phases
        1
        """
        return len(self.D0)

    @cached_property
    def gaps(self) -> PH | DPH:
        """The stationary distribution of an interarrival time: a PH, or for a DMAP a DPH.

        Its initial vector is the stationary distribution of the phase just after an arrival. It is only the
        marginal distribution, so as the arrivals of a queue it stands for a renewal process, without the
        correlation.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> bursts = qbd.mmpp([[-1, 1], [1, -1]], [0, 4])
        >>> bursts.gaps.alpha.tolist(), round(bursts.gaps.mean(), 9)
        ([0.0, 1.0], 0.5)
        """
        rates = self.D0 if self.discrete else off_diagonal(self.D0)
        chain = AbsorbingChain(rates, self.D1.sum(axis=1), self.discrete)
        start = self.stationary @ self.D1 / self.rate
        return DPH.from_chain(start, chain) if self.discrete else PH.from_chain(start, chain)

    def mean(self) -> float:
        """The mean interarrival time.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> qbd.poisson(4).mean()
        0.25
        """
        return 1 / self.rate

    def var(self) -> float:
        """The variance of an interarrival time.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> qbd.poisson(2).var()
        0.25
        """
        return self.gaps.var()

    def moment(self, order: int | None = None, *, k: int | None = None) -> float:
        """A raw moment of the interarrival time. `k` is another name for `order`.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> qbd.poisson(1).moment(3)
        6.0
        """
        return self.gaps.moment(order, k=k)

    @watched("finding a correlation")
    def autocorrelation(self, k: ArrayLike) -> Any:
        """The lag-k autocorrelation of the interarrival times; k may be an array.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> in_turn = qbd.DMAP([[0, 0, 0], [0, 0, 1], [0, 0, 0]], [[0, 1, 0], [0, 0, 0], [1, 0, 0]])
        >>> in_turn.autocorrelation([1, 2]).round(9).tolist()  # times of 1, 2, 1, 2, ...
        [-1.0, 1.0]
        """
        lags = as_lags(k)
        chain = self.gaps.absorbing
        scv = self.gaps.scv
        if scv == 0:
            raise InvalidModelError("the interarrival times are constant, so they have no correlation")
        embedded = AbsorbingChain(chain.solve_right(self.D1), np.zeros(self.phases), discrete=True)
        # Times are in units of their mean, so that a product of two cannot overflow or underflow.
        centred_means = np.append(self.rate * chain.solve_right(np.ones(self.phases)) - 1, 0)
        readings = TransientRewards(embedded, self.rate * self.gaps.phase_times, centred_means[:, None])
        values = np.where(lags == 0, 1.0, readings(lags.ravel()).reshape(lags.shape) / scv)
        return float(values) if values.ndim == 0 else values

    def thin(self, p: float) -> Self:
        """The thinned process, which keeps each arrival independently with probability `p`.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> qbd.poisson(4).thin(0.25)
        MAP(phases=1, rate=1, scv=1)
        """
        kept = as_thinning_probability(p)
        return self.from_parts(self.D0 + (1 - kept) * self.D1, kept * self.D1)

    @watched("finding the index of dispersion")
    def dispersion(self, t: ArrayLike) -> Any:
        """The index of dispersion for counts (IDC): Var N(t) / E N(t) for the stationary process.

        N(t) is the number of arrivals in a time t.

        Parameters
        ----------
        t : number or array_like
            Non-negative, and an integer for a DMAP. At inf the result is the limit. At 0 it is 1 for a MAP,
            which is the limit, and 1 - rate for a DMAP, which is the value for one slot.

        Returns
        -------
        float or ndarray
            A value far below 1, as for nearly regular arrivals, is accurate in absolute terms only.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> bursts = qbd.mmpp([[-1, 1], [1, -1]], [0, 4])
        >>> bursts.dispersion([0, 1, float("inf")]).round(6).tolist()  # 3 - (1 - exp(-2 t)) / t
        [1.0, 2.135335, 3.0]

        References
        ----------
        S. Narayana and M. F. Neuts, "The first two moment matrices of the counts for the Markovian arrival
        process", Stochastic Models 8 (1992), 459-477.
        """
        times = checks.as_floats(t, "t")
        bad = ~(times >= 0) | (self.discrete & (times != np.floor(times)))
        if bad.any():
            kind = "a whole number of slots" if self.discrete else "a length of time"
            raise InvalidModelError(f"t must be {kind}, from 0 to inf; got {times[bad].flat[0]:.12g}")
        used = unique_closed_class((self.D0 > 0) | (self.D1 > 0), "D0 + D1")
        inside = np.ix_(used, used)
        D0, D1 = self.D0[inside], self.D1[inside]
        values = dispersion(D0, D1, self.stationary[used], self.discrete, times.ravel())
        return values.item() if times.ndim == 0 else values.reshape(times.shape)

    def rvs(self, size: Size = None, random_state: Seed = None) -> Any:
        """Successive interarrival times of the stationary process.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> qbd.poisson(1).rvs(5, random_state=0).shape
        (5,)
        """
        return sample(self._draw, size, random_state, self.discrete)

    def _draw(self, count: int, rng: np.random.Generator) -> Array:
        start = self.gaps.alpha
        if np.count_nonzero(start) == 1:  # a renewal process
            return np.asarray(self.gaps.rvs(count, rng))
        sampler = choose_sampler(self.gaps.absorbing, self.D1, start, count)
        return draw_events(sampler, self.phases, start, count, rng)[0]

    @watched("plotting")
    def plot(self, seed: Seed = 0) -> "Figure":
        """Plot the interarrival distribution, the autocorrelation, and 100 arrivals drawn with `seed`.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> figure = qbd.mmpp([[-1, 1], [1, -1]], [1, 9]).plot()
        """
        from qbdlib.display.plots import process_figure

        path = np.cumsum(self.rvs(_SAMPLE_PATH_LENGTH, seed))
        return process_figure(self, path, f"{self._title} with rate {self.rate:.4g}")

    @watched("drawing")
    def diagram(self) -> "Figure":
        """Draw the transition diagram of the phases or, if it would be too large, an image of D0 and D1.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> figure = qbd.mmpp([[-1, 1], [1, -1]], [1, 9]).diagram()
        """
        from qbdlib.display.phases import process_diagram

        hidden = self.D0 if self.discrete else off_diagonal(self.D0)
        return process_diagram(hidden, self.D1, self.discrete, self._title)

    @property
    def _title(self) -> str:
        return f"{type(self).__name__} of order {self.phases:,}"

    def _quick_facts(self) -> dict[str, float]:
        return {"rate": self.rate} | ({"scv": self.gaps.scv} if self.phases <= MAX_DISPLAY_PHASES else {})

    def _repr_markdown_(self) -> str:
        from qbdlib.display.cards import equations, headline, paragraphs

        matrices = equations({"D_0": self.D0, "D_1": self.D1})
        return paragraphs(headline(self._title, self._quick_facts()), matrices)

    def __repr__(self) -> str:
        facts = "".join(f", {name}={value:.6g}" for name, value in self._quick_facts().items())
        return f"{type(self).__name__}(phases={self.phases}{facts})"


class MAP(_MAPBase):
    """A Markovian arrival process in continuous time.

    Parameters
    ----------
    D0, D1 : (m, m) array_like
        Rates of the transitions without and with an arrival. The rows of D0 + D1 sum to 0.

    Examples
    --------
    >>> import qbdlib as qbd
    >>> qbd.MAP([[-2, 2], [0, -2]], [[0, 0], [2, 0]])  # every second arrival of a Poisson process
    MAP(phases=2, rate=1, scv=0.5)

    References
    ----------
    M. F. Neuts, "A versatile Markovian point process", Journal of Applied Probability 16 (1979), 764-779.
    """

    discrete = False


class DMAP(_MAPBase):
    """A Markovian arrival process in discrete time, with at most one arrival in a slot.

    Parameters
    ----------
    D0, D1 : (m, m) array_like
        Probabilities of the transitions without and with an arrival. The rows of D0 + D1 sum to 1.

    Examples
    --------
    >>> import qbdlib as qbd
    >>> qbd.DMAP([[0.75]], [[0.25]])  # an arrival in a quarter of the slots
    DMAP(phases=1, rate=0.25, scv=0.75)
    """

    discrete = True


def relative_arrival_rates(process: MAP | DMAP) -> Array:
    """Each phase's arrival rate over the mean rate. It turns a time average into what arrivals see."""
    return np.asarray(process.D1.sum(axis=1) / process.rate)


def as_process(model: Any, name: str = "arrivals") -> MAP | DMAP:
    """The process itself, or the renewal process with the given interarrival distribution.

    Examples
    --------
    >>> from qbdlib.processes import as_process, erlang
    >>> as_process(erlang(2, 2))
    MAP(phases=2, rate=1, scv=0.5)
    """
    if isinstance(model, MAP | DMAP):
        return model
    if isinstance(model, PH | DPH):
        return (DMAP if model.discrete else MAP).from_parts(model.T, np.outer(model.exit, model.alpha))
    raise InvalidModelError(
        f"{name} must be a MAP, PH, DMAP or DPH, such as poisson(2) or erlang(3, 6); got {model!r:.60}"
    )
