"""Steps 4 to 8: P_n = sum_a b_a w_a^(n-1) (u_a kron v_a) for 0 < n < N, fitted to the boundary equations.

The unknowns are P_0, b and P_N. The equations are the balance equations of levels 0, 1, N - 1 and N, and the
normalisation. The chapter keeps only the roots in one half-plane. The equations then have no solution in
general, and it solves them by least squares. With all the roots they are consistent.

The root 0 needs no unknown. Its product form carries a net probability flow, proportional to 1 - load, from
each level to the next. No other form carries a net flow, and in steady state there is none, so its
coefficient is exactly 0. At load 1 the root is double. The term that is linear in n then vanishes for the
same reason, and the constant term remains.
"""

from abc import ABC, abstractmethod

import numpy as np
import scipy.linalg

from qbdlib._checks import Array, as_count
from qbdlib.errors import ConvergenceError, InvalidModelError
from qbdlib.papers._geometric import Numbers, Powers, combine
from qbdlib.papers.product_form.model import Forms, Model

# Beyond this condition number, or this residual, `exact` solves the finite QBD instead.
_WORST_CONDITION = 1e5
_WORST_ERROR = 1e-12


class Result(ABC):
    """A distribution over the states. `residual` is the relative residual of its balance equations."""

    model: Model
    residual: float

    @abstractmethod
    def level(self, n: int) -> Array:
        """P_n, by arrival phase and then service phase."""

    @abstractmethod
    def mean(self) -> float:
        """The mean number in the system."""

    def pmf(self, n: int) -> float:
        """pi_n, the probability of n customers in the system."""
        return float(self.level(n).sum())

    @property
    def loss_probability(self) -> float:
        """The blocking probability: the fraction of attempts to enter that find the system full."""
        model = self.model
        blocked_rate = self.level(model.capacity) @ np.repeat(model.t1, model.service.phases)
        return float(blocked_rate / (blocked_rate + self._admitted()))

    def _admitted(self) -> float:
        """The rate of admitted arrivals, which in steady state equals the departure rate."""
        return (1 - self.pmf(0)) / self.model.service.mean()


class ChainResult(Result):
    """The solution by the finite QBD."""

    def __init__(self, model: Model) -> None:
        self.model, self._chain = model, model.chain().solve()
        self.residual = self._chain.residual

    def level(self, n: int) -> Array:
        return self._chain.level(n)

    def mean(self) -> float:
        return float(self._chain.levels.mean())


class FormResult(Result):
    """A combination of product forms, from P_0, each form's weight at its anchor, and P_N."""

    def __init__(self, model: Model, forms: Forms, empty: Numbers, weights: Numbers, full: Numbers) -> None:
        self.model, self.forms = model, forms
        self._powers = Powers(forms.log_w, 1, model.capacity - 1)
        self._empty, self._weights, self._full = empty.real, weights, full.real
        equations = system(model, forms, self._powers)[:-1]
        unknowns = np.r_[empty, weights, full]
        self.residual = float(np.abs(equations @ unknowns).sum() / (abs(equations) @ abs(unknowns)).sum())

    @property
    def b(self) -> Numbers:
        """The coefficients of w^(n-1) (u kron v)."""
        return np.asarray(self._weights * self._powers.at(1))

    def level(self, n: int) -> Array:
        n, N = as_count(n, "the level", 0), self.model.capacity
        if 0 < n < N:
            return combine(self._weights * self._powers.at(n), self.forms.shapes)
        return np.array(self._empty if n == 0 else self._full * (n == N))

    def mean(self) -> float:
        inner = combine(self._powers.weighted_sums(), self._weights)
        return float(inner + float(self.model.capacity) * self._full.sum())

    def _admitted(self) -> float:
        """The rate of admitted arrivals, computed directly: a least-squares fit does not balance flows."""
        model = self.model
        inner = combine(self._weights * self._powers.sums(), self.forms.shapes)
        return float(self._empty @ model.t1 + inner @ np.repeat(model.t1, model.service.phases))


def _balance(model: Model, forms: Forms, first: Numbers, last: Numbers) -> Numbers:
    """The balance equations of levels 0, 1, N - 1 and N, one to a row.

    The product forms are scaled by `first` at level 1 and by `last` at level N - 1.
    """
    b, shapes, w = model.blocks, forms.shapes, np.exp(forms.log_w)[:, None]
    low, high = first[:, None] * shapes, last[:, None] * shapes
    k, km = b.start.shape
    rows = [
        [b.empty, b.start, np.zeros((k, 2 * km))],
        [low @ b.finish, low @ b.local + w * low @ b.down, high / w @ b.up + high @ b.local, high @ b.up],
        [np.zeros((km, k + km)), b.down, b.full],
    ]
    return np.vstack([np.hstack(row) for row in rows]).T


def system(model: Model, forms: Forms, powers: Powers) -> Numbers:
    """Step 5: the linear system for P_0, the forms' weights at their anchors, and P_N.

    The last row is the normalisation.
    """
    k, km = model.blocks.start.shape
    balance = _balance(model, forms, powers.at(1), powers.at(model.capacity - 1))
    return np.vstack([balance, np.r_[np.ones(k), powers.sums(), np.ones(km)]])


def published_fit(model: Model) -> FormResult:
    """The chapter's method, an approximation: least squares by Cholesky, on the roots of one half-plane.

    It keeps the m roots to the right of 0 below load 1, and the k to the left above it. Its result is not
    repaired, so it may hold negative entries and need not sum to 1.
    """
    as_count(model.capacity, "capacity, for the published method,", 3)
    if abs(model.load - 1) < 1e-12:
        raise InvalidModelError("the published method has no case for a load of 1; use exact")
    k, roots = model.arrivals.phases, model.roots()
    forms = model.forms(roots[k - 1 :][::-1] if model.load < 1 else roots[:k])
    failure = ConvergenceError("the published method needs simple roots, clear of the poles; use exact")
    if not forms.error.max() < 1e-6:
        raise failure
    A = system(model, forms, Powers(forms.log_w, 1, model.capacity - 1))
    if np.linalg.cond(A / np.linalg.norm(A, axis=0)) > 1e7:  # the normal equations square it
        raise failure
    z = scipy.linalg.cho_solve(scipy.linalg.cho_factor(A.conj().T @ A), A[-1].conj())
    return FormResult(model, forms, *np.split(z, [k, k + len(forms.x)]))


def exact(model: Model) -> Result:
    """The stationary distribution from all the roots, at a cost that does not depend on N.

    The product forms are not a reliable basis if roots are repeated or nearly so, if phases are redundant, or
    if N < 3. The finite QBD is then solved instead, in O(log N) operations.
    """
    forms = model.forms(model.roots())
    is_reliable = model.capacity >= 3 and forms.error.max() < _WORST_ERROR
    return (_from_all_roots(model, forms) if is_reliable else None) or ChainResult(model)


def _from_all_roots(model: Model, forms: Forms) -> FormResult | None:
    """The solution as a combination of all the product forms, or None if it is not accurate."""
    # The middle root determines the geometric trend from level 1 to level N - 1. Relative to that trend,
    # both ends are of order 1, so a blocking probability of 1e-200 keeps its digits.
    k, N, count = model.arrivals.phases, model.capacity, len(forms.x)
    trend = Powers(forms.log_w[k - 1 : k].real, 1, N - 1)
    relative = Powers(forms.log_w - trend.logs, 1, N - 1)
    A = _balance(model, forms, relative.at(1), relative.at(N - 1))
    scale = np.linalg.norm(A, axis=0)
    others = np.arange(A.shape[1]) != 2 * k - 1
    if not scale[others].all():
        return None
    z = np.ones(A.shape[1], dtype=complex)
    scaled_solution, _, _, singular = np.linalg.lstsq(A[:, others] / scale[others], -A[:, 2 * k - 1])
    z[others] = scaled_solution / scale[others]
    if singular[-1] * _WORST_CONDITION < singular[0]:
        return None
    empty, weights, full = np.split(z, [k, k + count])
    powers = Powers(forms.log_w, 1, N - 1)
    along_trend = (relative.anchors - trend.anchors) * trend.logs
    weights = weights * np.exp(along_trend + (powers.anchors - relative.anchors) * forms.log_w)
    empty, full = np.maximum(empty.real, 0) * trend.at(1), np.maximum(full.real, 0) * trend.at(N - 1)
    total = empty.sum() + combine(powers.sums(), weights) + full.sum()
    result = FormResult(model, forms, empty / total, weights / total, full / total)
    signs_hold = all(result.level(n).min() >= 0 for n in (1, 2, N - 2, N - 1))
    return result if signs_hold and result.residual < _WORST_ERROR else None
