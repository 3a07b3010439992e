"""The distribution of the level: a head that is listed, and a tail that is summed in closed form."""

import math
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from qbdlib._checks import Array
from qbdlib._distribution import Discrete, power_sums, shifted_moment
from qbdlib.chains.absorbing import AbsorbingChain, Readings
from qbdlib.errors import UnstableQueueError

_NEGLIGIBLE = 1e-290


class Tail(ABC):
    """The levels after the head, numbered j = 0, 1, ..., with the vectors `scale` * x_j."""

    length: float = math.inf
    scale = 1.0

    @abstractmethod
    def vector(self, j: int) -> Array:
        """x_j."""

    @abstractmethod
    def total(self, j: int) -> Array:
        """The sum of x_j, x_(j+1), ..."""

    def vectors(self, j: NDArray[np.intp]) -> Array:
        return np.array([self.vector(int(i)) for i in j])

    def below_top(self, j: int) -> Array:
        """As `total`, without the top level if there is one."""
        return self.total(j)

    @abstractmethod
    def masses(self, j: Array) -> Array:
        """Three columns: the sums of the entries of the x up to j, at j, and beyond j."""

    @abstractmethod
    def moment(self, k: int, about: float) -> float:
        """The sum of (j - about)^k x_j 1."""

    @cached_property
    def mass(self) -> float:
        return self.moment(0, 0)

    @property
    def decay_rate(self) -> float:
        return 0.0


class GeometricTail(Tail):
    """x_j = vector R^j.

    I - R loses digits as the load nears 1. Given `theta` >= 0 and `leak` = theta (I - R) >= 0, found
    without that subtraction, R reversed in time with respect to theta is an absorbing chain whose exit
    probabilities are leak / theta, and every sum over levels keeps its relative accuracy.
    """

    stationary = True
    """Whether `theta` is the one given; without it, any vector that I - R keeps positive is used."""

    def __init__(
        self, vector: Array, R: Array, theta: Array | None = None, leak: Array | None = None
    ) -> None:
        if theta is None or leak is None or (vector[theta <= _NEGLIGIBLE] > 1e-200 * vector.max()).any():
            self.stationary, leak = False, np.ones(len(R))
            try:
                theta = np.asarray(np.linalg.solve(np.eye(len(R)) - R.T, leak), dtype=np.float64)
            except np.linalg.LinAlgError:
                theta = -leak
            if not 0.5 < theta.min() <= theta.max() < 1e15:
                raise UnstableQueueError("the chain is not stable: R has a spectral radius of 1")
        self.R, self.kept = R, theta > _NEGLIGIBLE
        self.theta, self.leak = theta[self.kept], leak[self.kept]
        self._chain = AbsorbingChain(self.reverse(R), self.leak / self.theta, discrete=True)
        self._first = vector[self.kept] / self.theta
        self._sum = self._chain.right(self._first)

    def reverse(self, matrix: Array) -> Array:
        """The time reversal of `matrix`, on the phases that matter."""
        inner = matrix if self.kept.all() else matrix[np.ix_(self.kept, self.kept)]
        return np.ascontiguousarray(inner.T * self.theta / self.theta[:, None])

    def _row(self, column: Array, j: int) -> Array:
        row = np.zeros(len(self.kept))
        row[self.kept] = self.theta * self._chain.power_times(j, column)
        return row

    def vector(self, j: int) -> Array:
        return self._row(self._first, j)

    def total(self, j: int) -> Array:
        return self._row(self._sum, j)

    @cached_property
    def _readings(self) -> Readings:
        readout = np.vstack([np.column_stack([self._first, self._chain.apply(self._sum)]), [0, 0]])
        return Readings(self._chain, self.theta, readout)

    def masses(self, j: Array) -> Array:
        at, beyond = self._readings(j).T
        return np.column_stack([self.mass - beyond, at, beyond])

    def moment(self, k: int, about: float) -> float:
        sums = power_sums(self._chain.right, self._chain.apply, self._first, k)
        return shifted_moment([float(self.theta @ column) for column in sums], -about)

    @cached_property
    def decay_rate(self) -> float:
        radius = float(np.abs(np.linalg.eigvals(self._chain.rates)).max())
        if radius > 0.9999:  # the distance to 1 is what matters
            radius = 1 - 1 / float(
                np.abs(np.linalg.eigvals(self._chain.right(np.eye(len(self.theta))))).max()
            )
        return radius


class LevelDistribution(Discrete):
    """P(k) is `head[k]`, plus the tail's level k - `start`; by default the tail follows the head."""

    def __init__(self, head: Array, tail: Tail | None = None, start: int | None = None) -> None:
        self.head, self.tail = head, tail
        self._start = len(head) if start is None else start
        self._largest = len(head) - 1 if tail is None else self._start + tail.length - 1

    def shifted(self, c: int) -> "LevelDistribution":
        """The law of max(X - c, 0), for c up to the start of the tail."""
        head = np.append(self.head[: c + 1].sum(), self.head[c + 1 :])
        return LevelDistribution(head, self.tail, self._start - c)

    @cached_property
    def _table(self) -> Array:
        """The head's mass up to, at and beyond each level, with a last row for all higher levels."""
        at = np.append(self.head, 0)
        return np.column_stack([np.cumsum(at), at, np.append(np.cumsum(at[:0:-1])[::-1], 0)])

    def _masses(self, k: Array) -> Array:
        masses = self._table[np.minimum(k, len(self.head)).astype(int)]
        if self.tail is not None:
            inside = k >= self._start
            masses[~inside, 2] += self.tail.scale * self.tail.mass
            if inside.any():
                masses[inside] += self.tail.scale * self.tail.masses(k[inside] - self._start)
        return np.asarray(masses)

    def _cdf(self, x: Array) -> Array:
        below, _, beyond = self._masses(x).T
        return np.asarray(np.where(beyond < 0.5, 1 - beyond, below))

    def _density(self, x: Array) -> Array:
        return self._masses(x)[:, 1]

    def _sf(self, x: Array) -> Array:
        return self._masses(x)[:, 2]

    def _moment(self, k: int, about: float = 0) -> float:
        listed = float((np.arange(len(self.head), dtype=np.float64) - about) ** k @ self.head)
        if self.tail is None:
            return listed
        return listed + self.tail.scale * self.tail.moment(k, about - self._start)

    def var(self) -> float:
        return max(self._moment(2, about=self.mean()), 0.0)
