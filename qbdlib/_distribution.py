"""What every distribution shares: the methods of a frozen scipy.stats distribution on [0, inf)."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, TypeAlias, overload

import numpy as np
from numpy.typing import ArrayLike

from qbdlib._checks import Array, as_array, as_count, require_probabilities
from qbdlib.errors import InvalidModelError

Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | np.random.RandomState | None
Size: TypeAlias = int | tuple[int, ...] | None


def as_generator(random_state: Seed) -> np.random.Generator:
    if isinstance(random_state, np.random.RandomState):
        random_state = int(random_state.randint(2**31))
    try:
        return np.random.default_rng(random_state)
    except (TypeError, ValueError):
        raise InvalidModelError(
            f"the seed must be a non-negative whole number or a NumPy generator; got {random_state!r}"
        ) from None


def sample(draw: Callable[[int, np.random.Generator], Array], size: Size, seed: Seed, whole: bool) -> Any:
    """`draw`n values in the shape that `size` asks for, as scipy.stats gives them."""
    shape = () if size is None else tuple(as_count(n, "size", 0) for n in np.atleast_1d(size).tolist())
    values = draw(math.prod(shape), as_generator(seed)).reshape(shape)
    shaped = values.astype(np.int64) if whole else values
    return shaped.item() if size is None else shaped


class Distribution(ABC):
    """A subclass gives `_sf`, `_cdf` and `_density` at finite points x >= 0, and `_moment`."""

    discrete = False
    _largest: float = math.inf

    @abstractmethod
    def _sf(self, x: Array) -> Array: ...

    @abstractmethod
    def _cdf(self, x: Array) -> Array: ...

    @abstractmethod
    def _density(self, x: Array) -> Array: ...

    @abstractmethod
    def _moment(self, k: int) -> float: ...

    def _at(
        self, function: Callable[[Array], Array], x: ArrayLike, before: float, after: float, top: float = 1
    ) -> Any:
        try:
            points = np.asarray(x, dtype=np.float64)
        except (TypeError, ValueError):
            raise InvalidModelError(f"x must hold real numbers; got {x!r:.80}") from None
        if np.isnan(points).any():
            raise InvalidModelError("x holds NaN, which is not a number")
        if self.discrete:
            points = np.floor(points)
        values = np.where(points < 0, before, after).astype(np.float64)
        inside = (points >= 0) & (points < math.inf) & (points <= self._largest)
        if inside.any():
            values[inside] = np.clip(function(points[inside]), 0, top)
        return float(values) if values.ndim == 0 else values

    @overload
    def cdf(self, x: float) -> float: ...
    @overload
    def cdf(self, x: ArrayLike) -> Any: ...
    def cdf(self, x: ArrayLike) -> Any:
        """P(X <= x)."""
        return self._at(self._cdf, x, 0, 1)

    @overload
    def sf(self, x: float) -> float: ...
    @overload
    def sf(self, x: ArrayLike) -> Any: ...
    def sf(self, x: ArrayLike) -> Any:
        """P(X > x), computed as a tail."""
        return self._at(self._sf, x, 1, 0)

    def ppf(self, q: ArrayLike) -> Any:
        """The smallest x with P(X <= x) >= q."""
        levels = _as_levels(q)
        return self._quantiles(levels, 1 - levels)

    def isf(self, q: ArrayLike) -> Any:
        """The smallest x with P(X > x) <= q."""
        levels = _as_levels(q)
        return self._quantiles(1 - levels, levels)

    def _quantiles(self, below: Array, above: Array) -> Any:
        """Bracket by doubling, then close in: by bisection on whole numbers, else by guarded Newton steps."""
        result = np.where(above == 0, self._largest, 0.0)

        def excess(x: Array, wanted: Any) -> Array:
            lower, upper = below[wanted], above[wanted]
            gap = np.empty(len(x))
            left = lower <= 0.5
            gap[left], gap[~left] = self.cdf(x[left]) - lower[left], upper[~left] - self.sf(x[~left])
            # A level that a step of the cdf meets exactly must not be missed through rounding.
            return gap + 1e-14 * np.minimum(lower, upper) if self.discrete else gap

        wanted = np.array(above > 0)
        wanted[wanted] = excess(np.zeros(int(wanted.sum())), wanted) < 0
        if wanted.any():
            start = math.ceil(self.mean()) if self.discrete else self.mean() / max(self.sf(0.0), 1e-300)
            low = np.zeros(int(wanted.sum()))
            high = low + max(start, 1 if self.discrete else 1e-300)
            while (short := excess(high, wanted) < 0).any():
                low, high = np.where(short, high, low), np.where(short, 2 * high, high)
            x = high
            for iteration in range(1200):
                gap = excess(x, wanted)
                low, high = np.where(gap < 0, x, low), np.where(gap < 0, high, x)
                middle = (low + high) / 2
                if self.discrete:
                    x = np.ceil(middle)
                    if ((x >= high) | (x <= low)).all():
                        x = high
                        break
                    continue
                with np.errstate(all="ignore"):
                    newton = x - gap / self._density(x)
                usable = (newton >= low) & (newton <= high) & (newton > 0) & (iteration % 8 < 7)
                settled = (np.abs(newton - x) <= 1e-13 * x) | (high - low <= 1e-14 * high)
                x = np.where(usable, newton, np.where(settled, x, middle))
                if settled.all():
                    break
            result[wanted] = x
        return float(result) if result.ndim == 0 else result

    def moment(self, k: int) -> float:
        """E[X^k]."""
        order = as_count(k, "k", 0)
        return float(self._moment(order)) if order else 1.0

    def mean(self) -> float:
        return self.moment(1)

    def var(self) -> float:
        return max(self.moment(2) - self.mean() ** 2, 0.0)

    def std(self) -> float:
        return math.sqrt(self.var())

    def median(self) -> float:
        return float(self.ppf(0.5))

    def _draw(self, count: int, rng: np.random.Generator) -> Array:
        return np.asarray(self.ppf(rng.random(count)))

    def rvs(self, size: Size = None, random_state: Seed = None) -> Any:
        """Independent samples."""
        return sample(self._draw, size, random_state, self.discrete)

    def __repr__(self) -> str:
        return f"<distribution with mean {self.mean():.6g}>"


class Continuous(Distribution):
    def pdf(self, x: ArrayLike) -> Any:
        """The density; an atom at 0 is not part of it."""
        return self._at(self._density, x, 0, 0, math.inf)


class Discrete(Distribution):
    discrete = True

    def pmf(self, x: ArrayLike) -> Any:
        """P(X = x)."""
        values = self._at(self._density, x, 0, 0) * (np.floor(np.asarray(x, dtype=np.float64)) == x)
        return float(values) if np.ndim(values) == 0 else values


def _as_levels(q: ArrayLike) -> Array:
    levels = as_array(q, "q")
    require_probabilities(levels, "q")
    return levels


def power_sums(
    total: Callable[[Array], Array], step: Callable[[Array], Array], y: Array, k: int
) -> list[Array]:
    """[sum_j j^p A^j y for p = 0..k], where step(y) = A y and total(y) = (I - A)^-1 y."""
    sums = [total(y)]
    for p in range(1, k + 1):
        sums.append(total(step(np.sum([math.comb(p, i) * sums[i] for i in range(p)], axis=0))))
    return sums


def shifted_moment(moments: list[float], shift: float) -> float:
    """The last moment of X + shift, from the moments 0..k of X."""
    k = len(moments) - 1
    return float(sum(math.comb(k, i) * float(shift) ** (k - i) * moments[i] for i in range(k + 1)))
