"""The batch Markovian arrival process (BMAP) of Lucantoni (1991).

It is a MAP in which each arrival is a batch of customers. The batch size may depend on the phase transition.
"""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from qbdlib import _checks as checks
from qbdlib._checks import Array
from qbdlib._labels import by_number
from qbdlib._progress import watched
from qbdlib.chains.block_checks import checked_row, listed_blocks
from qbdlib.distributions.base import Seed, Size, sample
from qbdlib.distributions.piecewise_polynomial import reverse_cumsum
from qbdlib.errors import InvalidModelError, UndefinedError
from qbdlib.processes.general.from_scipy import convert_if_scipy
from qbdlib.processes.map import MAP, MarkovianProcess, as_process, as_thinning_probability
from qbdlib.processes.ph import PH
from qbdlib.processes.sampling import choose_sampler, draw_events

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SAMPLE_PATH_LENGTH = 100
_BLOCKS_SHOWN = 4
LOG_MAX_FLOAT = 700.0
"""The logarithm of a number near the largest float."""
# The logarithm of a rate whose square still does not overflow.
_LOG_MAX_RATE = 300.0


def checked_blocks(blocks: Sequence[ArrayLike], kind: str) -> Array:
    """The validated blocks [D0, D1, D2, ...] as one array, without the diagonal of D0."""
    given = listed_blocks(blocks, "D{}", f"{kind} needs a list of at least D0 and D1")
    shape = checks.as_matrix(given["D0"], "D0").shape
    named = {name: checks.as_matrix(block, name, shape) for name, block in given.items()}
    return np.array(checked_row(named, "D0", False, given.values()))


def draw_marked_arrivals(
    events: MAP, blocks: Array, count: int, rng: np.random.Generator
) -> tuple[Array, Any]:
    """Successive interarrival times of `events`, each with its mark: k if the arrival is by D(k + 1)."""
    interarrival, exits = events.gaps, np.hstack(list(blocks[1:]))
    sampler = choose_sampler(interarrival.absorbing, exits, interarrival.alpha, count)
    times, taken = draw_events(sampler, exits.shape[1], interarrival.alpha, count, rng)
    return times, taken // events.phases


def missing_attribute(process: MarkovianProcess, name: str, events: str) -> AttributeError:
    """The error for a missing attribute. If a MAP has it, the message points to the MAP `events`."""
    kind = type(process).__name__
    if name.startswith("_") or not (hasattr(MAP, name) or name in ("D0", "D1")):
        return AttributeError(f"{kind!r} object has no attribute {name!r}")
    return UndefinedError(f"only a MAP has {name}; for the MAP of this {kind}'s events, use .{events}.{name}")


def blocks_card(title: str, facts: dict[str, float], blocks: Array) -> str:
    """The notebook display of a process with blocks D0, D1, D2, ..."""
    from qbdlib.display.cards import equations, headline, paragraphs

    last = len(blocks) - 1
    shown = {f"D_{k}": block for k, block in enumerate(blocks[:_BLOCKS_SHOWN])}
    more = f"The blocks continue up to $D_{{{last}}}$." if last >= _BLOCKS_SHOWN else ""
    return paragraphs(headline(title, facts), equations(shown), more)


class BMAP(MarkovianProcess):
    """A batch Markovian arrival process in continuous time.

    A `Queue` admits as much of a batch as its capacity allows (partial acceptance). The members of a batch
    are served in random order.

    Parameters
    ----------
    blocks : sequence of (m, m) array_like
        [D0, D1, D2, ...], where Dk holds the rates of the transitions with a batch of k customers. Their sum
        is a generator, so its rows sum to 0. A dict maps k to Dk.

    Attributes
    ----------
    blocks : ndarray
        The matrices, up to the last that is not 0.
    epochs : MAP
        The arrival process of the batches.
    rate : float
        Customers per unit of time.
    stationary : ndarray
        The stationary distribution of the phase.

    Examples
    --------
    >>> import qbdlib as qbd
    >>> qbd.BMAP([[[-3]], [[2]], [[1]]])  # singles at rate 2, and pairs at rate 1
    BMAP(phases=1, rate=4, mean batch=1.33333)

    References
    ----------
    D. M. Lucantoni, "New results on the single server queue with a batch Markovian arrival process",
    Stochastic Models 7 (1991), 1-46.
    """

    discrete = False
    blocks: Array
    epochs: MAP
    rate: float
    stationary: Array

    def __init__(self, blocks: Sequence[ArrayLike]) -> None:
        self._complete(checked_blocks(blocks, "a BMAP"))

    def _complete(self, blocks: Array) -> None:
        epochs = MAP.from_parts(blocks[0], blocks[1:].sum(axis=0), "the sum of the blocks")
        largest = int(np.flatnonzero(blocks[1:].any(axis=(1, 2)))[-1]) + 1
        blocks = np.concatenate([epochs.D0[None], blocks[1 : largest + 1]])
        rate = float(np.arange(largest + 1) @ (blocks.sum(axis=2) @ epochs.stationary))
        self._set(blocks=blocks, epochs=epochs, rate=rate, stationary=epochs.stationary)

    @classmethod
    def from_parts(cls, blocks: Array) -> "BMAP":
        """Build from non-negative blocks, without validation. The diagonal of D0 is recomputed."""
        self = cls.__new__(cls)
        self._complete(blocks)
        return self

    @property
    def phases(self) -> int:
        """The number of phases.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> qbd.batches(qbd.erlang(3, 1), [0, 1]).phases
        3
        """
        return self.epochs.phases

    @cached_property
    def sizes(self) -> Array:
        """The stationary batch-size distribution. The first entry is the probability of size 1.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> qbd.BMAP([[[-4]], [[3]], [[1]]]).sizes.tolist()
        [0.75, 0.25]
        """
        return checks.frozen(self.blocks[1:].sum(axis=2) @ self.stationary / self.epochs.rate)

    def mean(self) -> float:
        """The mean interarrival time of customers, counting the zeros within a batch.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> qbd.batches(qbd.poisson(2), [0, 1]).mean()
        0.25
        """
        return 1 / self.rate

    def thin(self, p: float) -> "BMAP":
        """The process that keeps each customer with probability `p`, independently of all else.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> qbd.batches(qbd.poisson(4), [0, 1]).thin(0.5)  # of each pair, 0, 1 or 2 are left
        BMAP(phases=1, rate=4, mean batch=1.33333)
        """
        from scipy.stats import binom

        kept = as_thinning_probability(p)
        (sizes,) = np.nonzero(self.blocks.any(axis=(1, 2)))
        survivors = binom.pmf(np.arange(len(self.blocks))[:, None], sizes, kept)
        return self.from_parts(np.tensordot(survivors, self.blocks[sizes], 1))

    if not TYPE_CHECKING:  # or mypy would allow every attribute

        def __getattr__(self, name: str) -> NoReturn:
            raise missing_attribute(self, name, "epochs")

    def rvs(self, size: Size = None, random_state: Seed = None) -> Any:
        """Successive interarrival times of customers, from a typical batch on. Within a batch they are 0.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> (qbd.batches(qbd.poisson(1), [0, 1]).rvs(4, random_state=0) > 0).tolist()
        [True, False, True, False]
        """
        return sample(self._draw, size, random_state, integers=False)

    def _draw(self, count: int, rng: np.random.Generator) -> Array:
        between_batches, marks = draw_marked_arrivals(self.epochs, self.blocks, count, rng)
        sizes = marks + 1
        firsts = np.cumsum(sizes) - sizes
        interarrival_times = np.zeros(count)
        interarrival_times[firsts[firsts < count]] = between_batches[firsts < count]
        return interarrival_times

    @watched("plotting")
    def plot(self, seed: Seed = 0) -> "Figure":
        """Plot the batch-size distribution, and a sample path of 100 customers drawn with `seed`.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> figure = qbd.batches(qbd.poisson(1), [0.5, 0.3, 0.2]).plot()
        """
        from qbdlib.display.plots import batches_figure

        path = np.cumsum(self.rvs(_SAMPLE_PATH_LENGTH, seed))
        return batches_figure(self, path, f"BMAP of order {self.phases:,} with rate {self.rate:.4g}")

    def _quick_facts(self) -> dict[str, float]:
        return {"rate": self.rate, "mean batch": self.rate / self.epochs.rate}

    def _repr_markdown_(self) -> str:
        return blocks_card(f"BMAP of order {self.phases:,}", self._quick_facts(), self.blocks)

    def __repr__(self) -> str:
        facts = "".join(f", {name}={value:.6g}" for name, value in self._quick_facts().items())
        return f"BMAP(phases={self.phases}{facts})"


@watched("building the process")
def batches(process: MAP | PH, probs: ArrayLike | Mapping[int, float]) -> BMAP:
    """The BMAP in which each arrival of `process` is a batch, with i.i.d. batch sizes.

    Parameters
    ----------
    process : MAP or PH
        A PH stands for the renewal process with that interarrival distribution.
    probs : array_like, dict or Series
        The probabilities of the batch sizes 1, 2, 3, ... A dict or Series gives the sizes as its keys.

    Examples
    --------
    >>> import qbdlib as qbd
    >>> qbd.batches(qbd.poisson(2), [0.5, 0, 0.5])  # singles and triples
    BMAP(phases=1, rate=4, mean batch=2)
    >>> qbd.batches(qbd.poisson(2), {1: 0.5, 3: 0.5})  # the same
    BMAP(phases=1, rate=4, mean batch=2)
    """
    events = as_process(convert_if_scipy(process, "process"), "process")
    if events.discrete:
        raise InvalidModelError("process is in discrete time, and batches need a MAP or a PH")
    blocks = _size_probabilities(probs, events.phases)[:, None, None] * events.D1
    blocks[0] += events.D0  # an empty batch is no arrival
    return BMAP.from_parts(blocks)


def _size_probabilities(probs: Any, phases: int) -> Array:
    """The probabilities of the batch sizes 0, 1, 2, ..."""
    by_size = by_number(probs, "probs", "a batch size", 0)
    listed = checks.as_distribution(list(probs.values()) if isinstance(probs, Mapping) else probs, "probs")
    if by_size is None:
        return np.append(0, listed)
    largest = max(by_size)
    checks.require_memory(40 * largest * phases**2, f"batches of up to {largest:,}", "use smaller ones")
    return np.bincount(list(by_size), listed, minlength=2).astype(np.float64)


def blocks_of(process: Any) -> Array:
    """[D0, D1, ...] of a MAP or a BMAP."""
    return process.blocks if isinstance(process, BMAP) else np.array([process.D0, process.D1])


def batch_position_rates(blocks: Array) -> Array:
    """Entry (l, i) is the arrival rate, in phase i, of customers with l of their batch ahead of them."""
    return reverse_cumsum(blocks[1:].sum(axis=2))[:-1]


def growth_rate(blocks: Array, log_z: float) -> float:
    """The exponential growth rate of E z^N(t), for N the count: the Perron-Frobenius eigenvalue of D(z)."""
    with np.errstate(over="ignore", invalid="ignore"):
        terms = np.where(blocks == 0, 0, blocks * np.exp(np.arange(len(blocks)) * log_z)[:, None, None])
    if terms.max() > math.exp(_LOG_MAX_RATE):
        return math.exp(_LOG_MAX_RATE)
    return float(np.linalg.eigvals(terms.sum(axis=0)).real.max())
