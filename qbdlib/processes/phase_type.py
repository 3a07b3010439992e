"""Phase-type distributions: the time to absorption of a finite Markov chain (Neuts, 1981).

The chain starts in phase i with probability alpha_i and moves by T. Then P(X > x) is alpha exp(T x) 1 in
continuous time, and alpha T^x 1 on the whole numbers 1, 2, ... in discrete time.
"""

from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from qbdlib import _checks as checks
from qbdlib._checks import Array
from qbdlib._distribution import Continuous, Discrete, Distribution, power_sums, shifted_moment
from qbdlib._immutable import Immutable
from qbdlib.chains.absorbing import AbsorbingChain, Readings
from qbdlib.chains.markov import off_diagonal, reachable
from qbdlib.errors import InvalidModelError
from qbdlib.processes.sampling import Walker

_LONGEST_WALK = 1e5


class _PhaseType(Immutable, Distribution):
    alpha: Array
    _chain: AbsorbingChain

    def __init__(self, alpha: ArrayLike, T: ArrayLike) -> None:
        start, matrix = checks.as_distribution(alpha, "alpha"), checks.as_matrix(T, "T")
        if len(start) != len(matrix):
            raise InvalidModelError(f"alpha has {len(start)} entries but T has shape {matrix.shape}")
        rates = matrix if self.discrete else off_diagonal(matrix)
        checks.require_nonnegative(rates, "T")
        limit, sums = int(self.discrete), matrix.sum(axis=1)
        scale = np.abs(matrix).sum(axis=1)
        exit = limit - sums
        if (bad := exit < -checks.slack(T) * scale).any():
            row = int(bad.argmax())
            raise InvalidModelError(f"row {row} of T sums to {sums[row]:.12g}, more than {limit}")
        # A sum that misses its limit by rounding alone is no way out.
        rounding = 1e-7 if checks.slack(T) > 1e-10 else 2 * checks.EPS
        exit[exit <= rounding * scale] = 0
        if not (absorbed := reachable(rates.T > 0, exit > 0)).all():
            raise InvalidModelError(
                f"phase {absorbed.argmin()} of T never leads to absorption: "
                f"every row that it reaches sums to {limit}"
            )
        if self.discrete:
            rates = rates / (rates.sum(axis=1) + exit)[:, None]
        self._set(alpha=start, _chain=AbsorbingChain(rates, checks.frozen(exit), self.discrete))

    @classmethod
    def _of(cls, alpha: Array, chain: AbsorbingChain) -> Self:
        """From parts known to be valid."""
        self = cls.__new__(cls)
        self._set(alpha=alpha, _chain=chain)
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return self._of, (self.alpha, self._chain)

    @property
    def phases(self) -> int:
        return len(self.alpha)

    @property
    def exit(self) -> Array:
        """Each phase's rate, or probability, of absorption."""
        return checks.frozen(self._chain.exit)

    @cached_property
    def T(self) -> Array:
        matrix = self._chain.dense_rates()
        if not self.discrete:
            np.fill_diagonal(matrix, -self._chain.outflow)
        return checks.frozen(matrix)

    @cached_property
    def _times(self) -> Array:
        """The mean time spent in each phase."""
        return self._chain.left(self.alpha)

    @cached_property
    def _readings(self) -> Readings:
        readout = np.zeros((self.phases + 1, 3))
        readout[:-1, 0], readout[-1, 1], readout[:-1, 2] = 1, 1, self.exit
        return Readings(self._chain, self.alpha, readout)

    def _sf(self, x: Array) -> Array:
        return self._readings(x)[:, 0]

    def _cdf(self, x: Array) -> Array:
        return self._readings(x)[:, 1]

    def mean(self) -> float:
        return float(self._times.sum())

    def _draw(self, count: int, rng: np.random.Generator) -> Array:
        if not self.discrete and self._times @ self._chain.outflow > _LONGEST_WALK + self.phases:
            return super()._draw(count, rng)
        single = self.alpha.max() == 1
        starts = (
            np.full(count, self.alpha.argmax()) if single else rng.choice(self.phases, count, p=self.alpha)
        )
        return Walker(self._chain, self.exit[:, None]).walk(starts, rng)[0]

    def __repr__(self) -> str:
        scv = self.var() / self.mean() ** 2
        return f"{type(self).__name__}(phases={self.phases}, mean={self.mean():.6g}, scv={scv:.6g})"


class PH(_PhaseType, Continuous):
    """A continuous phase-type distribution, used like a frozen scipy.stats distribution.

    Parameters
    ----------
    alpha : (m,) array_like
        Probabilities of starting in each phase; they sum to 1.
    T : (m, m) array_like
        Rates between phases. What a row lacks of summing to 0 is its rate of absorption.
    """

    def _density(self, x: Array) -> Array:
        return self._readings(x)[:, 2]

    def _moment(self, k: int) -> float:
        row = self._times
        for order in range(2, k + 1):
            row = order * self._chain.left(row)
        return float(row.sum())


class DPH(_PhaseType, Discrete):
    """A discrete phase-type distribution on 1, 2, ...

    Parameters
    ----------
    alpha : (m,) array_like
        Probabilities of starting in each phase; they sum to 1.
    T : (m, m) array_like
        Probabilities of moving between phases. What a row lacks of summing to 1 is its chance of absorption.
    """

    def _density(self, x: Array) -> Array:
        return np.where(x >= 1, self._readings(np.maximum(x - 1, 0))[:, 2], 0.0)

    def _moment(self, k: int) -> float:
        sums = power_sums(self._chain.right, self._chain.apply, self.exit, k)
        return shifted_moment([float(self.alpha @ column) for column in sums], 1)
