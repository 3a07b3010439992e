"""The marked Markovian arrival process (MMAP) of He and Neuts (1998), for arrivals of several classes.

It is a MAP in which each arrival is one customer, whose class may depend on the phase transition.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from qbdlib import _checks as checks
from qbdlib._checks import Array
from qbdlib._progress import watched
from qbdlib.distributions.base import Seed, as_generator
from qbdlib.errors import InvalidModelError
from qbdlib.numerics.gth import kron
from qbdlib.processes.bmap import blocks_card, checked_blocks, draw_marked_arrivals, missing_attribute
from qbdlib.processes.map import MAP, MarkovianProcess, as_thinning_probability

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SAMPLE_PATH_LENGTH = 100


class MMAP(MarkovianProcess):
    """A marked Markovian arrival process in continuous time, whose customers are of several classes.

    Parameters
    ----------
    blocks : sequence of (m, m) array_like
        [D0, D1, ..., DK]. D0 holds the rates of the transitions without an arrival. Classes are numbered from
        0, so D1 holds the rates of those with an arrival of class 0, and so on. The sum of the blocks is a
        generator, so its rows sum to 0.

    Attributes
    ----------
    blocks : ndarray
    merged : MAP
        All the arrivals, whatever their class.
    rates : ndarray
        The arrival rate of each class.
    rate : float
        Their sum.
    stationary : ndarray
        The stationary distribution of the phase.

    Examples
    --------
    >>> import qbdlib as qbd
    >>> qbd.MMAP([[[-1, 0], [0, -1]], [[0, 1], [0, 0]], [[0, 0], [1, 0]]])  # the two classes take turns
    MMAP(phases=2, classes=2, rate=1)

    References
    ----------
    Q.-M. He and M. F. Neuts, "Markov chains with marked transitions", Stochastic Processes and their
    Applications 74 (1998), 37-52.
    """

    discrete = False
    blocks: Array
    merged: MAP
    rates: Array
    rate: float
    stationary: Array

    def __init__(self, blocks: Sequence[ArrayLike]) -> None:
        self._complete(checked_blocks(blocks, "an MMAP"))

    def _complete(self, blocks: Array) -> None:
        merged = MAP.from_parts(blocks[0], blocks[1:].sum(axis=0), "the sum of the blocks")
        rates = blocks[1:].sum(axis=2) @ merged.stationary
        if not rates.all():
            k = int(rates.argmin())
            raise InvalidModelError(
                f"class {k} never arrives in steady state: the rate of D{k + 1} is 0; leave that block out"
            )
        blocks = np.concatenate([merged.D0[None], blocks[1:]])
        self._set(blocks=blocks, merged=merged, rates=rates, rate=merged.rate, stationary=merged.stationary)

    @classmethod
    def from_parts(cls, blocks: Array) -> "MMAP":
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
        >>> qbd.MMAP([[[-3]], [[2]], [[1]]]).phases
        1
        """
        return self.merged.phases

    @cached_property
    def classes(self) -> tuple[MAP, ...]:
        """The marginal arrival process of each class.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> in_turn = qbd.MMAP([[[-1, 0], [0, -1]], [[0, 1], [0, 0]], [[0, 0], [1, 0]]])
        >>> in_turn.classes[0]  # every second arrival of a Poisson process
        MAP(phases=2, rate=0.5, scv=0.5)
        """
        others = (np.delete(self.blocks, k, axis=0).sum(axis=0) for k in range(1, len(self.blocks)))
        return tuple(map(MAP.from_parts, others, self.blocks[1:]))

    def thin(self, p: float) -> "MMAP":
        """The process that keeps each customer with probability `p`, whatever the class.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> qbd.MMAP([[[-3]], [[2]], [[1]]]).thin(0.5).rates.tolist()
        [1.0, 0.5]
        """
        kept, arriving = as_thinning_probability(p), self.blocks[1:]
        hidden = self.blocks[0] + (1 - kept) * arriving.sum(axis=0)
        return self.from_parts(np.concatenate([hidden[None], kept * arriving]))

    if not TYPE_CHECKING:  # or mypy would allow every attribute

        def __getattr__(self, name: str) -> NoReturn:
            raise missing_attribute(self, name, "merged")

    @watched("sampling")
    def rvs(self, size: int = 1, random_state: Seed = None) -> tuple[Array, Any]:
        """Successive interarrival times of the stationary process, and the class of the arrival ending each.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> in_turn = qbd.MMAP([[[-1, 0], [0, -1]], [[0, 1], [0, 0]], [[0, 0], [1, 0]]])
        >>> interarrival_times, classes = in_turn.rvs(4, random_state=0)
        >>> int(classes.sum())
        2
        """
        count = checks.as_count(size, "size", 0)
        checks.require_memory(80 * count, f"a sample of {count:,} values", "draw fewer at a time")
        return draw_marked_arrivals(self.merged, self.blocks, count, as_generator(random_state))

    @watched("plotting")
    def plot(self, seed: Seed = 0) -> "Figure":
        """Plot a sample path of 100 customers drawn with `seed`, with a row of marks for each class.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> figure = qbd.MMAP([[[-3]], [[2]], [[1]]]).plot()
        """
        from qbdlib.display.plots import classes_figure

        interarrival_times, classes = self.rvs(_SAMPLE_PATH_LENGTH, seed)
        title = f"MMAP of order {self.phases:,} with rate {self.rate:.4g}"
        return classes_figure(np.cumsum(interarrival_times), classes, len(self.rates), title)

    def _repr_markdown_(self) -> str:
        facts = {"classes": len(self.rates), "rate": self.rate}
        return blocks_card(f"MMAP of order {self.phases:,}", facts, self.blocks)

    def __repr__(self) -> str:
        return f"MMAP(phases={self.phases}, classes={len(self.rates)}, rate={self.rate:.6g})"


def marked_superposition(streams: Sequence[MAP]) -> MMAP:
    """The superposition of independent MAPs, as an MMAP in which each of them is one class."""
    blocks = [np.zeros((1, 1))]
    for stream in streams:
        size = len(blocks[0]) * stream.phases
        what = f"the merged arrivals, with {size:,} phases,"
        checks.require_memory(32 * len(streams) * size**2, what, "use fewer phases, or call simulate()")
        before, after = np.eye(len(blocks[0])), np.eye(stream.phases)
        blocks = [kron(block, after) for block in blocks]
        blocks[0] += kron(before, stream.D0)
        blocks.append(kron(before, stream.D1))
    return MMAP.from_parts(np.array(blocks))
