"""Phase-type distributions: the time to absorption of a finite Markov chain (Neuts, 1981).

The chain starts in phase i with probability alpha_i. In continuous time T is its sub-generator, and
P(X > x) = alpha exp(T x) 1. In discrete time T is substochastic, X takes the values 1, 2, ..., and
P(X > x) = alpha T^x 1.
"""

import numbers
from fractions import Fraction
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from qbdlib import _checks as checks
from qbdlib._base import Immutable
from qbdlib._checks import Array
from qbdlib._labels import aligned
from qbdlib._progress import watched
from qbdlib.chains.absorbing import AbsorbingChain, TransientRewards, tail_rewards
from qbdlib.chains.central_moments import moments_about_mean
from qbdlib.chains.logspace.absorbing import LogAbsorptionTime
from qbdlib.chains.resolvent import resolvent
from qbdlib.distributions.base import Continuous, Discrete, Distribution, FunctionName, log
from qbdlib.distributions.laplace_transform import Numbers
from qbdlib.errors import InvalidModelError, UnsupportedOperationError
from qbdlib.numerics.communicating_classes import longest_path, reachable
from qbdlib.numerics.exact_moments import absorption_time_moment, power_sums, require_finite, shifted_moment
from qbdlib.numerics.gth import off_diagonal
from qbdlib.processes.ph_algebra import PHRepresentation, scale_continuous, scale_discrete, sum_of
from qbdlib.processes.sampling import choose_sampler

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_DISPLAY_PHASES = 1000
"""A display computes moments up to this order, where a dense factorization takes a fraction of a second."""


class _PhaseType(Immutable, Distribution):
    """The implementation that PH and DPH share."""

    alpha: Array
    absorbing: AbsorbingChain

    @watched("checking the phases")
    def __init__(self, alpha: ArrayLike, T: ArrayLike) -> None:
        alpha, T = aligned("phase", {"alpha": alpha, "T": T})
        start = checks.as_distribution(alpha, "alpha")
        matrix = checks.as_matrix(T, "T")
        if len(start) != len(matrix):
            raise InvalidModelError(f"alpha has {len(start)} entries but T has shape {matrix.shape}")
        rates = matrix if self.discrete else off_diagonal(matrix)
        limit = int(self.discrete)
        sums = matrix.sum(axis=1)
        scale = np.abs(matrix).sum(axis=1)
        rates = checks.nonnegative(rates, "T", checks.entry_tolerance(T) * np.maximum(scale, limit)[:, None])
        exit = limit - sums
        if (bad := exit < -checks.row_sum_tolerance(T) * scale).any():
            row = int(bad.argmax())
            raise InvalidModelError(f"row {row} of T sums to {sums[row]:.12g}, more than {limit}")
        # A row sum that falls short of its limit only by rounding does not count as an exit.
        rounding = 1e-7 if checks.row_sum_tolerance(T) > 1e-10 else 2 * checks.EPS
        exit[exit <= rounding * scale] = 0
        is_in_series = exit[-1] > 0 and rates.diagonal(1).all()  # the usual case, which needs no search
        if not is_in_series and not (absorbed := reachable(rates.T > 0, exit > 0)).all():
            raise InvalidModelError(
                f"phase {absorbed.argmin()} of T never leads to absorption: "
                f"every row that it reaches sums to {limit}"
            )
        if self.discrete:
            rates = rates / (rates.sum(axis=1) + exit)[:, None]
        self._set(alpha=start, absorbing=AbsorbingChain(rates, checks.frozen(exit), self.discrete))

    @classmethod
    def from_chain(cls, alpha: Array, chain: AbsorbingChain) -> Self:
        """Build from an initial vector and an absorbing chain, without validation."""
        self = cls.__new__(cls)
        self._set(alpha=alpha, absorbing=chain)
        return self

    _of = from_chain  # the name in pickles of release 1.1.0

    def __reduce__(self) -> tuple[Any, ...]:
        return self.from_chain, (self.alpha, self.absorbing)

    @property
    def phases(self) -> int:
        """The number of phases.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> qbd.erlang(3, 1).phases
        3
        """
        return len(self.alpha)

    @property
    def exit(self) -> Array:
        """The exit vector: each phase's rate of absorption or, in discrete time, its probability.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> qbd.erlang(2, 5).exit.tolist()
        [0.0, 5.0]
        """
        return checks.frozen(self.absorbing.exit)

    @cached_property
    def T(self) -> Array:
        """The sub-generator or, in discrete time, the substochastic transition matrix, as a dense array.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> qbd.erlang(2, 5).T.tolist()
        [[-5.0, 5.0], [0.0, -5.0]]
        """
        matrix = self.absorbing.dense_rates()
        if not self.discrete:
            np.fill_diagonal(matrix, -self.absorbing.outflow)
        return checks.frozen(matrix)

    @cached_property
    def phase_times(self) -> Array:
        """The mean time spent in each phase.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> qbd.coxian([1, 2], [0.5]).phase_times.tolist()
        [1.0, 0.25]
        """
        times = self.absorbing.solve_left(self.alpha)
        require_finite(times.sum())
        return times

    @cached_property
    def _readings(self) -> TransientRewards:
        return tail_rewards(self.absorbing, self.alpha)

    def _sf(self, x: Array) -> Array:
        return self._readings(x)[:, 0]

    def _cdf(self, x: Array) -> Array:
        return self._readings(x)[:, 1]

    @cached_property
    def _logs(self) -> LogAbsorptionTime:
        return LogAbsorptionTime.until_absorbed(self.absorbing, log(self.alpha))

    def _log(self, part: FunctionName, x: Array) -> Array:
        return self._logs.read(part, x)

    def _moments_about_mean(self) -> list[Fraction]:
        return moments_about_mean(self.absorbing, self.alpha)

    def _laplace(self, s: Numbers) -> Numbers:
        return resolvent(self.alpha, self.absorbing, self.exit, s)

    def __add__(self, other: "Self | int") -> Self:
        """The sum of two independent times, so X + X is not 2 * X. Adding 0 is allowed, for `sum`."""
        if isinstance(other, _PhaseType) and other.discrete == self.discrete:
            first = PHRepresentation(self.alpha, self.absorbing)
            second = PHRepresentation(other.alpha, other.absorbing)
            return self.from_chain(*sum_of(first, second))
        if isinstance(other, numbers.Real) and other == 0:
            return self
        kind = type(self).__name__
        constant = "n * DPH(1, 0) is n slots" if self.discrete else "erlang(n, n / c) nears c as n grows"
        hint = "fit one to it first, with fit_moments"
        if isinstance(other, numbers.Number):
            hint = f"for a constant, {constant}"
        raise UnsupportedOperationError(f"only a {kind} can be added to a {kind}; got {other!r:.60}; {hint}")

    def __mul__(self, factor: float) -> Self:
        """The time multiplied by a positive number, which for a DPH must be an integer."""
        parts = PHRepresentation(self.alpha, self.absorbing)
        if self.discrete:
            return self.from_chain(*scale_discrete(parts, checks.as_count(factor, "the factor of a DPH")))
        return self.from_chain(*scale_continuous(parts, checks.as_positive(factor, "the factor of a PH")))

    def __truediv__(self, divisor: float) -> Self:
        factor = 1 / checks.as_positive(divisor, "the divisor")
        if self.discrete and not factor.is_integer():
            raise InvalidModelError(
                f"a DPH counts whole slots, so it cannot be divided by {divisor!r}; multiply the other times"
            )
        return self * factor

    @watched("finding a moment")
    def mean(self) -> float:
        """E[X].

        Examples
        --------
        >>> import qbdlib as qbd
        >>> qbd.erlang(3, 2).mean()
        1.5
        """
        return float(self.phase_times.sum())

    def _draw(self, count: int, rng: np.random.Generator) -> Array:
        alpha = self.alpha
        has_one_start = alpha.max() == 1
        starts = np.full(count, alpha.argmax()) if has_one_start else rng.choice(self.phases, count, p=alpha)
        sampler = choose_sampler(self.absorbing, self.exit[:, None], alpha, count)
        return sampler.sample_absorption(starts, rng)[0]

    @watched("drawing")
    def diagram(self) -> "Figure":
        """Draw the transition diagram of the phases or, if it would be too large, an image of T.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> figure = qbd.erlang(3, 2).diagram()
        """
        from qbdlib.display.phases import phase_type_diagram

        return phase_type_diagram(self.alpha, self.absorbing.rates, self.exit, self.discrete, self._title)

    @property
    def _title(self) -> str:
        return f"{type(self).__name__} of order {self.phases:,}"

    def _quick_facts(self) -> dict[str, float]:
        if self.phases > MAX_DISPLAY_PHASES and isinstance(self.absorbing.rates, np.ndarray):
            return {}
        return {"mean": self.mean(), "scv": self.scv}

    def _matrices(self) -> dict[str, Any]:
        """The matrices to display. A sparse T stays sparse, since a dense copy may not fit in memory."""
        T = self.absorbing.rates
        if isinstance(T, np.ndarray):
            T = self.T
        elif not self.discrete:
            from scipy.sparse import diags_array

            T = (T - diags_array(self.absorbing.outflow)).tocsr()
        return {r"\alpha": self.alpha[None], "T": T, "t": self.exit[:, None]}

    def _repr_markdown_(self) -> str:
        from qbdlib.display.cards import equations, paragraphs

        return paragraphs(super()._repr_markdown_(), equations(self._matrices()))

    def __repr__(self) -> str:
        facts = "".join(f", {name}={value:.6g}" for name, value in self._quick_facts().items())
        return f"{type(self).__name__}(phases={self.phases}{facts})"


class PH(_PhaseType, Continuous):
    """A continuous phase-type distribution, used like a frozen scipy.stats distribution.

    `X + Y` is the sum of two independent times, and `k * X` and `X / k` change the scale.

    Parameters
    ----------
    alpha : (m,) array_like
        Probabilities of starting in each phase; they sum to 1.
    T : (m, m) array_like
        The sub-generator, of transition rates between phases. The absorption rates are -T 1.

    Examples
    --------
    >>> import qbdlib as qbd
    >>> X = qbd.PH([1, 0], [[-1, 1], [0, -2]])
    >>> X.mean(), (X + X).mean(), (4 * X).mean()
    (1.5, 3.0, 6.0)

    References
    ----------
    M. F. Neuts, Matrix-Geometric Solutions in Stochastic Models, 1981, chapter 2.
    """

    def _density(self, x: Array) -> Array:
        return self._readings(x)[:, 2]

    def exact_moment(self, k: int) -> Fraction:
        return absorption_time_moment(self.alpha, self.absorbing.solve_left, k)


class DPH(_PhaseType, Discrete):
    """A discrete phase-type distribution on 1, 2, ...

    `X + Y` is the sum of two independent times, and `k * X` multiplies one time by an integer k.

    Parameters
    ----------
    alpha : (m,) array_like
        Probabilities of starting in each phase; they sum to 1.
    T : (m, m) array_like
        The substochastic matrix of transitions between phases. The absorption probabilities are 1 - T 1.

    Examples
    --------
    >>> import qbdlib as qbd
    >>> X = qbd.DPH([1], [[0.5]])  # geometric
    >>> (X + X).pmf(2), (2 * X).pmf([2, 3, 4]).tolist()
    (0.25, [0.5, 0.0, 0.25])

    References
    ----------
    M. F. Neuts, Matrix-Geometric Solutions in Stochastic Models, 1981, chapter 2.
    """

    def _density(self, x: Array) -> Array:
        return np.where(x >= 1, self._readings(np.maximum(x - 1, 0))[:, 2], 0.0)

    def exact_moment(self, k: int) -> Fraction:
        chain = self.absorbing
        before_last_slot = power_sums(self.alpha, chain.apply, chain.solve_right, self.exit, k)
        return shifted_moment(before_last_slot, 1)

    def _support_min(self) -> float:
        return self._logs.first_slot()

    def _support_max(self) -> float:
        return 1 + longest_path(self.absorbing.rates > 0, self.alpha > 0, self.exit > 0)
