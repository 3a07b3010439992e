"""Arrivals in batches: the batch Markovian arrival process (Lucantoni, 1991).

It is a MAP whose events each bring a number of customers, which may depend on the move of the phase.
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
from qbdlib.distributions.panels import from_the_top
from qbdlib.errors import InvalidModelError, UndefinedError
from qbdlib.processes.general.from_scipy import recognised
from qbdlib.processes.map import MAP, MarkovianProcess, as_kept, as_process
from qbdlib.processes.ph import PH
from qbdlib.processes.sampling import choose_walker, draw_events

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CUSTOMERS_IN_A_PATH = 100
_BLOCKS_SHOWN = 4
LOG_LARGEST = 700.0
"""The logarithm of a number near the largest float."""
_LOG_HUGE = 300.0  # that of a rate whose square is still a float


def checked_blocks(blocks: Sequence[ArrayLike], kind: str) -> Array:
    """[D0, D1, D2, ...] as one array, without the diagonal of D0."""
    given = listed_blocks(blocks, "D{}", f"{kind} needs a list of at least D0 and D1")
    shape = checks.as_matrix(given["D0"], "D0").shape
    named = {name: checks.as_matrix(block, name, shape) for name, block in given.items()}
    return np.array(checked_row(named, "D0", False, given.values()))


def draw_kinds(events: MAP, blocks: Array, count: int, rng: np.random.Generator) -> tuple[Array, Any]:
    """Successive gaps between the `events`, and for each the k for which D(k + 1) ends it."""
    law, exits = events.gaps, np.hstack(list(blocks[1:]))
    walker = choose_walker(law.absorbing, exits, law.alpha, count)
    gaps, taken = draw_events(walker, exits.shape[1], law.alpha, count, rng)
    return gaps, taken // events.phases


def missing_attribute(process: MarkovianProcess, name: str, events: str) -> AttributeError:
    """If a MAP has the attribute, the error points to the MAP of the process's `events`."""
    kind = type(process).__name__
    if name.startswith("_") or not (hasattr(MAP, name) or name in ("D0", "D1")):
        return AttributeError(f"{kind!r} object has no attribute {name!r}")
    return UndefinedError(f"only a MAP has {name}; for the MAP of this {kind}'s events, use .{events}.{name}")


def blocks_card(title: str, facts: dict[str, float], blocks: Array) -> str:
    """What a process with the blocks D0, D1, D2, ... shows in a notebook's cell."""
    from qbdlib.display.cards import equations, headline, paragraphs

    last = len(blocks) - 1
    shown = {f"D_{k}": block for k, block in enumerate(blocks[:_BLOCKS_SHOWN])}
    more = f"The blocks go on to $D_{{{last}}}$." if last >= _BLOCKS_SHOWN else ""
    return paragraphs(headline(title, facts), equations(shown), more)


class BMAP(MarkovianProcess):
    """A Markovian arrival process in continuous time whose events bring batches.

    A batch fills what room a `Queue` has, and its members are served in random order.

    Parameters
    ----------
    blocks : sequence of (m, m) array_like
        [D0, D1, D2, ...], where Dk holds the rates of the moves that bring k customers. The rows of their
        sum add up to 0. A dict gives them by k.

    Attributes
    ----------
    blocks : ndarray
        The matrices, up to the last that is not 0.
    epochs : MAP
        The times at which batches come.
    rate : float
        Customers per unit of time.
    stationary : ndarray
        The long-run share of time in each phase.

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
        """From non-negative blocks; the diagonal of the first is rebuilt."""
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
        """The long-run share of batches of each size; the first entry is that of size 1.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> qbd.BMAP([[[-4]], [[3]], [[1]]]).sizes.tolist()
        [0.75, 0.25]
        """
        return checks.frozen(self.blocks[1:].sum(axis=2) @ self.stationary / self.epochs.rate)

    def mean(self) -> float:
        """The mean gap between customers, those of 0 within a batch included.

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

        kept = as_kept(p)
        (sizes,) = np.nonzero(self.blocks.any(axis=(1, 2)))
        survivors = binom.pmf(np.arange(len(self.blocks))[:, None], sizes, kept)
        return self.from_parts(np.tensordot(survivors, self.blocks[sizes], 1))

    if not TYPE_CHECKING:  # or mypy would allow every attribute

        def __getattr__(self, name: str) -> NoReturn:
            raise missing_attribute(self, name, "epochs")

    def rvs(self, size: Size = None, random_state: Seed = None) -> Any:
        """Successive gaps between customers, from a typical batch on. Within a batch they are 0.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> (qbd.batches(qbd.poisson(1), [0, 1]).rvs(4, random_state=0) > 0).tolist()
        [True, False, True, False]
        """
        return sample(self._draw, size, random_state, whole=False)

    def _draw(self, count: int, rng: np.random.Generator) -> Array:
        gaps, kinds = draw_kinds(self.epochs, self.blocks, count, rng)
        sizes = kinds + 1
        firsts = np.cumsum(sizes) - sizes
        customers = np.zeros(count)
        customers[firsts[firsts < count]] = gaps[firsts < count]
        return customers

    @watched("plotting")
    def plot(self, seed: Seed = 0) -> "Figure":
        """The sizes of the batches, and a sample path of 100 customers from `seed`.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> figure = qbd.batches(qbd.poisson(1), [0.5, 0.3, 0.2]).plot()
        """
        from qbdlib.display.plots import batches_figure

        path = np.cumsum(self.rvs(_CUSTOMERS_IN_A_PATH, seed))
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
    """The events of a process, each of which brings a batch of an independent size.

    Parameters
    ----------
    process : MAP or PH
        A PH stands for the renewal process with such gaps.
    probs : array_like, dict or Series
        The probabilities of the sizes 1, 2, 3, ...; or of the sizes that are the keys, or the labels.

    Examples
    --------
    >>> import qbdlib as qbd
    >>> qbd.batches(qbd.poisson(2), [0.5, 0, 0.5])  # singles and triples
    BMAP(phases=1, rate=4, mean batch=2)
    >>> qbd.batches(qbd.poisson(2), {1: 0.5, 3: 0.5})  # the same
    BMAP(phases=1, rate=4, mean batch=2)
    """
    events = as_process(recognised(process, "process"), "process")
    if events.discrete:
        raise InvalidModelError("process is in discrete time, and batches need a MAP or a PH")
    blocks = _size_probabilities(probs, events.phases)[:, None, None] * events.D1
    blocks[0] += events.D0  # an empty batch is no arrival
    return BMAP.from_parts(blocks)


def _size_probabilities(probs: Any, phases: int) -> Array:
    """Of the batch sizes 0, 1, 2, ..."""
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


def places_in_batch(blocks: Array) -> Array:
    """Entry (l, i) is the rate, in phase i, of customers who have l of their own batch ahead of them."""
    return from_the_top(blocks[1:].sum(axis=2))[:-1]


def growth_rate(blocks: Array, log_z: float) -> float:
    """The rate at which E z^arrivals grows with time: the Perron root of the sum of D_k z^k."""
    with np.errstate(over="ignore", invalid="ignore"):
        terms = np.where(blocks == 0, 0, blocks * np.exp(np.arange(len(blocks)) * log_z)[:, None, None])
    if terms.max() > math.exp(_LOG_HUGE):
        return math.exp(_LOG_HUGE)
    return float(np.linalg.eigvals(terms.sum(axis=0)).real.max())
